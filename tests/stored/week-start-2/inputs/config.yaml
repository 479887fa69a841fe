ModelName: Synthetic weekly counts
Population: 1000
StartDate: '2024-01-01'
compartments:
- S
- I
- R
Initial:
  I: 5
Parameters:
  gamma: 0.2
Transitions:
  S -> I: beta * I / N
  I -> R: gamma
Priors:
  beta: LogNormal(-0.9, 0.3)
Observations:
  cases:
    file: cases.csv
    mean: 0.5 * flow(S, I)
    likelihood: Poisson
Inference:
  method: laplace
  engine: compiled
  sampler: nutpie
  chains: 1
  draws: 20
  seed: 1
Forecast:
  horizon: 0
