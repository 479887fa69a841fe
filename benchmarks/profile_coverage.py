"""How often the 95% profile interval for beta holds the truth, in synthetic SIR outbreaks with three unknowns."""

import sys
from multiprocessing import Pool

import numpy as np
import pandas as pd

import patchsim_bayes as pb
from patchsim_bayes.messages import logger
from patchsim_bayes.parallel import cores, on_cores
from patchsim_bayes.workflows.likelihood import by_filtering, profiles

TRUTH, TIMES = {"beta": 0.5, "gamma": 0.2, "rho": 0.6}, np.arange(0, 49, 3)


def interval(job):
    solver, seed = job
    config = {"Population": 2000, "compartments": list("SIR"), "Initial": {"I": 10}, "Parameters": TRUTH}
    config |= {"Solver": solver, "Transitions": {"S -> I": "beta * I / N", "I -> R": "gamma"}}
    logger.setLevel("ERROR")
    new = -np.diff(pb.load(config).simulate(TIMES, seed=seed)["S"][:, 0])
    table = pd.DataFrame({"time": TIMES[1:], "cases": np.random.default_rng(seed).poisson(TRUTH["rho"] * new + 0.1)})
    config["Observations"] = {"file": table, "mean": "rho * flow(S, I) + 0.1", "likelihood": "Poisson"}
    config["Priors"] = {"beta": "LogNormal(-0.5, 0.5)", "gamma": "LogNormal(-1.5, 0.5)", "rho": "Uniform(0.1, 1)"}
    config |= {"Parameters": {}, "Inference": {"particles": 250}}
    by_filtering.QUICK_WORK = profiles.QUICK_WORK = np.inf  # the data sets have the cores already
    with on_cores(1):
        found = pb.load(config).profile("beta", starts=3, seed=seed)
    return *found.intervals.loc[0, ["lower", "upper"]], bool(found.problems)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for solver in ("ode", "binomial"):
        with Pool(cores()) as pool:
            lower, upper, flagged = np.array(pool.map(interval, [(solver, each) for each in range(count)], 1)).T
        covered = ~(lower > TRUTH["beta"]) & ~(upper < TRUTH["beta"])
        print(
            f"{solver}: {covered.mean():.1%} of {count} covered, {np.isnan(lower + upper).mean():.0%} open-ended, "
            f"{flagged.mean():.0%} flagged",
            flush=True,
        )
