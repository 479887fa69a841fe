"""The fixed path from a point to its log density: prepare, integrate, read out, score; and the same path back."""

import math

from numba import types

from patchsim_bayes.engines.compiled.cache import callback, helper
from patchsim_bayes.engines.compiled.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.records import block_at, plan_at, preparation_at, readout_at, terms_at
from patchsim_bayes.engines.compiled.runtime import add, copy, fill, run, run_back
from patchsim_bayes.engines.compiled.stepping import SOLVED, integrate, integrate_back, judged
from patchsim_bayes.engines.interface import Status

_IMPOSSIBLE_START, _IMPOSSIBLE_DATA = int(Status.IMPOSSIBLE_START), int(Status.IMPOSSIBLE_DATA)
_NO_GRADIENT = int(Status.NO_GRADIENT)


def _forward(address: int, point_address: int) -> int:
    """Leaves the log prior and log-likelihood in the plan, and returns a status."""
    plan = plan_at(address, 0)
    if not _prepare(plan, floats(point_address)):
        return _IMPOSSIBLE_START
    status = integrate(plan)
    if status != SOLVED:
        return status
    for index in range(plan.readout_count):
        _read_out(plan, readout_at(plan.readouts, index))
    plan.log_likelihood = 0.0
    for index in range(plan.terms_count):
        plan.log_likelihood += _score(terms_at(plan.terms, index))
    return SOLVED if abs(plan.log_likelihood) < math.inf else _IMPOSSIBLE_DATA


def _reverse(address: int, gradient_address: int) -> int:
    """The gradient of the log density at the point that `_forward` has just solved on a fixed grid."""
    plan, gradient = plan_at(address, 0), floats(gradient_address)
    for index in range(plan.preparation_count):
        preparation = preparation_at(plan.preparations, index)
        fill(floats(preparation.out_bar), block_at(preparation.block, 0).out_size, 0.0)
    fill(floats(plan.states_bar), (plan.intervals + 1) * plan.state_size, 0.0)
    fill(floats(plan.flows_bar), plan.intervals * plan.flow_size, 0.0)
    for index in range(plan.terms_count):
        _score_back(terms_at(plan.terms, index))
    for index in range(plan.readout_count):
        _read_out_back(plan, readout_at(plan.readouts, index))
    integrate_back(plan)
    _prepare_back(plan, gradient)
    finite = True
    for index in range(plan.point_size):
        finite &= abs(gradient[index]) < math.inf
    return SOLVED if finite else _NO_GRADIENT


@helper
def _prepare(plan: Record, point: Pointer) -> bool:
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
def _prepare_back(plan: Record, gradient: Pointer) -> None:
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


@helper
def _read_out(plan: Record, readout: Record) -> None:
    block, n, sources = block_at(readout.block, 0), plan.size, integers(readout.sources)
    for report in range(readout.reports):
        window, frame = at(integers(readout.windows), 3 * report), at(floats(readout.frames), report * block.frame_size)
        for row in range(readout.source_count):
            target, offset = at(frame, row * n), sources[row] * n
            if offset < plan.state_size:
                copy(target, at(floats(plan.states), window[2] * plan.state_size + offset), n)
                continue
            # Summed from the intervals: a difference of running totals would lose a late, small flow.
            fill(target, n, 0.0)
            for interval in range(window[0], window[1]):
                add(target, at(floats(plan.flows), interval * plan.flow_size + offset - plan.state_size), n)
        t = floats(readout.times)[report]
        run(block, t, t, frame, at(floats(readout.outputs), report * block.out_size))


@helper
def _read_out_back(plan: Record, readout: Record) -> None:
    block, n, sources = block_at(readout.block, 0), plan.size, integers(readout.sources)
    frame_bar = floats(readout.frame_bar)
    for report in range(readout.reports):
        window, frame = at(integers(readout.windows), 3 * report), at(floats(readout.frames), report * block.frame_size)
        t, outputs_bar = floats(readout.times)[report], at(floats(readout.outputs_bar), report * block.out_size)
        run_back(block, t, t, frame, outputs_bar, frame_bar)
        fill(outputs_bar, block.out_size, 0.0)
        for row in range(readout.source_count):
            bar, offset = at(frame_bar, row * n), sources[row] * n
            if offset < plan.state_size:
                add(at(floats(plan.states_bar), window[2] * plan.state_size + offset), bar, n)
                continue
            for interval in range(window[0], window[1]):
                add(at(floats(plan.flows_bar), interval * plan.flow_size + offset - plan.state_size), bar, n)


@helper
def _score(terms: Record) -> float:
    block, frame, out, positions = (
        block_at(terms.block, 0),
        floats(terms.frame),
        floats(terms.out),
        integers(terms.positions),
    )
    for row in range(terms.gathered):
        outputs, target = at(floats(terms.outputs), row * terms.stride), at(frame, row * block.size)
        for j in range(block.size):
            target[j] = outputs[positions[j]]
    run(block, 0.0, 0.0, frame, out)
    total = 0.0
    for j in range(block.size):
        total += out[j]
    return total


@helper
def _score_back(terms: Record) -> None:
    count, positions = block_at(terms.block, 0).size, integers(terms.positions)
    for row in range(terms.gathered):
        outputs_bar, partials = (
            at(floats(terms.outputs_bar), row * terms.stride),
            at(floats(terms.out), (row + 1) * count),
        )
        for j in range(count):
            outputs_bar[positions[j]] += partials[j]


forward, reverse = (callback(each, types.intp(types.intp, types.intp)) for each in (_forward, _reverse))
