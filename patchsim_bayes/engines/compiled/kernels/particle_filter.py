"""The fixed loops of the stochastic solvers: one replicate, and the particle filter.

A particle is rows of strata: the state, the running totals of the flows, then a slot for each report that is open.
"""

import math

from numba import types

from patchsim_bayes.engines.compiled.kernels import gillespie
from patchsim_bayes.engines.compiled.kernels.jumps import jump
from patchsim_bayes.engines.compiled.kernels.measurement import finish_report, score
from patchsim_bayes.engines.compiled.kernels.preparation import prepare
from patchsim_bayes.engines.compiled.kernels.random_draws import start_stream, uniform
from patchsim_bayes.engines.compiled.kernels.stepping import SOLVED, status_of
from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.calls import add, add_weighted, copy, fill, run
from patchsim_bayes.engines.compiled.runtime.pointers import (
    Pointer,
    Record,
    at,
    call,
    call_for_status,
    floats,
    integers,
)
from patchsim_bayes.engines.compiled.runtime.records import (
    block_at,
    measurement_at,
    plan_at,
    record_type,
    records_of,
    terms_at,
)

# `orders` is (order, 5), and `order_starts` gives each stop's first. `history_of` gives a stop's place in `history`.
FILTER = record_type(
    "plan seed particles width buffers stages stage_ends orders order_starts blocks block_of"
    " log_weights ancestors ancestor_stride history history_of invalid increments ess"
)
filter_at = records_of(FILTER)

# An order is its kind, a stream and the first row of a slot; then for ADD and SUBTRACT a source row and a lag, and for
# SCORE a report. To score a slot empties it.
ADD, SUBTRACT, SCORE = range(3)


@helper
def _in_place(plan: Record, block: Record, t: float, state: Pointer) -> None:
    frame = floats(plan.frames)
    copy(frame, state, plan.state_size)
    run(block, t, t, frame, state)


@helper
def _arrive(plan: Record, stop: int, state: Pointer) -> None:
    if integers(plan.jump_of)[stop] >= 0:
        jump(plan, stop, state)


@helper
def _advance(plan: Record, stop: int, particle: Pointer) -> None:
    """From this stop to the next."""
    t, frame, out = floats(plan.stops)[stop], floats(plan.frames), floats(plan.slopes)
    copy(frame, particle, plan.state_size)
    if plan.hold:
        gillespie.step(plan, t, frame, out)
    else:
        run(block_at(plan.change, 0), t, t, frame, out)
    copy(particle, out, plan.state_size)
    add(at(particle, plan.state_size), at(out, plan.state_size), plan.flow_size)
    if plan.settle:
        _in_place(plan, block_at(plan.settle, 0), t, particle)
    _arrive(plan, stop + 1, particle)


@helper
def _begin(own: Record, plan: Record, first_stop: int, particle: Pointer) -> None:
    """From the workspace's first state, rounded to whole people."""
    fill(particle, own.width, 0.0)
    copy(particle, floats(plan.states), plan.state_size)
    _in_place(plan, block_at(plan.start, 0), 0.0, particle)
    if first_stop < 0:
        _arrive(plan, 0, particle)


@helper
def _follow_orders(own: Record, plan: Record, stop: int, particle: Pointer, index: int, is_first: bool) -> None:
    n, kept = plan.size, plan.state_size + plan.flow_size
    place = integers(own.history_of)[stop]
    if place >= 0:
        copy(at(floats(own.history), (place * own.particles + index) * kept), particle, kept)
    for number in range(integers(own.order_starts)[stop], integers(own.order_starts)[stop + 1]):
        order = at(integers(own.orders), 5 * number)
        measurement, slot = measurement_at(plan.measurements, order[1]), at(particle, order[2] * n)
        if order[0] == SCORE:
            _score(own, plan, order[1], order[3], slot, index, is_first)
            fill(slot, measurement.source_count * n, 0.0)
        else:
            share = at(floats(measurement.shares), order[4] * measurement.shares_width)
            sign = 1.0 if order[0] == ADD else -1.0
            add_weighted(slot, at(particle, order[3] * n), n, share, measurement.shares_width, sign)


