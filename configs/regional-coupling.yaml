# beta_rs = beta_local * [r = s] + beta_travel * mobility_rs, with both strengths fitted. All tables are synthetic.
ModelName: Regional coupling
PatchFile: ../data/synthetic/towns.csv
NetworkFile: ../data/synthetic/mobility.csv  # no self-loops: the local term is in the rate
TMax: 121
compartments: [S, I, R]
Initial: {I: {Ash: 20}}
Parameters: {beta_local: 0.35, beta_travel: 0.1, gamma: 0.2, rho: 0.3, k: 20}
Transitions:
  S -> I: "beta_local * I / N + beta_travel * foi(I)"
  I -> R: "gamma"
Priors:
  beta_local: LogNormal(log(0.4), 0.5)
  beta_travel: LogNormal(log(0.2), 1)
  rho: Beta(2, 2)
  k: LogNormal(2, 1)
Observations:
  cases: ../data/synthetic/regional-coupling.csv
