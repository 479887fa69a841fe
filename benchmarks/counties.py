"""A fit and a forecast for every US county, on the real commuting network with synthetic weekly counts.

usage: python benchmarks/counties.py COMMUTING_DIR [nuts|laplace|svi] [OUTPUT_DIR]

The folder holds the US Census Bureau's county_nodes_2015.csv and county_commuting_2011_2015.csv.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import sparse
from scipy.integrate import solve_ivp

WEEKS, WEEKS_AHEAD = 16, 4
TRUTH = {"R0_mean": 1.7, "R0_sd": 0.1, "period": 4.0, "seeded": 2e-4, "rho": 0.2, "k": 20.0}


def config(folder, method):
    return {
        "ModelName": "US counties, synthetic counts",
        "PatchFile": {"file": str(folder / "county_nodes_2015.csv"), "patch": "fips"},
        "NetworkFile": {"file": str(folder / "county_commuting_2011_2015.csv"), "weight": "workers", "normalize": True},
        "Coupling": "commuting",
        "compartments": ["S", "E", "I", "R"],
        "Initial": {"I": "seeded * N"},
        "Parameters": {"beta": "R0 / period"},
        "Transitions": {"S -> E": "foi(I, beta)", "E -> I": "1 / 3", "I -> R": "1 / period"},
        "Priors": {
            "R0_mean": "LogNormal(log(2), 0.5)",
            "R0_sd": "HalfNormal(0.3)",
            "R0": {"prior": "LogNormal(log(R0_mean), R0_sd)", "per": "patch"},
            "period": "Gamma(5, 1)",
            "seeded": "LogNormal(log(0.0001), 1)",
            "rho": "Beta(2, 5)",
            "k": "LogNormal(2, 1)",
        },
        "Observations": {"file": "cases.csv", "mean": "rho * flow(E, I)", "likelihood": "NegativeBinomial(k)"},
        "Inference": {"method": method, "seed": 1},
        "Forecast": {"horizon": 7 * WEEKS_AHEAD},
    }


def synthetic(folder):
    """Each county's R0, and its counts, from a model that is written here and solved by SciPy."""
    generator = np.random.default_rng(0)
    people = pd.read_csv(folder / "county_nodes_2015.csv", dtype={"fips": str}).set_index("fips")["population"]
    edges = pd.read_csv(folder / "county_commuting_2011_2015.csv", dtype={"source": str, "target": str})
    shares = edges["workers"] / edges.groupby("source")["workers"].transform("sum")
    places = tuple(people.index.get_indexer(edges[key]) for key in ("source", "target"))
    away, N = sparse.csr_array((shares, places), shape=(len(people),) * 2), people.to_numpy(float)
    R0, present = TRUTH["R0_mean"] * np.exp(TRUTH["R0_sd"] * generator.normal(size=len(N))), away.T @ N

    def change(_, y):
        S, E, I, _ = y.reshape(4, -1)
        infections = S * (away @ (R0 / TRUTH["period"] * (away.T @ I) / np.maximum(present, 1e-9)))
        return np.concatenate([-infections, infections - E / 3, E / 3 - I / TRUTH["period"], E / 3])

    days, start = 7 * np.arange(WEEKS + WEEKS_AHEAD + 1), np.outer([1 - TRUTH["seeded"], 0, TRUTH["seeded"], 0], N)
    onsets = solve_ivp(change, days[[0, -1]], start.ravel(), t_eval=days, rtol=1e-9, atol=1e-9).y[-len(N) :]
    counts = generator.negative_binomial(TRUTH["k"], TRUTH["k"] / (TRUTH["k"] + TRUTH["rho"] * np.diff(onsets)))
    dates = pd.date_range("2024-01-06", periods=counts.shape[1], freq="7D").strftime("%Y-%m-%d").rename("date")
    table = pd.DataFrame(counts, people.index.rename("patch"), dates).stack().rename("cases").reset_index()
    return pd.Series(R0, "R0[" + people.index + "]"), table, dates[WEEKS - 1]


def main(source, method="nuts", output=None):
    R0, counts, last = synthetic(Path(source))
    with tempfile.TemporaryDirectory() as scratch:
        folder, result = Path(scratch), Path(output or Path(scratch) / "result")
        counts[counts["date"] <= last].to_csv(folder / "cases.csv", index=False)
        (folder / "config.yaml").write_text(yaml.safe_dump(config(Path(source).resolve(), method), sort_keys=False))
        started = time.perf_counter()
        status = subprocess.call(
            [sys.executable, "-m", "patchsim_bayes.fit", folder / "config.yaml", "--output", result]
        )
        memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        print(f"status {status}, {time.perf_counter() - started:.0f} s, {memory:.1f} GiB")
        print(json.loads((result / "run.json").read_text())["timings"])
        summary = pd.read_csv(result / "summary.csv").set_index("parameter")
        forecast = pd.read_csv(result / "forecast.csv", dtype={"patch": str})
    own = summary.loc[R0.index]
    print(f"95% intervals hold the true R0 in {R0.between(own['q2.5'], own['q97.5']).mean():.1%} of counties")
    for label, value in TRUTH.items():
        print(f"{label} is {value:g}, interval {summary.at[label, 'q2.5']:.4g} to {summary.at[label, 'q97.5']:.4g}")
    bands = forecast[forecast["date"] > last].pivot(index=["patch", "date"], columns="quantile", values="value")
    later = counts.set_index(["patch", "date"])["cases"][bands.index]
    for level, low, high in (("50%", 0.25, 0.75), ("95%", 0.025, 0.975)):
        print(f"{level} forecast intervals hold {later.between(bands[low], bands[high]).mean():.1%} of later counts")


if __name__ == "__main__":
    main(*sys.argv[1:])
