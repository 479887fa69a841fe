"""The fixed loops of the stochastic solvers: replicates, and the particle filter.

Particles travel in packs. A pack is rows of cells: the state, the running totals of the flows, and a slot for each
report that is open. If each particle has its own point, a row of lanes for each coordinate follows.
"""

import math

from numba import types

from patchsim_bayes.engines.compiled.kernels import gillespie
from patchsim_bayes.engines.compiled.kernels.jumps import apply_events
from patchsim_bayes.engines.compiled.kernels.measurement import finish_report, score_pack
from patchsim_bayes.engines.compiled.kernels.preparation import prepare
from patchsim_bayes.engines.compiled.kernels.resampling import inherit
from patchsim_bayes.engines.compiled.random.streams import start_stage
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
from patchsim_bayes.engines.compiled.runtime.records import block_at, filter_at, measurement_at, plan_at, terms_at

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
        apply_events(plan, stop, state)


@helper
def _advance(plan: Record, stop: int, pack: Pointer) -> None:
    """From this stop to the next."""
    t = floats(plan.stops)[stop]
    frame, out = floats(plan.frames), floats(plan.slopes)
    copy(frame, pack, plan.state_size)
    if plan.hold:
        gillespie.step(plan, t, frame, out)
    else:
        run(block_at(plan.change, 0), t, t, frame, out)
    copy(pack, out, plan.state_size)
    add(at(pack, plan.state_size), at(out, plan.state_size), plan.flow_size)
    if plan.settle:
        _in_place(plan, block_at(plan.settle, 0), t, pack)
    _arrive(plan, stop + 1, pack)


@helper
def _begin(filter_: Record, plan: Record, first_stop: int, pack: Pointer) -> None:
    """From the workspace's first state, rounded to whole people."""
    fill(pack, filter_.rows * plan.size, 0.0)
    copy(pack, floats(plan.states), plan.state_size)
    _in_place(plan, block_at(plan.start, 0), 0.0, pack)
    for j in range(plan.people_size):
        pack[j] = pack[j] if floats(plan.states)[j] >= plan.negative else math.nan
    if first_stop < 0:
        _arrive(plan, 0, pack)


@helper
def _perturb(filter_: Record, plan: Record, points: Pointer) -> None:
    """Adds a sparse matrix times normal draws."""
    lanes, noise, starts = plan.lanes, floats(filter_.noise), integers(filter_.step_starts)
    for row in range(filter_.coordinates):
        if starts[row] < starts[row + 1]:
            call(filter_.normal, (plan.random, lanes, at(noise, row * lanes)))
    for row in range(filter_.coordinates):
        for entry in range(starts[row], starts[row + 1]):
            source = at(noise, integers(filter_.step_columns)[entry] * lanes)
            add_weighted(at(points, row * lanes), source, lanes, at(floats(filter_.steps), entry), 1, 1.0)


@helper
def _follow_orders(filter_: Record, plan: Record, stop: int, pack: Pointer, first: int) -> None:
    """Keeps the pack's history at this stop, and builds and scores its reports."""
    n, lanes = plan.size, plan.lanes
    place = integers(filter_.history_of)[stop]
    if place >= 0:
        kept = (plan.state_size + plan.flow_size) // lanes
        for lane in range(plan.live):
            history = at(floats(filter_.history), (place * filter_.particles + first + lane) * kept)
            for j in range(kept):
                history[j] = pack[j * lanes + lane]
    for number in range(integers(filter_.order_starts)[stop], integers(filter_.order_starts)[stop + 1]):
        order = at(integers(filter_.orders), 5 * number)
        action = order[0]
        measurement = measurement_at(plan.measurements, order[1])
        slot = at(pack, order[2] * n)
        if action == SCORE:
            _score(filter_, plan, measurement, order[3], slot, first)
            fill(slot, measurement.source_count * n, 0.0)
        else:
            share = at(floats(measurement.shares), order[4] * measurement.shares_width)
            sign = 1.0 if action == ADD else -1.0
            add_weighted(slot, at(pack, order[3] * n), n, share, measurement.shares_width, sign)


