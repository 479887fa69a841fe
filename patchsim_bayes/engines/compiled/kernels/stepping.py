"""From stop to stop, by the model's solver and through its events; and back again for the gradient."""

import math

from patchsim_bayes.engines.compiled.kernels import runge_kutta
from patchsim_bayes.engines.compiled.kernels.jumps import apply_events, apply_events_back
from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import add, copy, fill, run_back, run_taped
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import block_at
from patchsim_bayes.engines.interface import Status

SOLVED, NEGATIVE, UNSOLVED = int(Status.SOLVED), int(Status.NEGATIVE), int(Status.UNSOLVED)


@helper
def status_of(plan: Record, state: Pointer) -> int:
    finite, positive = True, True
    for j in range(plan.state_size):
        finite &= abs(state[j]) < math.inf
    for j in range(plan.people_size):
        positive &= state[j] >= plan.negative
    if not finite:
        return UNSOLVED
    return SOLVED if positive else NEGATIVE


@helper
def integrate(plan: Record) -> int:
    """From the state at the first stop, fills in the states and flows. A tolerance of 0 means the fixed grid."""
    stops, steps, count = floats(plan.stops), integers(plan.steps), plan.state_size
    frames, tape = floats(plan.frames), floats(plan.tape)
    h, budget = math.inf, plan.most_steps  # error control carries both from one interval to the next
    copy(frames, floats(plan.states), count)
    for interval in range(plan.intervals + 1):
        status = _arrive(plan, interval, frames)
        if status != SOLVED or interval == plan.intervals:
            return status
        start, end = stops[interval], stops[interval + 1]
        flowed = at(floats(plan.flows), interval * plan.flow_size)
        fill(flowed, plan.flow_size, 0.0)
        if plan.stepwise:
            copy(at(frames, count), at(floats(plan.noise), interval * plan.noise_size), plan.noise_size)
            run_taped(block_at(plan.change, 0), start, start, frames, floats(plan.slopes), tape)
            tape = at(tape, plan.tape_stride)
            copy(frames, floats(plan.slopes), count)
            copy(flowed, at(floats(plan.slopes), count), plan.flow_size)
        elif plan.tolerance > 0:
            h, budget, steps[interval] = runge_kutta.controlled(plan, start, end, h, budget, flowed)
            if budget < 0:
                break
        else:
            h = (end - start) / steps[interval]
            held = 0.5 * (start + end)
            for step in range(steps[interval]):
                runge_kutta.step(plan, start + step * h, h, held, tape, frames, flowed)
                tape = at(tape, 4 * plan.tape_stride)
    return UNSOLVED


@helper
def _arrive(plan: Record, stop: int, state: Pointer) -> int:
    """Applies the stop's events to the state, and keeps it."""
    status = status_of(plan, state)
    if status == SOLVED and integers(plan.jump_of)[stop] >= 0:
        apply_events(plan, stop, state)
        status = status_of(plan, state)
    if plan.keeps_states:
        copy(at(floats(plan.states), stop * plan.state_size), state, plan.state_size)
    return status


@helper
def integrate_back(plan: Record) -> None:
    """Carries the adjoints of all states and flows back, into that of the first state."""
    stops, steps, count = floats(plan.stops), integers(plan.steps), plan.state_size
    bar, tape = floats(plan.spare), floats(plan.tape)
    stride = plan.tape_stride * (1 if plan.stepwise else 4)  # of one step
    for interval in range(plan.intervals):
        tape = at(tape, steps[interval] * stride)
    fill(bar, count, 0.0)
    for interval in range(plan.intervals - 1, -1, -1):
        _arrive_back(plan, interval + 1, bar)
        start, end = stops[interval], stops[interval + 1]
        h = (end - start) / steps[interval]
        flowed_bar = at(floats(plan.flows_bar), interval * plan.flow_size)
        for step in range(steps[interval] - 1, -1, -1):
            tape = at(tape, -stride)
            if plan.stepwise:
                copy(at(bar, count), flowed_bar, plan.flow_size)
                run_back(block_at(plan.change, 0), start, start, tape, bar, floats(plan.stage_bars))
                copy(bar, floats(plan.stage_bars), count)
                noise_bar = at(floats(plan.noise_bar), interval * plan.noise_size)
                add(noise_bar, at(floats(plan.stage_bars), count), plan.noise_size)
            else:
                runge_kutta.step_back(plan, start + step * h, h, 0.5 * (start + end), tape, bar, flowed_bar)
    _arrive_back(plan, 0, bar)
    copy(floats(plan.states_bar), bar, count)


@helper
def _arrive_back(plan: Record, stop: int, bar: Pointer) -> None:
    if plan.keeps_states:
        add(bar, at(floats(plan.states_bar), stop * plan.state_size), plan.state_size)
    if integers(plan.jump_of)[stop] >= 0:
        apply_events_back(plan, stop, bar)
