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

_FROM, _TO = 0, 1


@helper
def _cell(plan: Record, jump: Record, member: int, end: int, stratum: int, lane: int = 0) -> int:
    """Where a member's people come from or go to, or -1 for outside."""
    compartment = integers(jump.members)[2 * member + end]
    return -1 if compartment < 0 or stratum < 0 else compartment * plan.size + stratum * plan.lanes + lane


@helper
def _asked(plan: Record, jump: Record, row: int, lane: int = 0) -> tuple:
    """The people that a row may take, and its count or proportion. A negative one spoils the state."""
    out, origin = floats(jump.out), integers(jump.origins)[row]
    held = 0.0
    for member in range(jump.member_count):
        source = _cell(plan, jump, member, _FROM, origin, lane)
        held += math.inf if source < 0 else out[source]
    size = floats(jump.sizes)[row] * out[plan.state_size + origin * plan.lanes + lane]
    if not size >= 0:
        out[origin * plan.lanes + lane] = math.nan
    return held, size


@helper
def _share(jump: Record, row: int, held: float, size: float) -> float:
    if integers(jump.proportional)[row]:
        return min(size, 1.0)
    if size == 0:
        return 0.0
    return size / held if size < held else 1.0


@helper
def _move(plan: Record, jump: Record, row: int, member: int, people: float, lane: int = 0) -> None:
    source = _cell(plan, jump, member, _FROM, integers(jump.origins)[row], lane)
    target = _cell(plan, jump, member, _TO, integers(jump.ends)[row], lane)
    if source >= 0:
        floats(jump.out)[source] -= people
    if target >= 0:
        floats(jump.out)[target] += people


def in_proportion(address: int, index: int, place: int) -> None:
    plan = plan_at(address, 0)
    jump = jump_at(plan.jumps, index)
    first, tape = integers(jump.starts)[place], floats(jump.tape)
    for row in range(first, integers(jump.starts)[place + 1]):
        held, size = _asked(plan, jump, row)
        most = 1.0 if integers(jump.proportional)[row] else max(held, 0.0)
        plan.shortfalls += size > most + SLACK
        share = _share(jump, row, held, size)
        kept = (row - first) * jump.member_count
        for member in range(jump.member_count):
            source = _cell(plan, jump, member, _FROM, integers(jump.origins)[row])
            tape[kept + member] = math.inf if source < 0 else floats(jump.out)[source]
        for member in range(jump.member_count):
            _move(plan, jump, row, member, size if held == math.inf else share * tape[kept + member])


def in_proportion_back(address: int, index: int, place: int) -> None:
    plan = plan_at(address, 0)
    jump = jump_at(plan.jumps, index)
    first, tape, bar = integers(jump.starts)[place], floats(jump.tape), floats(jump.out_bar)
    for row in range(integers(jump.starts)[place + 1] - 1, first - 1, -1):
        origin, end = integers(jump.origins)[row], integers(jump.ends)[row]
        kept = (row - first) * jump.member_count
        factor = plan.state_size + origin
        held = 0.0
        for member in range(jump.member_count):
            held += tape[kept + member]
        if held == math.inf:
            bar[factor] += floats(jump.sizes)[row] * bar[_cell(plan, jump, 0, _TO, end)]
            continue
        size = floats(jump.sizes)[row] * floats(jump.out)[factor]
        share = _share(jump, row, held, size)
        share_bar = 0.0
        for member in range(jump.member_count):  # no member's target is another's source
            source, target = _cell(plan, jump, member, _FROM, origin), _cell(plan, jump, member, _TO, end)
            moved_bar = (0.0 if target < 0 else bar[target]) - bar[source]
            share_bar += moved_bar * tape[kept + member]
            bar[source] += share * moved_bar
        if integers(jump.proportional)[row]:
            bar[factor] += share_bar * floats(jump.sizes)[row] if size < 1 else 0.0
        elif size < held:
            bar[factor] += share_bar * floats(jump.sizes)[row] / held
            for member in range(jump.member_count):
                bar[_cell(plan, jump, member, _FROM, origin)] -= share_bar * share / held


def at_random(address: int, index: int, place: int) -> None:
    plan = plan_at(address, 0)
    jump = jump_at(plan.jumps, index)
    for row in range(integers(jump.starts)[place], integers(jump.starts)[place + 1]):
        draw = next_draw(plan.random)
        for lane in range(plan.live):
            start_stream(plan.random, draw, lane)
            _row_at_random(plan, jump, row, lane)


@helper
def _row_at_random(plan: Record, jump: Record, row: int, lane: int) -> None:
    held, size = _asked(plan, jump, row, lane)
    u = uniform(plan.random)
    if not integers(jump.proportional)[row]:
        wanted = np.floor(size + u)
    elif jump.binomial and size <= 1:
        wanted = binomial(u, held, size / (1 - size))
    else:
        wanted = np.floor(size * held + u)
    plan.shortfalls += wanted > held
    wanted = min(wanted, held)
    if not wanted > 0:
        return
    for member in range(jump.member_count):
        source = _cell(plan, jump, member, _FROM, integers(jump.origins)[row], lane)
        if source < 0:
            here = taken = wanted
        else:
            here = floats(jump.out)[source]
            taken = hypergeometric(uniform(plan.random), here, held - here, wanted)
        _move(plan, jump, row, member, taken, lane)
        held -= here
        wanted -= taken