@helper
def _score(filter_: Record, plan: Record, measurement: Record, report: int, slot: Pointer, first: int) -> None:
    lanes = plan.lanes
    copy(floats(measurement.frames), slot, measurement.source_count * plan.size)
    finish_report(plan, measurement, report, floats(measurement.frames), floats(measurement.outputs))
    for number in range(measurement.first_terms, measurement.last_terms):
        terms = terms_at(plan.terms, number)
        begin, end = integers(terms.starts)[report], integers(terms.starts)[report + 1]
        if not (terms.is_constant and terms.held == report + 1):
            score_pack(terms, begin, end, lanes)
            terms.held = report + 1
        for j in range(begin, end):
            block = integers(filter_.block_of)[integers(terms.positions)[j] % filter_.strata]
            weights = at(floats(filter_.log_weights), block * filter_.capacity + first)
            add(weights, at(floats(terms.out), (j - begin) * lanes), lanes)


@helper
def _drop_invalid(filter_: Record, plan: Record, pack: Pointer, first: int) -> None:
    """Takes all weight from a particle whose state is negative or not finite. That is rare, so all are tested first."""
    lanes = plan.lanes
    valid = True
    for j in range(plan.state_size):
        valid &= (abs(pack[j]) < math.inf) & ((j >= plan.people_size) | (pack[j] >= plan.negative))
    if valid:
        return
    for lane in range(plan.live):
        for j in range(lane, plan.state_size, lanes):
            if not abs(pack[j]) < math.inf or (j < plan.people_size and pack[j] < plan.negative):
                filter_.invalid += 1
                for block in range(filter_.blocks):
                    floats(filter_.log_weights)[block * filter_.capacity + first + lane] = -math.inf
                break


def _propagate(address: int, stage: int, first_pack: int, last_pack: int, first_stop: int) -> None:
    """Carries some packs to the end of a stage, and weighs them. A first stop of -1 is before any event."""
    filter_ = filter_at(address, 0)
    plan = plan_at(filter_.plan, 0)
    start = integers(filter_.stage_ends)[stage - 1] if stage else max(first_stop, 0)
    for number in range(first_pack, last_pack):
        pack = at(floats(filter_.buffers), (stage % 2 * filter_.packs + number) * filter_.width)
        first = number * plan.lanes
        plan.live = min(plan.lanes, filter_.particles - first)
        start_stage(plan.random, filter_.seed, stage, first, plan.lanes, filter_.strata)
        for block in range(filter_.blocks):
            fill(at(floats(filter_.log_weights), block * filter_.capacity + first), plan.lanes, 0.0)
        if stage:
            inherit(filter_, plan, stage, first, pack)
        if filter_.coordinates:
            points = at(pack, filter_.rows * plan.size)
            _perturb(filter_, plan, points)
            prepare(plan, points)
        if stage == 0:
            _begin(filter_, plan, first_stop, pack)
            _follow_orders(filter_, plan, start, pack, first)
        for stop in range(start, integers(filter_.stage_ends)[stage]):
            _advance(plan, stop, pack)
            _follow_orders(filter_, plan, stop + 1, pack, first)
        _drop_invalid(filter_, plan, pack, first)


def _begin_run(address: int, point_address: int) -> int:
    """Returns 1 if the point is impossible."""
    plan = plan_at(address, 0)
    for index in range(plan.terms_count):
        terms_at(plan.terms, index).held = 0
    return 0 if prepare(plan, floats(point_address)) else 1


def _run_stages(address: int, first: int, last: int, propagate_address: int, resample_address: int) -> int:
    """Returns the stage after the last that was reached."""
    filter_ = filter_at(address, 0)
    for stage in range(first, last):
        call(propagate_address, (address, stage, 0, filter_.packs, -1))
        if call_for_status(resample_address, (address, stage)):
            return stage + 1
    return last


begin_run = callback(_begin_run, types.intp(types.intp, types.intp))
propagate = callback(_propagate, types.void(*[types.intp] * 5))
run_stages = callback(_run_stages, types.intp(*[types.intp] * 5))
