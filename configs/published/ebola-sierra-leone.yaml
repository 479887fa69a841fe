# Ebola in Sierra Leone in 2014, after Althaus (2014, PLOS Currents Outbreaks). docs/published.md says what totals.csv must hold.
ModelName: Ebola in Sierra Leone
Population: 1000000
StartDate: 2014-02-26  # 90 days before the first report
Onset: "index_day"
compartments: [S, E, I, R, D]
Initial: {I: 1}
Parameters:
  latent_period: 5.3
  infectious_period: 5.61
  beta: "R0 / infectious_period * exp(-control * (t - index_day))"
Transitions:
  S -> E: "beta * I / (S + E + I + R)"
  E -> I: "1 / latent_period"
  I -> R: "(1 - fatality) / infectious_period"
  I -> D: "fatality / infectious_period"
Priors:
  R0: Uniform(1, 5)
  control: Uniform(0, 0.05)
  fatality: Uniform(0, 1)
  index_day: Uniform(0, 90)
Observations:  # the paper fits the running totals themselves
  cases: {file: totals.csv, value: SierraLeone_Cases, mean: "I + R + D", likelihood: Poisson}
  deaths: {file: totals.csv, value: SierraLeone_Death, mean: "D", likelihood: Poisson}
