# A PatchSim YAML project with age groups, made fittable by its last two keys. All tables are synthetic.
ModelName: PatchSim project with age groups
PatchFile: ../data/synthetic/towns.csv
GroupFile: ../data/synthetic/groups.csv
InteractionFile: ../data/synthetic/interactions.csv  # contacts a day of the focal group with the contributor group
SeedFile: ../data/synthetic/seeds.csv                # also names the compartments
NetworkFile:
  file: ../data/synthetic/network_by_day.csv         # travel is cut on day 30
  direction: target_infects_source                   # PatchSim's own reading of a file with a day column
Solver: ode
TMax: 101
Parameters: {beta: 0.04, gamma: 0.2, rho: 0.3, k: 20}
PatchParameters:
  - {patch: Weir, parameters: {rho: 0.1}}
Transitions:
  S -> I: "beta"       # the shorthand for beta * foi(I)
  I -> R: "gamma * I"  # names its source, so it is already the flow
Priors:
  beta: LogNormal(log(0.05), 0.5)
  gamma: LogNormal(log(0.25), 0.5)
  k: LogNormal(2, 1)
Observations:
  cases: ../data/synthetic/patchsim-groups.csv  # by patch and group
