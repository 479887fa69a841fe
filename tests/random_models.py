"""Seeded random configs that use every construct of the model description."""

import numpy as np
import pandas as pd

PRIORS = [
    "LogNormal(log(0.3), 0.3)",
    "Gamma(9, 30)",
    "Beta(6, 14)",
    "Uniform(0.1, 0.5)",
    "HalfNormal(0.3)",
    "Exponential(5)",
    {"prior": "HalfCauchy(0.2)", "upper": 0.8},
    {"prior": "Normal(0.3, 0.1)", "lower": 0},
    {"prior": "StudentT(4, centre, 0.1)", "lower": 0.01, "upper": 0.9},
    {"prior": "LogNormal(log(centre), spread)"},
    {"prior": "Gamma(3 / spread, 3 / spread / centre)", "lower": 0.05},
    {"prior": "Beta(20 * centre, 14)", "lower": 0.05, "upper": "0.6 + centre"},
]
INFECTIONS = [
    "{p} * foi(I)",
    "foi(I + {q} * E, {p}) * (1 + 0.3 * sin(2 * pi * t / 9))",
    "{p} * I ** (0.6 + {q}) / N + {q} * foi(I)",
    "{p} * (1 - {q} * logistic((t - 20 * {q}) / 2)) * foi(foi(I) * N)",
    "{p} * foi(I) * (1 - 0.5 * step(t - 4.4)) + {q} * I / (S + E + I + R)",
    "{p} * size * foi(sqrt(I * N)) / 10",
]
RATES = ["{p}", "{p} * {source}", "min({p}, {q})", "{p} * tanh(1 + cos(t) ** 2)", "max({p} * size, 0.3) * exp(-t / 50)"]
STREAMS = [
    ("{p} * flow(E, I) + 0.01", "NegativeBinomial(10 * {q})"),
    ("{p} * (flow(S, E) + I) + 0.1", "Poisson"),
    ("0.01 + {p} * I / N", "Binomial(tested)"),
    ("log(1 + R) * {p}", "Normal(2 + {q})"),
    ("1 + {p} * flow(I, R) * (1 + t / 10)", "LogNormal({q})"),
]


def random_config(seed):
    generator = np.random.default_rng(seed)
    count = int(generator.choice([1, 3, 4, 9]))
    ids = [f"p{index}" for index in range(count)]
    people = generator.integers(500, 5000, count) * (np.arange(count) != 2)  # the third patch is empty
    links = [(a, b, generator.uniform()) for a in ids for b in ids if a == b or generator.uniform() < 0.4]
    priors = {"centre": "Beta(30, 70)", "spread": "LogNormal(-1.5, 0.3)"}

    def pick(choices):
        return choices[generator.integers(len(choices))]

    def fitted(shared=False):
        prior = pick(PRIORS)
        prior = dict(prior) if isinstance(prior, dict) else {"prior": prior}
        priors[text := f"x{len(priors)}"] = prior | ({} if shared or generator.uniform() < 0.6 else {"per": "patch"})
        return text

    def filled(template, shared=False, **more):
        return template.format(**{key: fitted(shared) for key in "pq" if f"{{{key}}}" in template}, **more)

    transitions = {"S -> E": filled(INFECTIONS[seed % len(INFECTIONS)])}
    transitions |= {f"{a} -> {b}": filled(pick(RATES), source=a) for a, b in ("EI", "IR", "RS")}
    if seed % 2:
        transitions |= {"-> S": filled("0.1 * {p} * N"), "I ->": filled("{p}")}
    observations = {}
    for number in range(2):
        mean, likelihood = STREAMS[(seed + 2 * number) % len(STREAMS)]
        period, by_patch = pick([1, 2, 2.5]), generator.uniform() < 0.7
        rows = [(period * step, patch) for step in range(1, 5) for patch in (ids if by_patch else ids[:1])]
        table = pd.DataFrame(rows, columns=["time", "patch"]).assign(
            value=generator.integers(0, 6, len(rows)), tested=20
        )
        table["value"] *= table["patch"] != "p2"
        table["value"] += likelihood.startswith("LogNormal")
        table = table.sample(frac=0.9, random_state=seed).drop(columns=[] if by_patch else ["patch"])
        observations[f"stream{number}"] = {
            "file": table,
            "period": period,
            "mean": filled(mean),
            "likelihood": filled(likelihood, shared=not by_patch),
        }
    config = {
        "PatchFile": pd.DataFrame(
            {"patch": ids, "population": people, "size": generator.uniform(0.5, 1.5, count), "height": np.arange(count)}
        ),
        "NetworkFile": pd.DataFrame(links, columns=["source", "target", "weight"]),
        "compartments": ["S", "E", "I", "R"],
        "Initial": {"I": {"p0": filled("30 * {p}")}, "R": filled("{p} * N / 10")},
        "Parameters": {"both": "centre * spread"},
        "Transitions": transitions,
        "Priors": priors,
        "Observations": observations,
    }
    if seed >= PLAIN_SEEDS:
        for index, extend in enumerate(EXTENSIONS):
            if index == seed % len(EXTENSIONS) or generator.uniform() < 0.3:
                extend(config, generator, filled)
    if seed in REPORTING_SEEDS:
        walks(config, generator, filled)
        reporting(config, generator, filled, seed)
    if seed in MOVING_SEEDS:
        for index, extend in enumerate(FURTHER_EXTENSIONS):
            if index == seed % len(FURTHER_EXTENSIONS) or generator.uniform() < 0.35:
                extend(config, generator, filled)
    return config


