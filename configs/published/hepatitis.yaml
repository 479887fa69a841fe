# Muench's catalytic model of a survey of antibodies to hepatitis A in Bulgaria in 1964, as the R package serosv fits it.
# The model follows one birth cohort, so a unit of time is a year of age. docs/published.md says what survey.csv must hold.
ModelName: Hepatitis A in Bulgaria
Population: 1
compartments: [S, R]
Transitions:
  S -> R: "force_of_infection"
Priors:
  force_of_infection: Uniform(0, 1)
Observations:
  seropositive:
    file: survey.csv
    time: age
    value: pos
    mean: "R / N"
    likelihood: Binomial(tot)
