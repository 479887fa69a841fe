ModelName: Influenza in a boarding school, 1978
Population: 763
StartDate: '1978-01-21'
compartments:
- S
- I
- R
Initial:
  I: 1
Parameters:
  R0: beta / gamma
Transitions:
  S -> I: beta * I / N
  I -> R: gamma
Priors:
  beta:
    prior: Normal(2, 1)
    lower: 0
  gamma:
    prior: Normal(0.4, 0.5)
    lower: 0
  phi_inv: Exponential(5)
Observations:
  in_bed:
    file: in_bed.csv
    mean: I
    likelihood: NegativeBinomial(1 / phi_inv)
Inference:
  method: laplace
  engine: compiled
  sampler: nutpie
  chains: 1
  warmup: 400
  draws: 100
  seed: 1
Forecast:
  horizon: 7
