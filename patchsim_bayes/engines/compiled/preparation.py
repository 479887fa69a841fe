"""From a point to what holds still during a solve, the initial state and the log prior; and back."""

import math

from patchsim_bayes.engines.compiled.cache import helper
from patchsim_bayes.engines.compiled.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.records import block_at, preparation_at
from patchsim_bayes.engines.compiled.runtime import copy, fill, run, run_back
from patchsim_bayes.engines.compiled.stepping import SOLVED, judged


@helper
def prepare(plan: Record, point: Pointer) -> bool:
    for index in range(plan.preparation_count):
        preparation = preparation_at(plan.preparations, index)
        inputs, positions = floats(preparation.inputs), integers(preparation.positions)
        for j in range(preparation.count):
            inputs[j] = point[positions[j]]
        run(block_at(preparation.block, 0), 0.0, 0.0, inputs, floats(preparation.out))
    initial = at(floats(plan.fixed), plan.initial_row * plan.size)
    copy(floats(plan.states), initial, plan.state_size)
    plan.log_prior = 0.0
    for j in range(plan.size):
        plan.log_prior += initial[plan.state_size + j]
    return abs(plan.log_prior) < math.inf and judged(plan, initial) == SOLVED


@helper
def prepare_back(plan: Record, gradient: Pointer) -> None:
    initial_bar = at(floats(plan.fixed_bar), plan.initial_row * plan.size)
    copy(initial_bar, floats(plan.states_bar), plan.state_size)
    fill(at(initial_bar, plan.state_size), plan.size, 1.0)
    fill(gradient, plan.point_size, 0.0)
    for index in range(plan.preparation_count - 1, -1, -1):
        preparation = preparation_at(plan.preparations, index)
        inputs_bar, positions = floats(preparation.inputs_bar), integers(preparation.positions)
        block = block_at(preparation.block, 0)
        run_back(block, 0.0, 0.0, floats(preparation.inputs), floats(preparation.out_bar), inputs_bar)
        for j in range(preparation.count):
            gradient[positions[j]] += inputs_bar[j]
