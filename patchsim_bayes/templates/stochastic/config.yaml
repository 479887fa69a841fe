# yaml-language-server: $schema=config.schema.json
#
# An outbreak among 300 people, where process noise matters. The counts in cases.csv are synthetic: put your own in their place.
#
#   patchsim-bayes simulate config.yaml --replicates 100   # how much outbreaks differ from run to run
#   patchsim-bayes fit config.yaml                         # the fit and the forecast; then open report.html
ModelName: A small outbreak
OutputDir: output

Solver: binomial  # people move at random. With `ode` this is the deterministic model
TimeStep: 0.5     # days. Keep each rate times this under 0.2
Population: 300
compartments: [S, I, R]
Initial: {I: 3}
Transitions:  # each is a rate for one person in the compartment on the left
  S -> I: "beta * I / N"
  I -> R: "gamma"

# `simulate` uses these numbers, and a fit replaces each that has a prior.
Parameters:
  R0: 2.2
  period: 4  # days for which a case is infectious
  rho: 0.8   # the share of infections that are reported
  gamma: "1 / period"
  beta: "R0 * gamma"

Priors:
  R0: LogNormal(log(2), 0.5)
  period: Gamma(32, 8)  # shape and rate: 4 days, give or take 0.7

Observations:
  cases:
    file: cases.csv  # a date and a count in each row
    mean: "rho * flow(S, I)"
    likelihood: Poisson

Inference: {seed: 1}  # the fit chooses a method that suits the model, and says which
Forecast: {horizon: 14}
