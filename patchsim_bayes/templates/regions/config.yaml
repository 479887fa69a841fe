# yaml-language-server: $schema=config.schema.json
#
# An SEIR epidemic in four towns that are linked by commuting. All three tables are synthetic: put your own in their place.
#
#   patchsim-bayes check config.yaml   # the equations as they were understood
#   patchsim-bayes fit config.yaml     # the fit and the forecast; then open report.html
#   patchsim-bayes forecast output     # totals, peaks and sample paths
ModelName: Four towns
OutputDir: output

PatchFile: patches.csv  # patch, population
NetworkFile:
  file: commuters.csv   # how many who live in the source spend the day in the target
  normalize: true       # turns those counts into shares
Coupling: commuting

# Time is in days, and the first compartment holds everyone who is in no other.
compartments: [S, E, I, R]
Initial: {I: "seeded * N"}
Transitions:  # each is a rate for one person in the compartment on the left
  S -> E: "foi(I, beta)"  # the force of infection through the network
  E -> I: "1 / latent"
  I -> R: "1 / period"

# `simulate` uses these numbers, and a fit replaces each that has a prior.
Parameters:
  R0: 1.7
  latent: 2
  period: 4
  seeded: 0.0002  # the share who are infectious at the start
  rho: 0.25       # the share of cases that are reported
  k: 30           # the smaller, the noisier the counts
  beta: "R0 / period"

Priors:
  R0: {prior: "LogNormal(log(typical_R0), 0.1)", per: patch}  # one for each town, all near a common value
  typical_R0: LogNormal(log(1.8), 0.3)
  seeded: LogNormal(log(0.0002), 1)
  rho: Beta(5, 15)
  k: LogNormal(log(20), 1)

Observations:
  cases:
    file: cases.csv  # date, patch, cases. A weekly count is dated by its last day
    mean: "rho * flow(E, I)"
    likelihood: NegativeBinomial(k)

Inference: {seed: 1}
Forecast: {horizon: 42}
Scenarios:  # each starts where the data end, unless it has `from: DATE`
  fewer contacts:
    Parameters: {beta: "0.7 * beta"}
