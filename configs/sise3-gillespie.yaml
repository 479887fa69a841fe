# sise3-sp.yaml with exact random events, as SimInf runs it, and fitted to surveys of all ages. All synthetic.
ModelName: SISe3_sp, stochastic
PatchFile: ../data/synthetic/farms.csv  # with x, y and each farm's four season ends
SeedFile: ../data/synthetic/herds.csv
Distances: {x: x, y: y, cutoff: 2500}   # in metres
Solver: gillespie
TMax: 361
compartments: [S_1, I_1, S_2, I_2, S_3, I_3]
Parameters:
  upsilon_1: 0.04
  upsilon_2: 0.025
  upsilon_3: 0.015
  gamma: 0.1
  alpha: 1  # shedding; only its product with each upsilon can be known
  D: 20
  beta_t1: 0.19
  beta_t2: 0.085
  beta_t3: 0.075
  beta_t4: 0.185
  decay: "seasonal(end_t1, beta_t1, end_t2, beta_t2, end_t3, beta_t3, end_t4, beta_t4)"
Continuous:
  phi: "alpha * (I_1 + I_2 + I_3) / N + D * spread(phi) - decay * phi"
Transitions:
  S_1 -> I_1: "upsilon_1 * phi"
  I_1 -> S_1: "gamma"
  S_2 -> I_2: "upsilon_2 * phi"
  I_2 -> S_2: "gamma"
  S_3 -> I_3: "upsilon_3 * phi"
  I_3 -> S_3: "gamma"
Priors:
  upsilon_1: LogNormal(log(0.03), 0.5)
  beta_t2: LogNormal(log(0.1), 0.5)
Observations:
  positive: {file: ../data/synthetic/sise3-gillespie.csv, mean: "(I_1 + I_2 + I_3) / N", likelihood: Binomial(tested)}
