"""What movement, indices and events cost as they grow. All tables are synthetic.

usage: python benchmarks/large_models.py [movement] [indices] [events]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial

import numpy as np
import pandas as pd
from reading import memory

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.transforms import Coordinates

DAYS = 120


def gradient_of(config):
    """With a step a day."""
    system = read_project(config).fitted_system
    density = make_engine("compiled", system, Coordinates(system)).density(np.ones(len(system.stops) - 1, dtype=int))
    point = np.zeros(system.layout.size)
    assert not density(point)[2]
    return partial(density, point)


def in_turns(functions, rounds=15):
    counts = [max(int(0.05 / timeit.timeit(function, number=1)), 1) for function in functions]
    pairs = list(zip(functions, counts, strict=True))
    return np.median([[timeit.timeit(each, number=n) / n for each, n in pairs] for _ in range(rounds)], axis=0)


def regions(count, moving):
    """SEIR with daily counts and nine edges a patch, which either carry people or couple the force of infection."""
    generator, ids = np.random.default_rng(0), np.array([f"p{index}" for index in range(count)])
    steps = np.array([generator.choice(np.arange(1, min(count, 40)), 9, replace=False) for _ in ids])
    targets = (np.arange(count)[:, None] + steps).ravel() % count
    edges = pd.DataFrame({"source": ids.repeat(9), "target": ids[targets], "weight": 0.01})
    cases = pd.MultiIndex.from_product([range(1, DAYS + 1), ids], names=["time", "patch"]).to_frame(index=False)
    return ({"Movements": [{"file": edges}]} if moving else {"NetworkFile": edges.assign(weight=1 / 9)}) | {
        "PatchFile": pd.DataFrame({"patch": ids, "population": 1e5}),
        "compartments": ["S", "E", "I", "R"],
        "Initial": {"I": 10},
        "Transitions": {"S -> E": "beta * foi(I)", "E -> I": 0.3, "I -> R": 0.2},
        "Priors": {"beta": {"prior": "LogNormal(-1, 0.3)", "per": "patch"}, "k": "LogNormal(2, 1)"},
        "Observations": {"cases": {"file": cases.assign(value=generator.poisson(9, len(cases))), "mean": "flow(E, I)"}},
    }


def strains(count, doses, ages):
    groups = [f"a{index}" for index in range(ages)]
    pairs = pd.MultiIndex.from_product([groups] * 2, names=["focal_group", "contributor_group"]).to_frame(index=False)
    cases = pd.DataFrame({"time": range(1, DAYS + 1), "value": np.random.default_rng(0).poisson(9, DAYS)})
    return {
        "PatchFile": pd.DataFrame({"patch": ["all"], "population": ages * 1e5}),
        "GroupFile": pd.DataFrame({"patch": "all", "group": groups, "population": 1e5}),
        "InteractionFile": pairs.assign(weight=1 / ages),
        "Indices": {"strain": [f"s{index}" for index in range(count)], "dose": list(range(doses))},
        "compartments": ["S[dose]", "E[strain,dose]", "I[strain,dose]", "R"],
        "Initial": {"I[strain,dose]": 1, **{f"S[{dose}]": 1e4 for dose in range(1, doses)}},
        "Parameters": {"infectious[strain]": "sum(I[strain,dose])"},
        "Transitions": {
            "S[dose] -> E[strain,dose]": "risk[dose] * beta[strain] * foi(infectious[strain])",
            "E[strain,dose] -> I[strain,dose]": 0.3,
            "I[strain,dose] -> R": 0.2,
        },
        "Priors": {"beta[strain]": "LogNormal(-1, 0.3)", "risk[dose]": "Beta(8, 2)", "k": "LogNormal(2, 1)"},
        "Observations": {"cases": {"file": cases, "mean": "0.1 * sum(flow(E[strain,dose], I[strain,dose]))"}},
    }


def herds(count, rows):
    """Three age groups over four years. Most events move animals to another holding."""
    generator, ids, groups = np.random.default_rng(0), np.array([f"h{index}" for index in range(count)]), list("abc")
    events = pd.DataFrame({"day": np.sort(generator.integers(1, 1461, rows)), "count": generator.integers(1, 4, rows)})
    for end in ("source", "target"):
        events[end], events[f"{end}_group"] = generator.choice(ids, rows), generator.choice(groups, rows)
    return {
        "PatchFile": pd.DataFrame({"patch": ids, "population": 300}),
        "GroupFile": pd.DataFrame({"patch": ids.repeat(3), "group": groups * count, "population": 100}),
        "Solver": "binomial",
        "compartments": ["S", "I"],
        "Initial": {"I": 5},
        "Continuous": {"phi": "total(I) / total(N) - 0.1 * phi"},
        "Transitions": {"S -> I": "0.012 * phi", "I -> S": 0.1},
        "Events": [{"move": "all", "file": events}],
    }


def first_gradient(*sizes):
    started = time.perf_counter()
    gradient_of(strains(*sizes))
    return time.perf_counter() - started


def simulation(*sizes):
    """Seconds to read and to simulate, with a state kept each month, and MiB for both."""
    pb.load(herds(10, 100)).simulate([30], seed=1)
    config = herds(*sizes)
    before, started = memory("VmRSS"), time.perf_counter()
    study = pb.load(config)
    study.simulate([0], seed=1)
    read = time.perf_counter()
    study.simulate(range(0, 1461, 30), seed=1)
    return read - started, time.perf_counter() - read, memory("VmHWM") - before


def apart(*arguments, **environment):
    """In a process of its own."""
    command = [sys.executable, __file__, "--call", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def main(parts):
    for count in (10, 50, 400, 4000) if "movement" in parts else ():
        coupled, moving = in_turns([gradient_of(regions(count, each)) for each in (False, True)])
        print(f"{count} patches: {1e3 * coupled:.3g} ms coupled, {1e3 * moving:.3g} ms moving; {moving / coupled:.2f}")
    if "indices" in parts:
        sizes = [(1, 1, 16), (2, 3, 16), (4, 3, 16), (8, 3, 16)]
        with tempfile.TemporaryDirectory() as cache:
            apart("first_gradient", 1, 2, 16, PATCHSIM_BAYES_CACHE=cache)  # compiles what all models share
            compiling = [apart("first_gradient", *each, PATCHSIM_BAYES_CACHE=cache) for each in sizes]
        gradients = in_turns([gradient_of(strains(*each)) for each in sizes])
        for (count, doses, ages), first, each in zip(sizes, compiling, gradients, strict=True):
            size = f"{count} x {doses} x {ages}, {doses * (1 + 2 * count) + 1} compartments"
            print(f"{size}: {first:.1f} s to compile, {1e3 * each:.3g} ms a gradient")
    for sizes in ((1600, 400_000), (1600, 4_000_000), (16_000, 4_000_000)) if "events" in parts else ():
        reading, running, used = np.median([apart("simulation", *sizes) for _ in range(3)], axis=0)
        print(
            f"{sizes[0]:,} herds, {sizes[1]:,} events: {reading:.1f} s to read, {running:.2f} s to run, {used:.0f} MiB"
        )


if __name__ == "__main__":
    logger.setLevel("ERROR")
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(globals()[sys.argv[2]](*map(int, sys.argv[3:]))))
    else:
        main(sys.argv[1:] or ["movement", "indices", "events"])
