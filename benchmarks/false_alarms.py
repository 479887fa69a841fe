"""How often clean files earn a warning, and how often faulty ones do.

usage: false_alarms.py [--files N] [FOLDER_OR_CONFIG...]. The simulated epidemics are synthetic. The warnings of every
shipped config and template are listed too, and those of the configs that are given or are found in the folders.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.project import read_project

ROOT = Path(__file__).parents[1]
SHIPPED = (ROOT / "configs", ROOT / "patchsim_bayes" / "templates")
# The range of the highest daily mean.
PHASES = {"sparse": (0.3, 3), "growing": (10, 3000), "whole": (10, 3000), "fading": (10, 3000), "seasons": (10, 3000)}
DISPERSIONS = {"Poisson": 1e9, "k = 10": 10, "k = 2": 2}
START = "2021-03-01"


def epidemic(generator, phase, patches, dispersion):
    """(day, patch), with the logistic's bell as the mean. A growing one ends before its peak, a fading one long after.

    Seasons are two to three years of yearly waves, and the others last 4 to 17 weeks.
    """
    weeks = generator.integers(104, 157) if phase == "seasons" else generator.integers(4, 18)
    days, growth = np.arange(7 * weeks)[:, None], generator.uniform(0.04, 0.2)
    peak = len(days) * generator.uniform(0.3, 0.7)
    if phase == "growing":
        peak = len(days) + generator.uniform(0, 20)
    elif phase == "fading":
        peak, growth = len(days) * generator.uniform(0, 0.3), generator.uniform(0.1, 0.3)
    from_peak = days - peak + generator.normal(0, 3, patches)
    shape = np.cosh(growth * ((from_peak + 182) % 365 - 182) / 2) ** -2
    means = np.exp(generator.uniform(*np.log(PHASES[phase]))) * shape / shape.max()
    return generator.poisson(generator.gamma(dispersion, means / dispersion))


def warnings(counts, period=1, column="cases", **options):
    table = pd.DataFrame(counts, pd.date_range(START, periods=len(counts), freq=f"{period}D")).add_prefix("p")
    rows = table.rename_axis("date").reset_index().melt("date", var_name="patch", value_name=column).dropna()
    config = {"PatchFile": pd.DataFrame({"patch": table.columns, "population": 1e7})}
    try:
        project = read_project(config | {"Observations": {"file": rows, **options}})
        assert project.reports
    except InputError as error:
        return str(error)
    return " ".join(project.notices.warnings)


def covariate_warnings(values):
    covariate = pd.DataFrame({"date": pd.date_range(START, periods=len(values)), "mobility": values})
    model = {"Population": 1e6, "StartDate": START, "compartments": ["I", "R"], "Initial": {"I": 1e6}}
    project = read_project(model | {"Transitions": {"I -> R": "mobility"}, "Covariates": {"mobility": covariate}})
    assert project.model
    return " ".join(project.notices.warnings)


def weekly(counts):
    return counts.reshape(-1, 7, counts.shape[1]).sum(axis=1)


def with_weekday_effects(counts):
    shares = np.resize([1, 0.9, 0.9, 0.85, 0.8, 0.5, 0.3], len(counts))[:, None]
    return np.random.default_rng(counts.sum()).binomial(counts, shares)


def batched(counts):
    moved = counts.copy()
    moved[7::7] += counts[5:-2:7] + counts[6:-1:7]
    moved[5::7] = moved[6::7] = 0
    return moved


def dipped(counts):
    totals = 100 * counts.max() + counts.cumsum(axis=0)
    totals[len(totals) // 2, 0] = 0
    return totals


def rolled(counts):
    return pd.DataFrame(counts).rolling(7).sum().to_numpy()[6:]


def restarted(counts):
    """Running totals that start again halfway."""
    return np.vstack([half.cumsum(axis=0) for half in np.array_split(counts, 2)])


def busy_day(counts):
    """Of the first patch, where its weekly mean is highest, with ten days or more on each side."""
    return 10 + int(np.convolve(counts[:, 0], np.ones(7), "same")[10:-10].argmax())


def with_backlog(counts):
    """Of ten days' cases."""
    moved, day = counts.copy(), busy_day(counts)
    moved[day, 0] += counts[day - 5 : day + 5, 0].sum()
    return moved


