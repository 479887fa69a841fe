# SimInf's SISe3_sp with births, ageing, trade and slaughter (Widgren and others, 2016). All tables are synthetic.
ModelName: SISe3_sp with trade
PatchFile: ../data/synthetic/holdings.csv
GroupFile: ../data/synthetic/holding-groups.csv  # calves, young stock and adults
Distances: {x: x, y: y, cutoff: 2500}            # in metres
Solver: discrete
TMax: 731
compartments: [S, I]
Initial: {I: "start * N"}  # `start` is a column of the patch file
Parameters:
  upsilon_calves: 0.03
  upsilon_young: 0.02
  upsilon_adults: 0.008
  upsilon: "upsilon_calves * calf + upsilon_young * heifer + upsilon_adults * cow"  # columns of the group file
  gamma: 0.1
  D: 20
  summer: 0.16
  decay: "seasonal(91, 0.1, 182, 0.12, 273, summer, 364, 0.11)"
  trade: 1
Continuous:
  phi: "total(I) / total(N) + D * spread(phi) - decay * phi"  # alike in all groups of a holding
Transitions:
  S -> I: "upsilon * phi"
  I -> S: "gamma"
Events:
  - {move: -> S, file: ../data/synthetic/holding-births.csv}
  - {move: all, file: ../data/synthetic/holding-ageing.csv}  # to the next group, or to slaughter
  - {move: all, file: ../data/synthetic/holding-trade.csv, fraction: "trade"}
Priors:
  upsilon_calves: LogNormal(log(0.02), 0.7)
  upsilon_young: LogNormal(log(0.02), 0.7)
  upsilon_adults: LogNormal(log(0.02), 0.7)
  summer: LogNormal(log(0.12), 0.5)
  D: LogNormal(log(15), 0.5)
Observations:  # of those tested, by holding and group, how many were positive
  positive: {file: ../data/synthetic/sise3-trade.csv, mean: "I / N", likelihood: Binomial(tested)}
Scenarios:
  no trade: {from: 0, Parameters: {trade: 0}}
