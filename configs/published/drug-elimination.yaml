# The Stan developers' model one_comp_mm_elim_abs: a dose is absorbed at first order, and cleared by Michaelis-Menten
# kinetics. docs/published.md says what concentration.csv must hold.
ModelName: Drug elimination
Parameters:
  dose: 30
  volume: 2
  absorbed: "dose * k_a * exp(-k_a * t)"
Continuous:
  drug: "(absorbed - V_m * drug / (K_m + drug)) / volume"
Priors:
  k_a: HalfCauchy(1)
  V_m: HalfCauchy(1)
  K_m: HalfCauchy(1)
  sigma: HalfCauchy(1)
Observations:
  concentration: {file: concentration.csv, mean: "drug", likelihood: LogNormal(sigma)}
