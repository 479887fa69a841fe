# COVID-19 in Germany in the spring of 2020, with the three change points of Dehning and others (2020, Science).
# docs/published.md says what totals.csv must hold.
ModelName: COVID-19 in Germany
Population: 83000000
StartDate: 2020-02-15
Solver: discrete  # the paper takes a step a day
compartments: [S, I, R]
Initial: {I: "first_cases"}
Parameters:
  # Each change goes from 0 to 1 along a straight line.
  change1: "min(max((t - day1) / duration1, 0), 1)"
  change2: "min(max((t - day2) / duration2, 0), 1)"
  change3: "min(max((t - day3) / duration3, 0), 1)"
  beta: "beta0 + change1 * (beta1 - beta0) + change2 * (beta2 - beta1) + change3 * (beta3 - beta2)"
  # Reporting falls to the share `weekend` once a week, along the absolute value of a sine.
  sine: "sin(pi * (t - 16) / 7 + phase / 2)"
  reporting: "weekend + (1 - weekend) * max(sine, -sine)"
  growth0: "beta0 - gamma"
  growth1: "beta1 - gamma"
  growth2: "beta2 - gamma"
  growth3: "beta3 - gamma"
Transitions:
  S -> I: "beta * I / N"
  I -> R: "gamma"
Priors:
  first_cases: HalfCauchy(100)
  gamma: LogNormal(log(0.125), 0.2)
  beta0: LogNormal(log(0.4), 0.5)
  beta1: LogNormal(log(0.2), 0.5)
  beta2: LogNormal(log(0.125), 0.5)
  beta3: LogNormal(log(0.0625), 0.5)
  day1: Normal(23, 3)  # 9 March
  day2: Normal(30, 1)  # 16 March
  day3: Normal(37, 1)  # 23 March
  duration1: LogNormal(log(3), 0.3)
  duration2: LogNormal(log(3), 0.3)
  duration3: LogNormal(log(3), 0.3)
  lag: LogNormal(log(8), 0.2)
  weekend: Beta(4.386, 1.88)
  phase: Uniform(-pi, pi)  # in place of the authors' nearly flat von Mises prior
  noise: HalfCauchy(10)
Observations:
  cases:
    file: totals.csv
    cumulative: true
    mean: "reporting * flow(S, I)"
    delay: Uniform(lag - 0.001, lag + 0.001)  # so narrow that all cases have the same delay
    likelihood: StudentT(4, noise * sqrt(1 + mean / reporting))
