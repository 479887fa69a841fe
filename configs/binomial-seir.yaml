# A stochastic SEIR in ten villages. With `Solver: ode` this is the deterministic model. All tables are synthetic.
ModelName: Binomial SEIR
PatchFile: ../data/synthetic/villages.csv
NetworkFile: ../data/synthetic/village_network.csv
Solver: binomial
TimeStep: 0.5  # keeps rate * step within 0.2
TMax: 141
compartments: [S, E, I, R]
Initial: {I: 5}
Parameters: {beta: 0.6, sigma: 0.4, gamma: 0.25, rho: 0.4, k: 10}
Transitions:
  S -> E: "beta * foi(I)"
  E -> I: "sigma"
  I -> R: "gamma"
Priors:
  beta: LogNormal(log(0.5), 0.5)
  rho: Beta(2, 2)
  k: LogNormal(2, 0.7)
Observations:
  cases: {file: ../data/synthetic/binomial-seir.csv, mean: "rho * flow(E, I)"}
