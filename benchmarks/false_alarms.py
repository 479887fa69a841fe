"""How often clean counts earn a warning, and how often faulty ones do.

usage: false_alarms.py [CONFIG...]. The simulated epidemics are synthetic. Each config's own warnings are listed too.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.project import read_project

FILES = 100
PHASES = {"sparse": (0.3, 3), "growing": (10, 3000), "whole": (10, 3000)}  # the range of the highest daily mean


def epidemic(generator, phase, patches, dispersion):
    """(day, patch), with the logistic's bell as the mean. A growing one ends before its peak."""
    days, growth = 7 * generator.integers(4, 18), generator.uniform(0.04, 0.2)
    peak = days + generator.uniform(0, 20) if phase == "growing" else days * generator.uniform(0.3, 0.7)
    shape = np.cosh(growth * (np.arange(days)[:, None] - peak + generator.normal(0, 3, patches)) / 2) ** -2
    means = np.exp(generator.uniform(*np.log(PHASES[phase]))) * shape / shape.max()
    return generator.poisson(generator.gamma(dispersion, means / dispersion))


def warnings(counts, period=1, **options):
    table = pd.DataFrame(counts, pd.date_range("2021-03-01", periods=len(counts), freq=f"{period}D")).add_prefix("p")
    rows = table.rename_axis("date").reset_index().melt("date", var_name="patch", value_name="cases")
    config = {"PatchFile": pd.DataFrame({"patch": table.columns, "population": 1e7})}
    try:
        project = read_project(config | {"Observations": {"file": rows, **options}})
        assert project.reports
    except InputError as error:
        return str(error)
    return " ".join(project.notices.warnings)


def weekly(counts):
    return counts.reshape(-1, 7, counts.shape[1]).sum(axis=1)


def batched(counts):
    moved = counts.copy()
    moved[7::7] += counts[5:-2:7] + counts[6:-1:7]
    moved[5::7] = moved[6::7] = 0
    return moved


def dipped(counts):
    totals = 100 * counts.max() + counts.cumsum(axis=0)
    totals[len(totals) // 2, 0] = 0
    return totals


TRIALS = {
    "clean, daily": lambda counts: bool(warnings(counts)),
    "clean, weekly": lambda counts: bool(warnings(weekly(counts), 7)),
    "clean totals": lambda counts: bool(warnings(counts.cumsum(axis=0), cumulative=True)),
    "totals as counts": lambda counts: "cumulative" in warnings(counts.cumsum(axis=0)),
    "weekly totals as counts": lambda counts: "cumulative" in warnings(weekly(counts).cumsum(axis=0), 7),
    "weekend in Monday": lambda counts: "carried" in warnings(batched(counts)),
    "a dip": lambda counts: "slips" in warnings(dipped(counts), cumulative=True),
}


def main():
    generator, rows = np.random.default_rng(0), {}
    for phase, (noise, dispersion) in product(PHASES, {"k = 10": 10, "Poisson": 1e9}.items()):
        files = [epidemic(generator, phase, (1, 20)[index % 2], dispersion) for index in range(FILES)]
        rows[f"{phase}, {noise}"] = {name: np.mean([*map(trial, files)]) for name, trial in TRIALS.items()}
    print(pd.DataFrame(rows).map("{:.1%}".format).to_string())
    for path in sys.argv[1:]:
        try:
            project = read_project(path)
            assert project.reports is not None
            print(*(f"{path}: {each}\n" for each in project.notices.warnings), end="", sep="")
        except InputError as error:
            print(f"{path}: refused: {error.cause}")


if __name__ == "__main__":
    main()
