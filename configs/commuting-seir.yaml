# SEIR in daily steps, where people meet in the town that they spend the day in. All tables are synthetic.
ModelName: Commuting SEIR
PatchFile: ../data/synthetic/towns.csv
NetworkFile: ../data/synthetic/commuting.csv  # source is home; each home's shares add up to 1
Coupling: commuting
Solver: discrete
TMax: 121
compartments: [S, E, I, R]
Parameters: {beta: 0.65, alpha: 0.4, gamma: 0.3, seeding: 1.5, rho: 0.25, k: 20}
Events:
  # The seeding profile, scaled by a fitted factor. The delay puts it after that day's step.
  - {move: S -> E, file: ../data/synthetic/seeding.csv, delay: 1, fraction: "seeding"}
Transitions:
  S -> E: "foi(I, beta)"  # inside foi, beta belongs to the place of contact
  E -> I: "alpha"
  I -> R: "gamma"
Priors:
  beta: LogNormal(log(0.5), 0.5)
  seeding: LogNormal(0, 1)
  rho: Beta(2, 2)
  k: LogNormal(2, 1)
Observations:
  cases: {file: ../data/synthetic/commuting-seir.csv, mean: "rho * flow(E, I)"}
