# Bob Carpenter's Lotka-Volterra model of the Hudson's Bay Company's pelts. A unit of time is a year here.
# docs/published.md says what pelts.csv must hold.
ModelName: Lynx and hares
Continuous:
  prey: "(alpha - beta * predators) * prey"
  predators: "(delta * prey - gamma) * predators"
Initial: {prey: "first_prey", predators: "first_predators"}
Parameters:  # one more start for the search, without which some seeds miss the main mode
  {alpha: 0.5, beta: 0.025, gamma: 0.8, delta: 0.025, first_prey: 30, first_predators: 4}
Priors:
  alpha: {prior: "Normal(1, 0.5)", lower: 0}
  beta: {prior: "Normal(0.05, 0.05)", lower: 0}
  gamma: {prior: "Normal(1, 0.5)", lower: 0}
  delta: {prior: "Normal(0.05, 0.05)", lower: 0}
  first_prey: LogNormal(log(10), 1)
  first_predators: LogNormal(log(10), 1)
  prey_sd: LogNormal(-1, 1)
  predator_sd: LogNormal(-1, 1)
Observations:
  hare: {file: pelts.csv, mean: "prey", likelihood: LogNormal(prey_sd)}
  lynx: {file: pelts.csv, mean: "predators", likelihood: LogNormal(predator_sd)}