def caught_up(counts):
    """After two days of 0, and again after one."""
    moved, day = counts.copy(), busy_day(counts)
    for first, end in ((day - 6, day - 4), (day + 3, day + 4)):
        moved[end, 0] += counts[first:end, 0].sum()
        moved[first:end, 0] = 0
    return moved


def stopped(counts):
    moved = counts.copy()
    moved[busy_day(counts) :, 0] = 0
    return moved


def mobility(counts, gap=0):
    values = 1 + np.log1p(counts[:, 0]) + np.arange(len(counts)) / 1000
    values[6 : 6 + gap] = np.nan
    return values


CLEAN = {
    "daily counts": lambda counts: warnings(counts),
    "daily counts with weekday effects": lambda counts: warnings(with_weekday_effects(counts)),
    "weekly counts": lambda counts: warnings(weekly(counts), 7),
    "daily running totals": lambda counts: warnings(counts.cumsum(axis=0), cumulative=True),
    "weekly running totals": lambda counts: warnings(weekly(counts).cumsum(axis=0), 7, cumulative=True),
    "a covariate that lacks a week": lambda counts: covariate_warnings(mobility(counts, gap=7)),
}
# The words that the warning must have, and the file.
FAULTY = {
    "daily totals as counts": ("cumulative", lambda counts: warnings(counts.cumsum(axis=0))),
    "weekly totals as counts": ("cumulative", lambda counts: warnings(weekly(counts).cumsum(axis=0), 7)),
    "totals that reset, as counts": ("resets", lambda counts: warnings(restarted(counts))),
    "totals that reset": ("resets", lambda counts: warnings(restarted(counts), cumulative=True)),
    "a total that dips": ("slips: missing", lambda counts: warnings(dipped(counts), cumulative=True)),
    "the weekend in Monday's report": ("carried", lambda counts: warnings(batched(counts))),
    "7-day sums": ("rolling: 7", lambda counts: warnings(rolled(counts))),
    "7-day means, rounded": ("rolling: 7", lambda counts: warnings(np.round(rolled(counts) / 7))),
    "weekly means": ("scale: 7", lambda counts: warnings(np.round(weekly(counts) / 7, 1), 7)),
    "rates, named as such": ("scale: pop", lambda counts: warnings(weekly(counts), 7, "cases_per_100k")),
    "a backlog": ("backlog", lambda counts: warnings(with_backlog(counts))),
    "catch-up after zeros": ("carried", lambda counts: warnings(caught_up(counts))),
    "a place that stops": ("has stopped", lambda counts: warnings(stopped(counts))),
    "a covariate that lacks three weeks": ("between", lambda counts: covariate_warnings(mobility(counts, gap=21))),
}


def shares(count):
    """Of the files that earn a warning. Half have one patch, and half have twenty."""
    generator, columns = np.random.default_rng(0), {}
    for phase, (noise, dispersion) in product(PHASES, DISPERSIONS.items()):
        files = [epidemic(generator, phase, (1, 20)[index % 2], dispersion) for index in range(count)]
        clean = {f"clean {name}": [bool(told(file)) for file in files] for name, told in CLEAN.items()}
        faulty = {name: [words in told(file) for file in files] for name, (words, told) in FAULTY.items()}
        columns[phase, noise] = pd.DataFrame(clean | faulty).mean()
    return pd.DataFrame(columns)


def list_warnings(paths):
    configs = [config for path in paths for config in (sorted(path.rglob("*.yaml")) if path.is_dir() else [path])]
    read = warned = 0
    for config in configs:
        try:
            project = read_project(config)
            assert project.reports is not None
            assert "Covariates" not in project.config or project.model
        except InputError as error:
            print(f"{config}: refused: {error.cause}")
            continue
        read, warned = read + 1, warned + bool(project.notices.warnings)
        print(*(f"{config}: {warning}\n" for warning in project.notices.warnings), end="", sep="")
    print(f"{warned} of {read} configs earn a warning")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100, help="of each kind; 0 only lists the configs' warnings")
    parser.add_argument("configs", nargs="*", type=Path)
    arguments = parser.parse_args()
    if arguments.files:
        print(shares(arguments.files).map("{:.0%}".format).to_string())
    for paths in filter(None, (SHIPPED, arguments.configs)):
        list_warnings(paths)


if __name__ == "__main__":
    main()
