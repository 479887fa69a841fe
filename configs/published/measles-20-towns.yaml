# Measles in 20 separate towns, at the estimates of He, Ionides and King (2010, Journal of the Royal Society Interface 7).
# Those are the columns of towns.csv, and their rates are for a year. docs/published.md says what the four tables must hold.
ModelName: Measles in 20 separate towns
PatchFile: {file: towns.csv, patch: town}
StartDate: 1949-12-31
Solver: binomial
compartments: [S, E, I, R]
Initial:
  S: "S_0 * population"
  E: "E_0 * population"
  I: "I_0 * population"
  R: "(1 - S_0 - E_0 - I_0) * population"
Covariates:
  residents: {file: demography.csv, value: residents, patch: town}
  births: {file: demography.csv, value: births, patch: town}
  term: {file: school.csv, value: term}
  admission: {file: school.csv, value: admission}
Parameters:
  year: 365.25
  share_in_term: 0.7589
  beta: "R0 * (1 - exp(-(gamma + mu) / year)) * (1 + amplitude * (term / share_in_term - 1))"
Transitions:
  -> S: "births * (cohort * admission + (1 - cohort) / year)"  # the share `cohort` enters on the first day of school
  S -> E: {rate: "beta * (I + iota) ** alpha / residents", noise: "sigmaSE * sqrt(year)"}
  E -> I: "sigma / year"
  I -> R: "gamma / year"
  S ->: "mu / year"
  E ->: "mu / year"
  I ->: "mu / year"
Observations:
  cases:
    file: cases.csv
    patch: town
    mean: "rho * flow(I, R)"
    likelihood: RoundedNormal(sqrt(mean * (1 - rho) + (psi * mean) ** 2) + 1e-18)
    outliers: 1e-18
Inference: {filter: block}  # which is exact here, since the towns are not coupled
