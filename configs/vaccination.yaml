# Vaccination, a covariate, seasonal forcing, births and deaths. All tables are synthetic.
ModelName: Vaccination campaign
PatchFile: ../data/synthetic/towns.csv
NetworkFile: ../data/synthetic/commuting.csv
Coupling: commuting
StartDate: 2025-09-01
TMax: 211
compartments: [S, I, R, V]
Initial: {I: 10}
Covariates:
  holiday: ../data/synthetic/holidays.csv  # 1 or 0, each holding until the next date
Parameters:
  beta: 0.32
  amplitude: 0.2
  holiday_effect: 0.3
  efficacy: 0.6
  gamma: 0.2
  mu: "1 / (80 * 365)"
  rho: 0.3
  k: 20
  contact: "beta * (1 + amplitude * cos(2 * pi * (t - 120) / 365)) * (1 - holiday_effect * holiday)"
Events:
  - {move: S -> V, file: ../data/synthetic/doses.csv, delay: 14, fraction: "efficacy"}
Transitions:
  S -> I: "contact * foi(I)"
  I -> R: "gamma"
  -> S: "mu * N"  # births, in people a day
  S ->: "mu"      # deaths, per capita
  I ->: "mu"
  R ->: "mu"
  V ->: "mu"
Priors:
  beta: LogNormal(log(0.4), 0.4)
  amplitude: Beta(2, 8)
  holiday_effect: Beta(2, 2)
  efficacy: Beta(2, 2)
  rho: Beta(2, 2)
  k: LogNormal(2, 1)
Observations:
  cases: ../data/synthetic/vaccination.csv
