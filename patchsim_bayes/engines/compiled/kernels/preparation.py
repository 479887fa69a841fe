"""From a point to what holds still during a solve, the initial state and the log prior; and back."""

import math

from patchsim_bayes.engines.compiled.kernels.stepping import SOLVED, status_of
from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import copy, fill, run, run_back
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import block_at, preparation_at


@helper
def prepare(plan: Record, point: Pointer) -> bool:
    """Returns whether the point is possible."""
    plan.log_prior = plan.shortfalls = 0.0
    for index in range(plan.preparation_count):
        preparation = preparation_at(plan.preparations, index)
        inputs, positions = floats(preparation.inputs), integers(preparation.positions)
        for j in range(preparation.count):
            inputs[j] = point[positions[j]]
        run(block_at(preparation.block, 0), 0.0, 0.0, inputs, floats(preparation.out))
        if preparation.levels:
            _add_up_steps(plan, preparation)
        for j in range(preparation.packed_count):
            floats(preparation.packed)[j] = floats(preparation.out)[integers(preparation.packed_edges)[j]]
    initial = at(floats(plan.fixed), plan.initial_row * plan.size)
    copy(floats(plan.states), initial, plan.state_size)
    for j in range(plan.size):
        plan.log_prior += initial[plan.state_size + j]
    plan.log_prior = plan.log_prior / plan.lanes + plan.log_normaliser
    # Correlated priors add to the density of their marginals.
    count, places = plan.correlated_count, integers(plan.correlated)
    for row in range(count):
        pull = 0.0
        for j in range(count):
            pull += floats(plan.excess_precision)[row * count + j] * point[places[j]]
        floats(plan.pull)[row] = pull
        plan.log_prior -= 0.5 * pull * point[places[row]]
    return abs(plan.log_prior) < math.inf and status_of(plan, initial) == SOLVED


@helper
def prepare_back(plan: Record, gradient: Pointer) -> None:
    initial_bar = at(floats(plan.fixed_bar), plan.initial_row * plan.size)
    copy(initial_bar, floats(plan.states_bar), plan.state_size)
    fill(at(initial_bar, plan.state_size), plan.size, 1.0)
    fill(gradient, plan.point_size, 0.0)
    for j in range(plan.correlated_count):
        gradient[integers(plan.correlated)[j]] = -floats(plan.pull)[j]
    for index in range(plan.preparation_count - 1, -1, -1):
        preparation = preparation_at(plan.preparations, index)
        inputs_bar, positions = floats(preparation.inputs_bar), integers(preparation.positions)
        block = block_at(preparation.block, 0)
        if preparation.levels:
            _add_up_steps_back(plan, preparation)
        run_back(block, 0.0, 0.0, floats(preparation.inputs), floats(preparation.out_bar), inputs_bar)
        for j in range(preparation.count):
            gradient[positions[j]] += inputs_bar[j]


@helper
def _add_up_steps(plan: Record, walk: Record) -> None:
    count, out, levels = block_at(walk.block, 0).size, floats(walk.out), floats(walk.levels)
    for j in range(count):
        levels[j + plan.size] = out[count + j] * levels[j] + out[j]
        plan.log_prior += out[2 * count + j]


@helper
def _add_up_steps_back(plan: Record, walk: Record) -> None:
    """Leaves the levels' adjoint at 0, for the next gradient."""
    count, out_bar, bar = block_at(walk.block, 0).size, floats(walk.out_bar), floats(walk.levels_bar)
    for j in range(count - 1, -1, -1):
        level_bar = bar[j + plan.size]
        out_bar[j] = level_bar  # the step
        out_bar[count + j] = level_bar * floats(walk.levels)[j]  # the persistence
        out_bar[2 * count + j] = 1.0  # the log prior
        bar[j] += level_bar * floats(walk.out)[count + j]
    fill(bar, count + plan.size, 0.0)
