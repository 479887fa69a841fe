"""Each method on one binomial SIR at several sizes, against a long run of exact PMMH. The counts are synthetic."""

import time

import numpy as np
import pandas as pd

import patchsim_bayes as pb
from patchsim_bayes.messages import logger

SIZES = [(30, 2), (100, 2), (300, 3), (3000, 5)]  # people, and how many start infected
METHODS = ["pmmh", "smc", "nuts", "svi"]


def outbreak(people, seeds):
    """The first seeded run that infects over a third of the people, and its peak."""
    config = {
        "Population": people,
        "Solver": "binomial",
        "compartments": ["S", "I", "R"],
        "Initial": {"I": seeds},
        "Parameters": {"beta": 0.45, "gamma": 0.2},
        "Transitions": {"S -> I": "beta * I / N", "I -> R": "gamma"},
    }
    times = np.arange(0, 49, 3)
    runs = pb.load(config).simulate(times, replicates=20, seed=1)
    run = np.argmax(runs["S"][:, -1, 0] < 2 * people / 3)
    cases = np.random.default_rng(1).negative_binomial(20, 20 / (20 - 0.7 * np.diff(runs["S"][run, :, 0])))
    table = pd.DataFrame({"time": times[1:], "cases": cases})
    config["Priors"] = {"beta": "LogNormal(-0.7, 0.5)", "gamma": "LogNormal(-1.6, 0.4)"}
    config["Observations"] = {"file": table, "mean": "0.7 * flow(S, I)", "likelihood": "NegativeBinomial(20)"}
    config["Parameters"] = {"R0": "beta / gamma"}
    return pb.load(config), runs["I"][run].max()


def compared(study, method, reference):
    started = time.perf_counter()
    result = study.fit(method, seed=2)
    seconds, found = time.perf_counter() - started, result.summary()
    shift = ((found["mean"] - reference["mean"]).abs() / reference["sd"]).max()
    width = (found["sd"] / reference["sd"] - 1).abs().max()
    warned = any("relaxation" in each for each in result.run["warnings"])
    return (
        f"{shift:.2f} sd, {width:.0%}, {seconds:.0f} s" + " (warned)" * warned + " (flagged)" * (not result.converged)
    )


if __name__ == "__main__":
    logger.setLevel("ERROR")
    print("| people | infected at the peak |", " | ".join(METHODS), "|\n" + "|---" * (2 + len(METHODS)) + "|")
    for people, seeds in SIZES:
        study, peak = outbreak(people, seeds)
        reference = study.fit("pmmh", draws=8000, seed=1).summary()
        print(
            f"| {people} | {peak:.0f} |",
            " | ".join(compared(study, each, reference) for each in METHODS),
            "|",
            flush=True,
        )
