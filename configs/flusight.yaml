# Weekly influenza admissions in US states, for the CDC's FluSight hub. docs/respiratory.md gives reasons and scores.
# Put the hub's locations.csv and target-hospital-admissions.csv beside this file.
ModelName: FluSight SIRS
PatchFile: {file: locations.csv, patch: location, exclude: [US]}
compartments: [S, I, R]
Solver: discrete
Initial:
  I: "weekly * period / 7"
  R: "1.5 * weekly"
Transitions:
  S -> I: "foi(I, beta)"
  I -> R: "1 / period"
  R -> S: "1 / 18"  # R is short-lived: it stands for all that slows the spread where cases have lately been many
Parameters:
  period: 3
  rho: "1 / (20 + 50 * log(1 + exp(reach / 50)))"  # about 1 / reach, and always positive
  weekly: "0.4 * N * tanh(start_rate / 100000 / rho / 0.4)"  # infections a week at the start, below 40% of people
  angle: "2 * pi * day_of_year / 365.25"
  winter: "0.14 * cos(angle - 2 * pi * 329 / 365.25)"
  holidays: "gatherings * exp(53 * (cos(angle - 2 * pi * 356 / 365.25) - 1))"
  school_break: "closures * exp(53 * (cos(angle - 2 * pi * 8 / 365.25) - 1))"
  # The rate of growth, a week, where everyone is susceptible:
  growth: "strain + winter + holidays - school_break + first_trend * 0.74 ** (t / 7) + national + local"
  beta: "exp(growth * period / 7) / period"
Priors:
  # Growth is nearly linear in these, so NUTS mixes ten times better than with a prior on log(rho).
  typical_reach: Normal(470, 110)
  reach: {prior: "Normal(typical_reach, 140)", per: patch}  # infections for each admission
  typical_rate: LogNormal(0, 2)
  start_rate: {prior: "LogNormal(log(typical_rate), 0.9)", per: patch}  # admissions a week in 100,000 people
  strain: Normal(0.045, 0.07)
  gatherings: Normal(0.15, 0.08)
  closures: Normal(0.2, 0.08)
  first_trend: Normal(0, 0.15)
  national: {walk: "Normal(0, 0.11)", every: 7, persistence: 0.74}
  local_sd: LogNormal(log(0.12), 0.1)
  local: {walk: "Normal(0, local_sd)", every: 7, per: patch, persistence: 0.68}
  k: LogNormal(log(90), 0.5)
  reported: Beta(60, 1.2)
Observations:
  admissions:
    file: target-hospital-admissions.csv
    patch: location
    value: value
    exclude: [US]
    last: 49
    mean: "rho * flow(S, I)"
    likelihood: NegativeBinomial(k)
    completeness: [reported]
Inference: {seed: 1}
Forecast:
  horizon: 28
  total: US
  hub: {model: patchsim-sirs, target: wk inc flu hosp}
