"""Kutta's 3/8 rule, which is what torchdiffeq calls rk4: on a fixed grid, under error control, and in reverse."""

import math

from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import add, copy, fill, run_back, run_taped
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats
from patchsim_bayes.engines.compiled.runtime.records import block_at

_SPLIT = 0.4817  # not quite a half, or a periodic rate could look the same to both estimates
_SHORTEST_STEP = 1e-13  # as a share of the time, below which a step cannot be told from none


@helper
def step(plan: Record, t: float, h: float, held: float, tape: Pointer, after: Pointer, flowed: Pointer) -> None:
    """Steps from the state in the plan's first frame, with its second for stages, and adds the flows to `flowed`."""
    change, count = block_at(plan.change, 0), plan.state_size
    y1 = floats(plan.frames)
    y = at(y1, plan.stride)
    k1 = floats(plan.slopes)
    k2, k3, k4 = at(k1, plan.stride), at(k1, 2 * plan.stride), at(k1, 3 * plan.stride)
    third, eighth = h / 3, h / 8
    run_taped(change, t, held, y1, k1, tape)
    for j in range(count):
        y[j] = y1[j] + third * k1[j]
    run_taped(change, t + third, held, y, k2, at(tape, plan.tape_stride))
    for j in range(count):
        y[j] = y1[j] + (h * k2[j] - third * k1[j])
    run_taped(change, t + 2 * third, held, y, k3, at(tape, 2 * plan.tape_stride))
    for j in range(count):
        y[j] = y1[j] + h * (k1[j] - k2[j] + k3[j])
    run_taped(change, t + h, held, y, k4, at(tape, 3 * plan.tape_stride))
    for j in range(count, change.out_size):
        flowed[j - count] += eighth * (k1[j] + 3 * (k2[j] + k3[j]) + k4[j])
    for j in range(count):
        after[j] = y1[j] + eighth * (k1[j] + 3 * (k2[j] + k3[j]) + k4[j])


@helper
def step_back(plan: Record, t: float, h: float, held: float, tape: Pointer, bar: Pointer, flowed_bar: Pointer) -> None:
    """Turns `bar`, the adjoint of the state after a step, into that of the state before it."""
    change, count = block_at(plan.change, 0), plan.state_size
    k_bar = floats(plan.slopes)  # the adjoint of one stage's slope, and after it that of its flows
    k_flow_bar = at(k_bar, count)
    b1 = floats(plan.stage_bars)  # the adjoints of the four stages' states
    b2, b3, b4 = at(b1, plan.stride), at(b1, 2 * plan.stride), at(b1, 3 * plan.stride)
    third, outer, inner = h / 3, h / 8, 3 * h / 8
    _scale(k_bar, bar, count, outer)
    _scale(k_flow_bar, flowed_bar, plan.flow_size, outer)
    run_back(change, t + h, held, at(tape, 3 * plan.tape_stride), k_bar, b4)
    for j in range(count):
        k_bar[j] = inner * bar[j] + h * b4[j]
    _scale(k_flow_bar, flowed_bar, plan.flow_size, inner)
    run_back(change, t + 2 * third, held, at(tape, 2 * plan.tape_stride), k_bar, b3)
    for j in range(count):
        k_bar[j] = inner * bar[j] + h * (b3[j] - b4[j])
    run_back(change, t + third, held, at(tape, plan.tape_stride), k_bar, b2)
    for j in range(count):
        k_bar[j] = outer * bar[j] + h * b4[j] + third * (b2[j] - b3[j])
    _scale(k_flow_bar, flowed_bar, plan.flow_size, outer)
    run_back(change, t, held, tape, k_bar, b1)
    for j in range(count):
        bar[j] += (b1[j] + b2[j]) + (b3[j] + b4[j])


@helper
def _scale(target: Pointer, source: Pointer, count: int, factor: float) -> None:
    for j in range(count):
        target[j] = factor * source[j]


@helper
def controlled(plan: Record, start: float, end: float, h: float, budget: float, flowed: Pointer) -> tuple:
    """Crosses an interval by step doubling. Gives the next step, the budget left, and the equal steps it would need."""
    count, held = plan.state_size, 0.5 * (start + end)
    y, tape = floats(plan.frames), floats(plan.tape)
    before = floats(plan.spare)
    coarse, trial_flows = at(before, count), at(before, 2 * count)
    t = start
    shortest = plan.longest_step
    budget_before = budget
    while t < end and budget >= 0:
        budget -= 1
        remaining = math.ceil((end - t) / min(h, end - t, plan.longest_step) - 1e-9)
        h = (end - t) / remaining
        copy(before, y, count)
        step(plan, t, h, held, tape, coarse, trial_flows)
        fill(trial_flows, plan.flow_size, 0.0)
        step(plan, t, _SPLIT * h, held, tape, y, trial_flows)
        step(plan, t + _SPLIT * h, (1 - _SPLIT) * h, held, tape, y, trial_flows)
        error = 1e-4
        for j in range(count):
            allowed = plan.tolerance * (min(abs(y[j]), abs(coarse[j])) + floats(plan.floors)[j])
            ratio = abs(y[j] - coarse[j]) / allowed
            error = max(error, ratio) if ratio < math.inf else math.inf
        just_enough = h * error**-0.2
        is_shortest = h <= _SHORTEST_STEP * max(t, 1e-9)
        if error <= 1 or (is_shortest and error < math.inf):  # the second is a jump in a rate, which no step resolves
            add(flowed, trial_flows, plan.flow_size)
            t = end if remaining == 1 else t + h
            shortest = min(shortest, max(just_enough, h))
        elif is_shortest:
            budget = -1.0
        else:
            copy(y, before, count)
        h = max(0.9 * just_enough, 0.2 * h, 0.5 * _SHORTEST_STEP * max(t, 1e-9))
    # One tiny step across a jump does not call for a whole interval of them.
    equal_steps = min((end - start) / shortest - 1e-9, 20 * (budget_before - budget))
    return h, budget, max(math.ceil(equal_steps), 1)
