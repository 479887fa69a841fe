# Synthetic cases. With no Priors, the defaults fit beta, gamma and the reporting rate rho.
ModelName: Starter
Population: 100000
compartments: [S, I, R]
Initial: {I: 10}
Parameters: {beta: 0.4, gamma: 0.2}
Transitions:
  S -> I: "beta * I / N"
  I -> R: "gamma"
Observations: ../data/starter/cases.csv