def discrete(config, generator, filled):
    config |= {"Solver": "discrete", "TimeStep": 0.5}
    config["Transitions"]["E -> R"] = filled("12 * {p}")  # fast enough to meet the cap


def binomial(config, generator, filled):
    config |= {"Solver": "binomial", "TimeStep": 0.5}
    config["Transitions"]["I -> E"] = filled("{p}")


def network(config, generator, filled):
    """Changing by day, by commuting, or both."""
    kind, links = generator.integers(3), config["NetworkFile"]
    later = links.assign(day=3, weight=generator.uniform(size=len(links))).sample(frac=0.8, random_state=0)
    config["NetworkFile"] = {"file": pd.concat([links.assign(day=0), later]) if kind else links, "normalize": True}
    config["Coupling"] = "commuting" if kind < 2 else "weights"


def gravity(config, generator, filled):
    if len(config["PatchFile"]) > 1:
        del config["NetworkFile"]
        config["Distances"] = {"x": "size", "y": "height"}
        formula = filled("(source_population / 2000) ** {p} * target_size / (1 + distance) ** {q}", shared=True)
        config["Coupling"] = {"weight": formula, "normalize": bool(generator.integers(2))}


def groups(config, generator, filled):
    patches = config["PatchFile"][["patch", "population"]]
    shares = {"young": 0.25, "old": 0.75}
    config["GroupFile"] = pd.concat(
        [patches.assign(group=key, population=patches.population * each) for key, each in shares.items()]
    )
    rows = [(a, b, generator.uniform()) for a in shares for b in shares]
    config["InteractionFile"] = pd.DataFrame(rows, columns=["focal_group", "contributor_group", "weight"])
    config["Priors"] |= {"by_group": {"prior": "Beta(5, 5)", "per": "group"}}
    config["Priors"] |= {"by_both": {"prior": "LogNormal(log(by_group), spread)", "per": ["patch", "group"]}}
    config["Transitions"]["R -> E"] = "0.1 * by_both"


def environment(config, generator, filled):
    config["Distances"] = {"x": "size", "y": "height", "cutoff": 3}
    slope = "I / N + 0.02 * {p} * spread(phi) - seasonal(3 + 3 * size, {q}, 2, 0.4) * phi"
    config["Continuous"] = {"phi": filled(slope)}
    config["Initial"]["phi"] = filled("0.01 * {p}")
    config["Transitions"]["S -> I"] = filled("{p} * phi")


def timed_tables(config, generator, filled):
    strata = config.get("GroupFile", config["PatchFile"]).filter(["patch", "group"])
    rows = pd.concat([strata.assign(day=day) for day in (0, 1.5, 4)])
    config["Covariates"] = {"weather": rows.assign(weather=generator.uniform(size=len(rows)))}
    config["Transitions"]["I -> S"] = filled("{p} * weather")
    config["Observations"]["stream0"]["mean"] += " + 0.01 * weather"
    config["Events"] = [
        {"move": "S -> E", "file": rows.assign(count=20), "fraction": filled("{p} * weather")},
        {"move": "E -> R", "file": rows.assign(count=generator.uniform(0, 12, len(rows))), "delay": 1.5},
    ]


def walks(config, generator, filled):
    config["Priors"] |= {
        "shared": {"walk": "StudentT(4, 0, spread)", "every": 1.5, "persistence": filled("2 * {p}", shared=True)},
        "own": {"walk": filled("Normal(0.1 * centre, {p} * size)"), "every": 3, "per": "patch"},
    }
    config["Transitions"]["S -> E"] = f"exp(shared + own) * ({config['Transitions']['S -> E']})"
    config["Observations"]["stream1"]["mean"] += " + 0.01 * exp(own)"


def reporting(config, generator, filled, seed):
    delays = ["Gamma(1 + 5 * {p}, 2)", "LogNormal({p}, 0.3 + {q})", "Exponential(1 + {p})"]
    config["StartDate"] = "2024-01-03"
    config["Observations"]["stream0"]["delay"] = filled(delays[seed % 3])
    for each in config["Observations"].values():
        each["file"] = each["file"].assign(value=each["file"]["value"].astype(str).replace({"1": "<3", "4": "2-6"}))
    patches = config["PatchFile"]
    patches["state"] = ["east", "west", "east"][: len(patches)] + ["west"] * (len(patches) - 3)
    rows = [(day, state, generator.integers(9)) for day in (1, 2, 4, 5, 6) for state in sorted(set(patches["state"]))]
    table = pd.DataFrame(rows, columns=["time", "state", "value"])
    config["Observations"]["totals"] = {
        "file": table.assign(value=table.groupby("state")["value"].cumsum()),
        "cumulative": True,
        "mean": "0.1 + 0.2 * flow(E, I) + 0.01 * I",
        "likelihood": "Poisson",
        "delay": [filled("{p}"), 0.3, filled("{p}")],
        "weekday": True,
        "completeness": [filled("0.3 + 0.5 * tanh({p})", shared=True), 0.9],
    }


