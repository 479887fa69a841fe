"""Rows of events between strata, one after another: in proportion, with the adjoint of that, or at random.

Each function takes the plan's address, the jump's index, and the stop's place among those with events.
"""

import math

import numpy as np

from patchsim_bayes.engines.compiled.random.quantiles import binomial, hypergeometric
from patchsim_bayes.engines.compiled.random.streams import next_draw, start_stream, uniform
from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.pointers import Record, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import jump_at, plan_at
from patchsim_bayes.model.equations.jumps import SLACK


@helper
def _cell(plan: Record, own: Record, member: int, end: int, stratum: int, lane: int = 0) -> int:
    """Where a member's people come from (end 0) or go to (end 1), or -1 for outside."""
    compartment = integers(own.members)[2 * member + end]
    return -1 if compartment < 0 or stratum < 0 else compartment * plan.size + stratum * plan.lanes + lane


@helper
def _asked(plan: Record, own: Record, row: int, lane: int = 0) -> tuple:
    """The people that a row may take, and its count or proportion. A negative one spoils the state."""
    out, origin, held = floats(own.out), integers(own.origins)[row], 0.0
    for member in range(own.member_count):
        source = _cell(plan, own, member, 0, origin, lane)
        held += math.inf if source < 0 else out[source]
    size = floats(own.sizes)[row] * out[plan.state_size + origin * plan.lanes + lane]
    if not size >= 0:
        out[origin * plan.lanes + lane] = math.nan
    return held, size


@helper
def _share(own: Record, row: int, held: float, size: float) -> float:
    if integers(own.proportional)[row]:
        return min(size, 1.0)
    return 0.0 if size == 0 else size / held if size < held else 1.0


@helper
def _move(plan: Record, own: Record, row: int, member: int, people: float, lane: int = 0) -> None:
    source = _cell(plan, own, member, 0, integers(own.origins)[row], lane)
    target = _cell(plan, own, member, 1, integers(own.ends)[row], lane)
    if source >= 0:
        floats(own.out)[source] -= people
    if target >= 0:
        floats(own.out)[target] += people


def in_proportion(address: int, index: int, place: int) -> None:
    plan = plan_at(address, 0)
    own = jump_at(plan.jumps, index)
    first, tape = integers(own.starts)[place], floats(own.tape)
    for row in range(first, integers(own.starts)[place + 1]):
        held, size = _asked(plan, own, row)
        plan.shortfalls += size > (1 if integers(own.proportional)[row] else max(held, 0.0)) + SLACK
        share, kept = _share(own, row, held, size), (row - first) * own.member_count
        for member in range(own.member_count):
            source = _cell(plan, own, member, 0, integers(own.origins)[row])
            tape[kept + member] = math.inf if source < 0 else floats(own.out)[source]
        for member in range(own.member_count):
            _move(plan, own, row, member, size if held == math.inf else share * tape[kept + member])


def in_proportion_back(address: int, index: int, place: int) -> None:
    plan = plan_at(address, 0)
    own = jump_at(plan.jumps, index)
    first, tape, bar = integers(own.starts)[place], floats(own.tape), floats(own.out_bar)
    for row in range(integers(own.starts)[place + 1] - 1, first - 1, -1):
        origin, end, kept = integers(own.origins)[row], integers(own.ends)[row], (row - first) * own.member_count
        factor, held, share_bar = plan.state_size + origin, 0.0, 0.0
        for member in range(own.member_count):
            held += tape[kept + member]
        if held == math.inf:
            bar[factor] += floats(own.sizes)[row] * bar[_cell(plan, own, 0, 1, end)]
            continue
        size = floats(own.sizes)[row] * floats(own.out)[factor]
        share = _share(own, row, held, size)
        for member in range(own.member_count):  # no member's target is another's source
            source, target = _cell(plan, own, member, 0, origin), _cell(plan, own, member, 1, end)
            moved_bar = (0.0 if target < 0 else bar[target]) - bar[source]
            share_bar += moved_bar * tape[kept + member]
            bar[source] += share * moved_bar
        if integers(own.proportional)[row]:
            bar[factor] += share_bar * floats(own.sizes)[row] if size < 1 else 0.0
        elif size < held:
            bar[factor] += share_bar * floats(own.sizes)[row] / held
            for member in range(own.member_count):
                bar[_cell(plan, own, member, 0, origin)] -= share_bar * share / held


def at_random(address: int, index: int, place: int) -> None:
    plan = plan_at(address, 0)
    own = jump_at(plan.jumps, index)
    for row in range(integers(own.starts)[place], integers(own.starts)[place + 1]):
        draw = next_draw(plan.random)
        for lane in range(plan.live):
            start_stream(plan.random, draw, lane)
            _row_at_random(plan, own, row, lane)


@helper
def _row_at_random(plan: Record, own: Record, row: int, lane: int) -> None:
    (held, size), u = _asked(plan, own, row, lane), uniform(plan.random)
    if not integers(own.proportional)[row]:
        wanted = np.floor(size + u)
    elif own.binomial and size <= 1:
        wanted = binomial(u, held, size / (1 - size))
    else:
        wanted = np.floor(size * held + u)
    plan.shortfalls += wanted > held
    wanted = min(wanted, held)
    for member in range(own.member_count if wanted > 0 else 0):
        source = _cell(plan, own, member, 0, integers(own.origins)[row], lane)
        here = wanted if source < 0 else floats(own.out)[source]
        taken = wanted if source < 0 else hypergeometric(uniform(plan.random), here, held - here, wanted)
        _move(plan, own, row, member, taken, lane)
        held, wanted = held - here, wanted - taken
