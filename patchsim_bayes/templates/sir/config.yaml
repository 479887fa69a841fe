# yaml-language-server: $schema=config.schema.json
#
# An SIR epidemic in one town. The counts in cases.csv are synthetic: put your own in their place.
#
#   patchsim-bayes check config.yaml   # the equations as they were understood
#   patchsim-bayes prior config.yaml   # what the priors alone predict
#   patchsim-bayes fit config.yaml     # the fit and the forecast; then open report.html
ModelName: My first fit
OutputDir: output

# The model. Time is in days, and the first compartment holds everyone who is in no other.
Population: 50000
compartments: [S, I, R]
Initial: {I: "i0"}
Transitions:  # each is a rate for one person in the compartment on the left
  S -> I: "beta * I / N"
  I -> R: "gamma"

# Numbers or expressions, in any order. `simulate` uses these numbers, and a fit replaces each that has a prior.
Parameters:
  R0: 1.8
  period: 4   # days for which a case is infectious
  i0: 10      # cases at the start
  rho: 0.3    # the share of infections that are reported
  k: 20       # the smaller, the noisier the counts
  gamma: "1 / period"
  beta: "R0 * gamma"

# What is fitted, and what you believed before you saw the counts.
Priors:
  R0: LogNormal(log(2), 0.4)
  period: Gamma(32, 8)  # shape and rate: 4 days, give or take 0.7. Counts alone say little about it
  i0: LogNormal(log(10), 1)
  rho: Beta(3, 5)
  k: LogNormal(log(20), 1)

Observations:
  cases:
    file: cases.csv  # a date and a count in each row. A date that is left out is missing, not zero
    mean: "rho * flow(S, I)"
    likelihood: NegativeBinomial(k)
    # delay: Gamma(4, 1)  # days from infection to report
    # weekday: true       # if fewer are reported at weekends

Inference: {seed: 1}
Forecast: {horizon: 28}
