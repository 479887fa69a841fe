"""Simulation-based calibration of NUTS, in one patch and in five, and with a likelihood that is wrong on purpose.

usage: python benchmarks/calibration.py OUTPUT_DIR [REPLICATES]

A run that is stopped goes on from OUTPUT_DIR. The exit status is 0 if both right models pass and the wrong one fails.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import patchsim_bayes as pb
from patchsim_bayes.messages import logger

TOWNS = ["A", "B", "C", "D", "E"]


def one_patch(likelihood="NegativeBinomial(k)"):
    """Only the times of the rows matter, since each replicate simulates its own values."""
    rows = pd.DataFrame({"time": np.arange(1, 71), "cases": 0})
    priors = {
        "R0": "LogNormal(log(2), 0.25)",
        "period": "Gamma(16, 4)",
        "i0": "LogNormal(log(10), 0.7)",
        "rho": "Beta(4, 6)",
    }
    return {
        "ModelName": "One patch",
        "Population": 50_000,
        "compartments": ["S", "I", "R"],
        "Initial": {"I": "i0"},
        "Transitions": {"S -> I": "R0 / period * I / N", "I -> R": "1 / period"},
        "Priors": priors | ({"k": "LogNormal(log(15), 0.7)"} if "(k)" in likelihood else {}),
        "Observations": {"file": rows, "mean": "rho * flow(S, I)", "likelihood": likelihood},
    }


def five_patches():
    rows = pd.DataFrame({"patch": np.repeat(TOWNS, 18), "time": np.tile(np.arange(7, 127, 7), 5), "cases": 0})
    ring = {"source": TOWNS * 3, "target": [*TOWNS, *np.roll(TOWNS, 1), *np.roll(TOWNS, -1)]}
    config = one_patch()
    del config["Population"]
    return config | {
        "ModelName": "Five patches",
        "PatchFile": pd.DataFrame({"patch": TOWNS, "population": [120_000, 20_000, 60_000, 8_000, 40_000]}),
        "NetworkFile": pd.DataFrame(ring | {"weight": np.repeat([0.9, 0.05, 0.05], 5)}),
        "compartments": ["S", "E", "I", "R"],
        "Initial": {"I": {"A": "i0"}},
        "Transitions": {"S -> E": "R0 / period * foi(I)", "E -> I": "1 / 2", "I -> R": "1 / period"},
        "Priors": config["Priors"]
        | {
            "R0": {"prior": "LogNormal(log(R0_mean), R0_sd)", "per": "patch"},
            "R0_mean": "LogNormal(log(2), 0.25)",
            "R0_sd": "HalfNormal(0.15)",
        },
        "Observations": {"file": rows, "mean": "rho * flow(E, I)", "likelihood": "NegativeBinomial(k)"},
    }


def main(output, replicates="200"):
    logger.setLevel("ERROR")
    print("| model | replicates | converged | smallest p, of how many | 90% intervals hold the truth | seconds |")
    print("|---" * 6 + "|")
    runs = {
        "one-patch": (one_patch(), None, int(replicates)),
        "five-patches": (five_patches(), None, int(replicates)),
        "wrong-likelihood": (one_patch("Poisson") | {"ModelName": "Poisson fits"}, pb.load(one_patch()), 50),
    }
    as_expected = []
    for name, (config, source, count) in runs.items():
        started = time.perf_counter()
        found = pb.load(config).sbc(Path(output) / name, replicates=count, simulate_with=source, seed=1)
        table, converged = found.summary(), (found.replicates["status"] == "ok").sum()
        cells = [name, count, converged, f"{table['p_value'].min():.2g}, of {len(table)}"]
        cells += [f"{table['coverage_90'].min():.0%} to {table['coverage_90'].max():.0%}"]
        print("|", " | ".join(map(str, cells)), f"| {time.perf_counter() - started:.0f} |", flush=True)
        as_expected.append(not table["uniform"].all() if source else not found.problems)
    sys.exit(not all(as_expected))


if __name__ == "__main__":
    main(*sys.argv[1:])
