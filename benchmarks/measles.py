"""The measles model of He, Ionides and King (2010): the filter's speed, London's fit, and 20 coupled towns.

DATA_DIR holds towns.csv (town, population, latitude, longitude, and the paper's loglik and estimates), cases.csv (town,
date, cases), demography.csv (town, date, residents, births) and school.csv (date, term, admission). Rates are a year.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_filters
from patchsim_bayes.inference.maximum_likelihood.iterated_filtering import IteratedFilter
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.parallel import on_cores

# Each name's prior, where its centre is left open, and a centre far from London's answer.
FREE = {
    "R0": ("LogNormal(log({}), {})", 20),
    "sigma": ("LogNormal(log({}), {})", 60),
    "gamma": ("LogNormal(log({}), {})", 60),
    "alpha": ("LogNormal(log({}), {} / 10)", 1),
    "iota": ("LogNormal(log({}), 2 * {})", 0.5),
    "amplitude": ("Normal({}, {} / 2)", 0.2),
    "cohort": ("Normal({}, {} / 2)", 0.2),
    "rho": ("Normal({}, {} / 2)", 0.75),
    "psi": ("LogNormal(log({}), {})", 0.3),
    "sigmaSE": ("LogNormal(log({}), {})", 0.04),
    "S_0": ("LogNormal(log({}), {})", 0.06),
    "E_0": ("LogNormal(log({}), 2 * {})", 2e-4),
    "I_0": ("LogNormal(log({}), 2 * {})", 2e-4),
}
BOUNDS = {name: {"lower": 0, "upper": 1} for name in ("amplitude", "cohort", "rho")}
BOUNDS |= {"S_0": {"upper": 0.2}, "E_0": {"upper": 0.01}, "I_0": {"upper": 0.01}, "alpha": {"lower": 0.8, "upper": 1.2}}


def model(data, towns, force="(I + iota) ** alpha"):
    def table(name, **roles):
        return {"file": data / name, "patch": "town", "where": {"town": list(towns["town"])}, **roles}

    given = towns.rename(columns={name: f"{name}_paper" for name in FREE})
    return {
        "PatchFile": {"file": given, "patch": "town"},
        "StartDate": "1949-12-31",
        "Solver": "binomial",
        "compartments": list("SEIR"),
        "Covariates": {name: table("demography.csv", value=name) for name in ("residents", "births")}
        | {name: {"file": data / "school.csv", "value": name} for name in ("term", "admission")},
        "Initial": {name: f"{name}_0 * population" for name in "SEI"} | {"R": "(1 - S_0 - E_0 - I_0) * population"},
        "Parameters": {
            "year": 365.25,
            "season": "1 - amplitude + amplitude * term / 0.7589",
            "beta": "R0 * season * (1 - exp(-(gamma + mu) / year))",
        },
        "Transitions": {
            "-> S": "births * ((1 - cohort) / year + cohort * admission)",
            "S -> E": {"rate": f"beta * {force} / residents", "noise": "sigmaSE * sqrt(year)"},
            "E -> I": "sigma / year",
            "I -> R": "gamma / year",
            **{f"{name} ->": "mu / year" for name in "SEI"},
        },
        "Observations": {
            "cases": table("cases.csv", mean="rho * flow(I, R)", outliers=1e-18)
            | {"likelihood": "RoundedNormal(sqrt(mean * (1 - rho + psi ** 2 * mean)) + 1e-18)"}
        },
    }


def priors(near):
    """Narrow ones around each town's published values, or wide ones far from London's."""
    found = {}
    for name, (prior, far) in FREE.items():
        text = prior.format(f"{name}_paper", 0.05) if near else prior.format(far, 0.4)
        found[name] = {"prior": text, **BOUNDS.get(name, {})} | ({"per": "patch"} if near else {})
    return found


def london_model(data, near=False):
    towns = pd.read_csv(data / "towns.csv").query("town == 'London'")
    return model(data, towns) | {"Priors": priors(near)}, towns["loglik"].item()


def speed(options):
    space, generator = Space(read_project(london_model(options.data, near=True)[0]).system), np.random.default_rng(1)
    run, search = make_filters(space.system, space.coordinates)(4096), IteratedFilter(space, False)
    with on_cores(1):
        tuning = search.run(space.centre, None, 1024, 15, generator).tuning
        works = {
            "filter": lambda: run(space.centre, 1),
            "IF2": lambda: search.run(space.centre, tuning, 4096, 1, generator),
        }
        ours = {}
        for name, work in works.items():
            seconds = []
            for _ in range(5):
                started = time.process_time()
                work()
                seconds.append(time.process_time() - started)
            ours[name] = 4096 * (len(space.system.stops) - 1) / min(seconds)
    peer = subprocess.run([options.pypomp, Path(__file__).with_name("pypomp_peer.py")], capture_output=True, text=True)
    theirs = dict.fromkeys(ours, np.nan) if peer.returncode else json.loads(peer.stdout)
    for name, rate in ours.items():
        print(f"{name}: {rate:.3g} steps a CPU second, pypomp {theirs[name]:.3g}, ratio {rate / theirs[name]:.1f}")
    if peer.returncode:
        print("pypomp did not run. Give --pypomp a Python that has it.")


def maximized(study, folder, published, options):
    started = time.perf_counter()
    found = study.maximize(folder, resume=options.resume, seed=options.seed)
    minutes = (time.perf_counter() - started) / 60
    print(
        f"{found.loglik:.1f} (se {found.se:.2f}) in {minutes:.1f} minutes; published {published:.1f}.", *found.problems
    )
    return found


def london(options):
    (config, published), folder = london_model(options.data), options.output / "london"
    found = maximized(study := pb.load(config), folder, published, options)
    print({name: float(f"{found.parameters[name]:.3g}") for name in FREE}, flush=True)
    started, profile = time.perf_counter(), study.profile("R0", folder, resume=True, seed=options.seed)
    print(profile.intervals.round(1), *profile.problems, sep="\n")
    paper, minutes = config["PatchFile"]["file"]["R0_paper"].item(), (time.perf_counter() - started) / 60
    print(f"The paper's estimate is {paper}. The profile took {minutes:.1f} minutes.")


def gravity(towns):
    """The product of two towns' sizes over their distance, each relative to its mean."""
    north, east = np.radians(towns[["latitude", "longitude"]].to_numpy().T)
    cosines = np.outer(np.sin(north), np.sin(north)) + np.outer(np.cos(north), np.cos(north)) * np.cos(
        east[:, None] - east
    )
    one, other = np.nonzero(~np.eye(len(towns), dtype=bool))
    distances, sizes = np.arccos(cosines[one, other]), (towns["population"] / towns["population"].mean()).to_numpy()
    names, weights = towns["town"].to_numpy(), sizes[one] * sizes[other] * distances.mean() / distances
    return pd.DataFrame({"source": names[one], "target": names[other], "weight": weights})


def coupled(options):
    """Each town has its own 13 values, which start near the paper's. The towns share g, the strength of travel."""
    towns = pd.read_csv(options.data / "towns.csv")
    travel = "g * (foi(N * I / residents) - foi(N) * I / residents)"
    config = model(options.data, towns, f"max((I + iota) ** alpha + {travel}, 0)")
    config |= {"NetworkFile": gravity(towns), "Priors": priors(near=True) | {"g": "LogNormal(log(50), 0.5)"}}
    config["Inference"] = {"filter": "block"}
    found = maximized(pb.load(config), options.output / "towns", towns["loglik"].sum(), options)
    print(f"g = {found.parameters['g']:.3g}")


if __name__ == "__main__":
    parts, parser = {"speed": speed, "london": london, "towns": coupled}, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--pypomp", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--output", type=Path, default=Path("output/measles"))
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given)
