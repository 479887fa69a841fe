# A variant replaces the wild type. The model is fitted to cases and to sequence shares, which are synthetic.
ModelName: Two strains
Population: 2000000
StartDate: 2025-09-01
TMax: 141
Indices: {strain: [wild, variant]}
compartments: [S, "E[strain]", "I[strain]", R]
Stages: {"E[strain]": 2}
Initial: {"I[strain]": "seeds[strain]"}
Parameters:
  beta[wild]: 0.27
  beta[variant]: "advantage * beta[wild]"
  advantage: 1.5
  seeds[wild]: 1500
  seeds[variant]: 10
  sigma: 0.33
  gamma: 0.22
  rho: 0.3
  k: 40
  c: 200
Transitions:
  S -> E[strain]: "beta[strain] * I[strain] / N"
  E[strain] -> I[strain]: "sigma"
  I[strain] -> R: "gamma"
Priors:
  beta[wild]: LogNormal(log(0.3), 0.4)
  advantage: LogNormal(0, 0.5)
  seeds[strain]: LogNormal(log(100), 2)
  rho: Beta(2, 4)
  k: LogNormal(3, 1)
  c: LogNormal(5, 1)
Observations:
  cases:
    file: ../data/synthetic/two-strains-cases.csv
    mean: "rho * sum(flow(E[strain], I[strain]))"
    likelihood: NegativeBinomial(k)
  sequences:
    file: ../data/synthetic/two-strains-sequences.csv  # date, strain, value
    over: strain
    mean: "flow(E[strain], I[strain])"
    likelihood: DirichletMultinomial(c)
