# Cities linked by travel, with undocumented infections, after Li and others (2020). All tables are synthetic.
ModelName: Travel ban
PatchFile: ../data/synthetic/cities.csv
StartDate: 2025-01-10
TMax: 43
compartments: [S, E, Documented, Undocumented, R]
Initial: {E: {Hub: "seeds"}}
Parameters:
  beta: 1.1       # transmission by documented infections, before the ban
  mu: 0.55        # the relative transmission of the undocumented
  alpha: 0.14     # the share of infections that is documented
  theta: 1.35     # travellers for each one on record
  distancing: 0.6 # the share of transmission that stops with the ban
  seeds: 300
  k: 30
  latent: 3.7     # days
  infectious: 3.5
  ban: "step(t - 13)"  # 1 from 2025-01-23
  closed: "ban"
Movements:
  - file: ../data/synthetic/trips.csv  # people a day
    unit: people
    who: [S, E, Undocumented, R]       # the documented stay where they are
    rate: "theta * (1 - 0.98 * closed)"
Transitions:
  S -> E: "beta * (1 - distancing * ban) * (Documented + mu * Undocumented) / N"
  E -> Documented: "alpha / latent"
  E -> Undocumented: "(1 - alpha) / latent"
  Documented -> R: "1 / infectious"
  Undocumented -> R: "1 / infectious"
Priors:
  beta: LogNormal(0, 0.3)
  alpha: Beta(2, 4)
  theta: Uniform(1, 1.75)
  distancing: Beta(2, 2)
  seeds: LogNormal(log(500), 1)
  k: LogNormal(3, 1)
Observations:
  cases:
    file: ../data/synthetic/travel-ban.csv
    mean: "flow(E, Documented)"
    delay: Gamma(2, 0.5)
    likelihood: NegativeBinomial(k)
Scenarios:
  travel goes on: {from: 2025-01-23, Parameters: {closed: 0}}
