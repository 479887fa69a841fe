# One patch, observed as a size (boys in bed) rather than as new cases. data/README.md gives the credit.
ModelName: Influenza in a boarding school, 1978
Population: 763
StartDate: 1978-01-21
compartments: [S, I, R]
Initial: {I: 1}
Parameters:
  R0: "beta / gamma"  # derived, so it appears in the results
Transitions:
  S -> I: "beta * I / N"
  I -> R: "gamma"
Priors:
  beta: {prior: "Normal(2, 1)", lower: 0}
  gamma: {prior: "Normal(0.4, 0.5)", lower: 0}
  phi_inv: Exponential(5)
Observations:
  in_bed:
    file: ../data/boarding-school/in_bed.csv
    mean: "I"
    likelihood: NegativeBinomial(1 / phi_inv)
Inference: {seed: 1}
Forecast: {horizon: 7}