def movements(config, generator, filled):
    ids = list(config["PatchFile"]["patch"])
    rows = [(day, a, b, generator.uniform(0, 0.1)) for day in (0, 3) for a in ids for b in ids if a != b]
    if rows:
        trips = pd.DataFrame(rows, columns=["day", "source", "target", "weight"])
        flights = trips[trips["day"] == 0].drop(columns="day").assign(weight=lambda each: 100 * each["weight"])
        config["Movements"] = [
            {"file": trips.sample(frac=0.8, random_state=0), "who": ["S", "E", "R"], "rate": filled("{p}")},
            {"file": flights[flights["source"] != "p2"], "unit": "people"},
        ]


def ageing(config, generator, filled):
    if "GroupFile" not in config and "Events" not in config:
        groups(config, generator, filled)
    if "GroupFile" in config:
        config["Ageing"] = filled("0.2 * {p}")
    config["Transitions"]["-> R"] = filled("0.01 * {p} * total(N)")


def transfers(config, generator, filled):
    ids, count = list(config["PatchFile"]["patch"]), 12
    rows = pd.DataFrame({"day": generator.integers(5, size=count), "source": generator.choice(ids, count)})
    rows["target"] = generator.choice([*ids, ""], count)
    if "GroupFile" in config:
        rows["source_group"], rows["target_group"] = generator.choice(["young", "old"], (2, count))
    config["Events"] = [
        {"move": "all", "file": rows.assign(count=generator.integers(400, size=count)), "fraction": filled("{p}")},
        *config.get("Events", []),
        {"move": ["E", "I"], "file": rows.assign(proportion=generator.uniform(0, 0.5, count)), "delay": 1},
    ]


def stages(config, generator, filled):
    config["Stages"] = {"E": 3, "I": 2}


def onset(config, generator, filled):
    config["Onset"] = filled("0.3 + tanh({p})", shared=True)


def noise(config, generator, filled):
    config |= {"Solver": "binomial", "TimeStep": 0.5}
    config["Transitions"]["S -> R"] = {"rate": filled("0.1 * {p}"), "noise": filled("0.5 * {p}")}


def splines(config, generator, filled):
    rows = pd.DataFrame({"day": [-3, 0.5, 2, 6, 9], "rain": generator.uniform(1, 1.5, 5)})
    between = generator.choice(["linear", "spline"])
    config["Covariates"] = config.get("Covariates", {}) | {"rain": {"file": rows, "between": str(between), "lag": 1.5}}
    config["Transitions"]["R -> I"] = filled("0.01 * {p} * rain")


def likelihoods(config, generator, filled):
    rows = pd.DataFrame({"time": [2, 4, 6], "value": generator.integers(6, size=3), "tested": 20})
    for number, (mean, likelihood) in enumerate(FURTHER_STREAMS):
        config["Observations"][f"further{number}"] = {
            "file": rows,
            "mean": filled(mean, shared=True),
            "likelihood": filled(likelihood, shared=True),
        } | ({"outliers": 1e-4} if generator.uniform() < 0.5 else {})


def strains(config, generator, filled):
    config["Indices"] = {"strain": ["a", "b", "c"]}
    config["compartments"] = [*config["compartments"], "J[strain]"]
    config["Priors"]["fitness[strain]"] = "LogNormal(log(centre), spread)"
    config["Initial"] |= {"J[strain]": "N / 500"}
    config["Transitions"] |= {
        "S -> J[strain]": "fitness[strain] * J[strain] / N",
        "J[strain] -> R": "sum(fitness[strain])",
    }
    rows = [(time, each, generator.integers(9)) for time in (2, 4, 6) for each in "abc"]
    config["Observations"]["shares"] = {
        "file": pd.DataFrame(rows[1:], columns=["time", "strain", "value"]),
        "over": "strain",
        "mean": "flow(S, J[strain])",
        "likelihood": "Multinomial" if generator.uniform() < 0.5 else filled("DirichletMultinomial(30 * {p})", True),
    }


FURTHER_STREAMS = [
    ("0.01 + 0.5 * tanh({p}) * average(R / N)", "BetaBinomial(tested, 30 * {p})"),
    ("{p} * flow(I, R) / 10", "RoundedNormal(sqrt(1 + mean * {p}))"),
    ("log(1 + average(I)) * {p}", "StudentT(3 + {p}, 1 + {q})"),
]
FURTHER_EXTENSIONS = [movements, ageing, transfers, stages, onset, noise, splines, likelihoods, strains]
REPORTING_SEEDS, MOVING_SEEDS = range(17, 23), range(22, 1000)
EXTENSIONS = [discrete, network, gravity, groups, environment, timed_tables, binomial]
PLAIN_SEEDS = 6  # the seeds below this use none of them
