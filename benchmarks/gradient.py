"""One gradient of the log density on each engine, at the same point and on the same step grid.

usage: python benchmarks/gradient.py [CONFIG]
"""

import sys
import timeit
from functools import partial
from pathlib import Path

import numpy as np

from patchsim_bayes.engines.choice import make_engine
from patchsim_bayes.inference.fitting import prepare
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.messages import Stopwatch
from patchsim_bayes.model.system import build_system

DEFAULT = Path(__file__).parents[1] / "tests" / "cases" / "regions-50" / "config.yaml"
ROUNDS = 15


def main(config):
    system = build_system(read_project(config).fitted_model)
    setup = prepare(system, "compiled", np.random.default_rng(0), Stopwatch())
    posterior, point = setup.posterior, setup.geometry.points(np.full(system.layout.size, 0.5))
    compiled = partial(posterior.density(), point)
    reference = partial(make_engine("torch", system, posterior.coordinates).density(posterior.steps), point)
    difference = np.abs(compiled()[1] - reference()[1]).max() / np.abs(reference()[1]).max()
    # The engines take turns, so that a change in the machine's speed falls on both.
    rounds = [(timeit.timeit(compiled, number=200) / 200, timeit.timeit(reference, number=1)) for _ in range(ROUNDS)]
    fast, slow = np.median(rounds, axis=0)
    print(f"{system.size} strata, {posterior.steps.sum()} steps, gradients differ by {difference:.0e}")
    print(f"compiled {1e3 * fast:.3f} ms, torch {1e3 * slow:.0f} ms, ratio {slow / fast:.0f}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else DEFAULT)
