"""Small configs for tests to vary."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.inputs.project import read_project

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
SCHOOL = ROOT / "configs" / "boarding-school.yaml"

POPULATIONS = np.array([1000.0, 2000.0, 500.0])
PATCHES = pd.DataFrame({"patch": ["North", "South", "01"], "population": POPULATIONS})
WEIGHTS = np.array([[0.9, 0.02, 0.0], [0.3, 0.8, 0.1], [0.0, 0.05, 1.0]])  # of the column's infectious on the row
NETWORK = pd.DataFrame(
    [(PATCHES.patch[j], PATCHES.patch[i], WEIGHTS[i, j]) for i, j in np.argwhere(WEIGHTS)],
    columns=["source", "target", "weight"],
)
SHARES = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)  # of the row's people who spend the day in the column
MIXING = np.array([[1.5, 0.3], [0.6, 0.8]])
BY_GROUP = np.outer(POPULATIONS, [0.3, 0.7])
GROUPS = pd.DataFrame(
    {"patch": np.repeat(PATCHES.patch, 2), "group": ["child", "adult"] * 3, "population": BY_GROUP.ravel()}
)
INTERACTIONS = pd.DataFrame(
    {
        "focal_group": ["child", "child", "adult", "adult"],
        "contributor_group": ["child", "adult"] * 2,
        "weight": MIXING.ravel(),
    }
)


def rows_of(matrix, value="weight"):
    rows = [(PATCHES.patch[i], PATCHES.patch[j], matrix[i, j]) for i, j in np.argwhere(matrix)]
    return pd.DataFrame(rows, columns=["source", "target", value])


def changed(config, **changes):
    """Mappings are merged one level down, and None removes a key."""
    config = dict(config)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(config.get(key), dict):
            value = {name: each for name, each in (config[key] | value).items() if each is not None}
        config[key] = value
    return {key: value for key, value in config.items() if value is not None}


def sir(**changes):
    config = {
        "Population": 1000,
        "compartments": ["S", "I", "R"],
        "Initial": {"I": 5},
        "Parameters": {"beta": 0.5, "gamma": 0.2},
        "Transitions": {"S -> I": "beta * I / N", "I -> R": "gamma"},
        "TMax": 41,
    }
    return changed(config, **changes)


def regions(**changes):
    config = sir(
        Population=None,
        PatchFile=PATCHES,
        NetworkFile=NETWORK,
        Initial={"I": {"North": 5}},
        Transitions={"S -> I": "beta * foi(I)"},
    )
    return changed(config, **changes)


def stream(table, mean="0.5 * flow(S, I)", likelihood="Poisson", **more):
    return {"cases": {"file": pd.DataFrame(table), "mean": mean, "likelihood": likelihood, **more}}


def by_scipy(change, start, times, **options):
    """(time, *start.shape), as the oracle for trajectories."""
    start = np.array(start, dtype=float)
    solution = solve_ivp(
        lambda t, y: np.ravel(change(t, y.reshape(start.shape))),
        (0, times[-1]),
        start.ravel(),
        t_eval=times,
        **({"rtol": 1e-11, "atol": 1e-12, "method": "DOP853"} | options),
    )
    return solution.y.T.reshape(-1, *start.shape)


def sir_by_scipy(times, beta=0.5, gamma=0.2, weights=None):
    people, seeds = (np.array([1000.0]), [5]) if weights is None else (POPULATIONS, [5, 0, 0])
    weights = np.eye(1) if weights is None else weights

    def change(t, y):
        infections = beta * y[0] * (weights @ (y[1] / people))
        return -infections, infections - gamma * y[1], gamma * y[1]

    return by_scipy(change, [people - seeds, seeds, 0 * people], times)


def system_of(config):
    return read_project(config).fitted_system.relaxed


def at_values(config, vector=(), draws=4000):
    """As if a fit had found these values for certain."""
    return ParameterDraws(
        read_project(config).fitted_system, np.tile(np.array(vector, dtype=float), (draws, 1)), None, "compiled", 0
    )


def command(*arguments, **options):
    arguments = [sys.executable, "-m", "patchsim_bayes", *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=300, check=False, **options)


def assert_matches_reference(summary, case, shift, width):
    expected = pd.read_csv(CASES / case / "expected.csv", index_col="parameter")
    found = summary.loc[expected.index]
    assert ((found["mean"] - expected["mean"]).abs() / expected["sd"]).max() < shift
    assert (found["sd"] / expected["sd"] - 1).abs().max() < width


def assert_follows(draws, distribution):
    edges = np.unique(distribution.ppf(np.linspace(0.002, 0.998, 40)))
    expected = len(draws) * np.diff([0, *distribution.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert found[expected == 0].sum() == 0
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-4