@helper
def _score(own: Record, plan: Record, stream: int, report: int, slot: Pointer, index: int, is_first: bool) -> None:
    measurement = measurement_at(plan.measurements, stream)
    copy(floats(measurement.frames), slot, measurement.source_count * plan.size)
    finish_report(plan, measurement, report, floats(measurement.frames), floats(measurement.outputs))
    for number in range(measurement.first_terms, measurement.last_terms):
        terms = terms_at(plan.terms, number)
        first, last = integers(terms.starts)[report], integers(terms.starts)[report + 1]
        if is_first or not terms.is_constant:
            score(terms, first, last)
        for j in range(first, last):
            place = integers(own.block_of)[integers(terms.positions)[j] % plan.size] * own.particles + index
            floats(own.log_weights)[place] += floats(terms.out)[j]


def _propagate(address: int, stage: int, first: int, last: int, first_stop: int) -> None:
    """Carries some particles to the end of a stage, and weighs them. A first stop of -1 is before any event."""
    own = filter_at(address, 0)
    plan, size = plan_at(own.plan, 0), own.particles * own.width
    old, new = at(floats(own.buffers), (1 - stage % 2) * size), at(floats(own.buffers), stage % 2 * size)
    ancestors, n = at(integers(own.ancestors), (stage - 1) * own.ancestor_stride), plan.size
    start = integers(own.stage_ends)[stage - 1] if stage else max(first_stop, 0)
    for index in range(first, last):
        start_stream(plan.random, own.seed, stage, index)
        particle = at(new, index * own.width)
        for block in range(own.blocks):
            floats(own.log_weights)[block * own.particles + index] = 0.0
        if stage == 0:
            _begin(own, plan, first_stop, particle)
            _follow_orders(own, plan, start, particle, index, index == first)
        elif own.blocks == 1:
            copy(particle, at(old, ancestors[index] * own.width), own.width)
        else:
            for i in range(n):
                parent = at(old, ancestors[integers(own.block_of)[i] * own.particles + index] * own.width)
                for j in range(i, own.width, n):
                    particle[j] = parent[j]
        for stop in range(start, integers(own.stage_ends)[stage]):
            _advance(plan, stop, particle)
            _follow_orders(own, plan, stop + 1, particle, index, index == first)
        if status_of(plan, particle) != SOLVED:
            own.invalid += 1
            for block in range(own.blocks):
                floats(own.log_weights)[block * own.particles + index] = -math.inf


def _resample(address: int, stage: int) -> int:
    """Systematically, in each block. Returns 1 if some block has no particle with any weight."""
    own = filter_at(address, 0)
    count, random = own.particles, plan_at(own.plan, 0).random
    floats(own.increments)[stage], floats(own.ess)[stage] = 0.0, count
    for block in range(own.blocks):
        weights, highest = at(floats(own.log_weights), block * count), -math.inf
        for index in range(count):
            highest = weights[index] if highest < weights[index] < math.inf else highest
        if highest == -math.inf:
            floats(own.increments)[stage], floats(own.ess)[stage] = -math.inf, 0.0
            return 1
        total, squares, final = 0.0, 0.0, 0
        for index in range(count):
            weight = math.exp(weights[index] - highest) if weights[index] <= highest else 0.0
            total, squares, final = total + weight, squares + weight * weight, index if weight > 0 else final
            weights[index] = total
        floats(own.increments)[stage] += highest + math.log(total / count)
        floats(own.ess)[stage] = min(floats(own.ess)[stage], total * total / squares)
        start_stream(random, own.seed, stage, -1 - block)
        ancestors, parent = at(integers(own.ancestors), stage * own.ancestor_stride + block * count), 0
        offset, spacing = uniform(random), total / count
        for index in range(count):
            while parent < final and weights[parent] < (index + offset) * spacing:
                parent += 1
            ancestors[index] = parent
    return 0


def _begin_run(address: int, point_address: int) -> int:
    """Returns 1 if the point is impossible."""
    return 0 if prepare(plan_at(address, 0), floats(point_address)) else 1


begin_run = callback(_begin_run, types.intp(types.intp, types.intp))
propagate = callback(_propagate, types.void(*[types.intp] * 5))
resample = callback(_resample, types.intp(types.intp, types.intp))


def _run_filter(address: int, propagate_address: int, resample_address: int) -> int:
    own = filter_at(address, 0)
    for stage in range(own.stages):
        call(propagate_address, (address, stage, 0, own.particles, -1))
        if call_for_status(resample_address, (address, stage)):
            return stage + 1
    return own.stages


run_filter = callback(_run_filter, types.intp(*[types.intp] * 3))
