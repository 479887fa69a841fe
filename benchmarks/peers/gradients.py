"""One gradient of the regional model: ours against each peer's, and ours as the model grows."""

import timeit
import tracemalloc
from functools import partial

import numpy as np
from numpyro_fit import flat_potential, jax
from problems import problem_of, synthetic
from pyro_model import gradient_of
from threadpoolctl import threadpool_limits

from patchsim_bayes.engines.compiled.codegen.sweeps import Sweep
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Varies
from patchsim_bayes.model.expressions.traversal import ordered

# Which way of writing the scan is quickest depends on the size.
SCANS = {
    "dense": [{"stacked": True, "checkpoint": True}, {"stacked": False, "checkpoint": True}],
    "sparse": [{"sparse": True, "stacked": False, "checkpoint": False}],
}


def ours(config):
    """A function that takes one gradient with a step a day, the bytes that it needs, and its blocks."""
    system = read_project(config).fitted_system
    engine, steps = make_engine("compiled", system, Coordinates(system)), np.ones(len(system.stops) - 1, dtype=int)
    engine.density(steps)
    tracemalloc.start()
    density = engine.density(steps)
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    point = np.zeros(system.layout.size)
    assert not density(point)[2]
    return partial(density, point), memory, engine._blocks


def by_jax(problem, **style):
    potential, start, _ = flat_potential(problem, **style)
    both, point = jax.jit(jax.value_and_grad(potential)), jax.device_put(start)
    return lambda: both(point)[1].block_until_ready()


def in_turns(functions, rounds=9):
    """Median seconds for each. They take turns, so that a change in the machine's speed falls on all."""
    for function in functions:
        function()
    counts = [max(int(0.05 / timeit.timeit(function, number=1)), 1) for function in functions]
    pairs = list(zip(functions, counts, strict=True))
    return np.median([[timeit.timeit(each, number=n) / n for each, n in pairs] for _ in range(rounds)], axis=0).tolist()


def arithmetic(blocks, edges):
    """The additions and multiplications of the solve and its reverse, without the likelihood."""
    system, operations = blocks.system, 0
    for sweep in (each for each in [*blocks.change.forward, *blocks.change.reverse] if isinstance(each, Sweep)):
        nodes = ordered([store.value for store in sweep.stores], sweep.loads)
        counted = (each for each in nodes if each.args and each not in sweep.loads and each.op != "negative")
        operations += sum(bool(each.varies & Varies.STRATUM) for each in counted) + sum(e.adds for e in sweep.stores)
    combining = 34 * len(system.initial) + 9 * len(system.flows)  # the stages, as `runge_kutta` does
    return (len(system.stops) - 1) * (4 * (operations * system.size + 4 * edges) + combining * system.size)


def peak_rate():
    """Operations a second of one core, by a product of large matrices."""
    matrix = np.ones((1000, 1000))
    with threadpool_limits(1):
        return 2e9 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=7))


def against_peers(config):
    problem, (own, _, blocks) = problem_of(config), ours(config)
    scans = SCANS["dense"] + SCANS["sparse"] * (len(problem["weights"]) > 1)
    found = in_turns(
        [own, by_jax(problem, diffrax=True), gradient_of(problem), *(by_jax(problem, **e) for e in scans)], 7
    )
    operations = arithmetic(blocks, np.count_nonzero(problem["weights"]) * (len(problem["weights"]) > 1))
    times = dict(zip(("ours", "diffrax", "pyro"), found, strict=False)) | {"scan": min(found[3:])}
    return times | {"share_of_peak": operations / found[0] / peak_rate()}


def growth(folder, template):
    """Ratios of time and memory."""
    sizes = [(40, 120), (400, 120), (4000, 120), (40, 1200)]
    built = [ours(synthetic(folder / f"{patches}-{days}", template, patches, days)) for patches, days in sizes]
    times = in_turns([each[0] for each in built], 21)
    pairs = {"40 to 400 patches": (0, 1), "400 to 4,000 patches": (1, 2), "120 to 1,200 days": (0, 3)}
    return {key: {"time": times[b] / times[a], "memory": built[b][1] / built[a][1]} for key, (a, b) in pairs.items()}
