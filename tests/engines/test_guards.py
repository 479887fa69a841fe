"""Compiled code checks no index, so these tests hold it within its arrays. `--fuzz 1000` tries many more models."""

import sys

import numpy as np
import pytest
from guards import guarded
from random_models import random_config
from scipy import sparse

from patchsim_bayes.engines.factory import make_engine, make_filters, make_swarms
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.transforms import Coordinates


def solves_and_gradients(seed):
    """Every number that the compiled engine gives for a random model, on a fixed grid and under error control."""
    generator = np.random.default_rng(seed)
    system = read_project(random_config(seed)).fitted_system.relaxed
    engine = make_engine("compiled", system, Coordinates(system, generator.uniform(size=system.layout.size)))
    steps = np.ceil(np.diff(system.stops) * generator.uniform(2, 4, len(system.stops) - 1)).astype(int)
    points = 0.4 * generator.normal(size=(2, system.layout.size + system.noise_size))
    density, evaluate = engine.density(steps), engine.evaluator(ACCURATE)
    numbers = [part for point in points for part in (*density(point), *evaluate(point))]
    for grid in (steps, ACCURATE):
        solutions = engine.solve(points, grid, keep=True)
        numbers += [solutions.log_density, solutions.steps, solutions.states, solutions.flows, *solutions.outputs]
    return numbers


def filter_runs(seed, solver="binomial", particle_counts=(3, 70)):
    """The same for its filters. Three particles travel singly, and 70 leave their last pack partly filled."""
    generator, system = np.random.default_rng(seed), _stochastic(seed, solver)
    filters, point = make_filters(system, Coordinates(system)), 0.4 * generator.normal(size=system.layout.size)
    numbers = []
    for particles in particle_counts:
        for by_patch in (False, True):
            run = filters(particles, by_patch, np.arange(len(system.stops)))
            estimate = run(point, seed)
            numbers += [estimate.log_prior, estimate.log_likelihood, estimate.ess, run.path(generator), run.shortfalls]
    return numbers


def swarm_runs(seed):
    """The same for particles that each have a point."""
    generator, system = np.random.default_rng(seed), _stochastic(seed, "binomial")
    size = system.layout.size
    swarm = make_swarms(system, Coordinates(system))(70, np.zeros(size, dtype=np.intp))
    swarm.start(0.4 * generator.normal(size=(70, size)), sparse.csr_array(0.02 * np.eye(size)), seed)
    return list(swarm.advance(len(swarm.stage_ends)))


def _stochastic(seed, solver):
    return read_project(random_config(seed) | {"Solver": solver, "TimeStep": 0.5}).fitted_system


def assert_stays_within_its_arrays(run, *arguments, fences=(None,)):
    expected = run(*arguments)
    for fence in fences:
        with guarded(fence):
            numbers = run(*arguments)
        for with_guards, without in zip(numbers, expected, strict=True):
            np.testing.assert_array_equal(with_guards, without)


@pytest.mark.parametrize("seed", [9, 24, 31])
def test_solves_and_gradients_stay_within_their_arrays(seed):
    assert_stays_within_its_arrays(solves_and_gradients, seed)


def test_particle_filters_stay_within_their_arrays():
    assert_stays_within_its_arrays(filter_runs, 29, "binomial", [70])
    assert_stays_within_its_arrays(filter_runs, 1, "gillespie", [3])
    assert_stays_within_its_arrays(swarm_runs, 1)


def test_many_models_touch_nothing_outside_their_arrays(pytestconfig):
    """With fences, even a read whose value is never used ends the process, with a traceback."""
    rounds, fences = pytestconfig.getoption("fuzz"), ("start", "end")
    if rounds < 1000 or sys.platform == "win32":
        pytest.skip("each model takes seconds to compile, so these wait for --fuzz 1000. Fences need POSIX")
    for seed in range(rounds // 100):
        assert_stays_within_its_arrays(solves_and_gradients, seed, fences=fences)
        assert_stays_within_its_arrays(filter_runs, seed, "binomial", fences=fences)
        assert_stays_within_its_arrays(filter_runs, seed, "gillespie", [3], fences=fences)
        assert_stays_within_its_arrays(swarm_runs, seed, fences=fences)


def density_and_point():
    system = read_project(random_config(9)).fitted_system
    density = make_engine("compiled", system, Coordinates(system)).density(np.full(len(system.stops) - 1, 4))
    return density, np.zeros(system.layout.size)


def test_a_guard_catches_a_write_past_the_end():
    with pytest.raises(AssertionError, match=r"written outside \[\['plan.tape'\]\]"), guarded():
        density, point = density_and_point()
        density.space.plan["tape"] += 8  # bytes, so that the last value falls outside
        density(point)


def test_a_guard_spoils_a_read_past_the_end():
    with guarded():
        density, point = density_and_point()
        assert np.isfinite(density(point)[0])
        density.space.plan["stops"] += 8
        assert not np.isfinite(density(point)[0])
