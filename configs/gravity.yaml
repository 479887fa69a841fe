# A network built from coordinates, with its exponents fitted. All tables are synthetic.
ModelName: Gravity coupling
PatchFile: ../data/synthetic/towns.csv
Distances: {x: x, y: y}  # in km. With no cutoff, every pair is linked
Coupling:
  # The weight of the source's infectious on the target. For plain distance decay: "exp(-distance / reach)".
  weight: "(source_population / 50000) ** mass * (10 / distance) ** decay"
TMax: 121
compartments: [S, I, R]
Initial: {I: {Ash: 20}}
Parameters: {beta: 0.4, travel: 0.01, mass: 1, decay: 2, gamma: 0.2, rho: 0.3, k: 20}
Transitions:
  S -> I: "beta * (I / N + travel * foi(I))"
  I -> R: "gamma"
Priors:
  beta: LogNormal(log(0.5), 0.5)
  travel: LogNormal(log(0.02), 1)
  mass: Normal(0.8, 0.5)
  decay: LogNormal(log(1.5), 0.5)
  rho: Beta(2, 2)
  k: LogNormal(2, 1)
Observations:
  cases: ../data/synthetic/gravity.csv
