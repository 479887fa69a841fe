# Ebola in Guinea in 2014, at the best estimates in the case study of King and Ionides (github.com/kingaa/sbied).
# docs/published.md says what guinea.csv must hold.
ModelName: Ebola in Guinea, as a stochastic model
Population: 10628972
Solver: binomial
TimeStep: 0.07  # a hundredth of a week
compartments: [S, E, I, R]
Stages: {E: 3}
Initial: {E: 15, I: 35}
Parameters:  # their rates are for a week
  R0: 1.2150117
  alpha: 0.6197611
  gamma: 1.0050336
  rho: 0.2
  overdispersion: 0.3737374
Transitions:
  S -> E: "R0 * gamma / 7 * I / N"
  E -> I: "alpha / 7"
  I -> R: "gamma / 7"
Observations:
  cases:
    file: guinea.csv
    mean: "rho * flow(E, I)"
    likelihood: NegativeBinomial(1 / overdispersion)
