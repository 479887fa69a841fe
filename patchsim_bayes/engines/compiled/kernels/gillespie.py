"""Exact events within one step, stratum by stratum, by Gillespie's direct method."""

import math

from patchsim_bayes.engines.compiled.random.streams import next_draw, start_stream, uniform
from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import copy, fill, run, run_on
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import block_at

MOST_EVENTS = 100_000_000  # in one stratum and step


@helper
def step(plan: Record, t: float, before: Pointer, out: Pointer) -> None:
    """Sets `out` to the next state and then the flows, with NaN in a stratum whose rates are not valid."""
    propensities, n = block_at(plan.propensities, 0), plan.size
    frame = floats(plan.stage_bars)  # the state, what is held, and then the counts of each move
    copy(frame, before, plan.state_size)
    run(block_at(plan.hold, 0), t, t, before, at(frame, plan.state_size))
    counts = at(frame, propensities.frame_size)
    fill(counts, plan.move_count * n, 0.0)
    rates, moves = floats(plan.rates), integers(plan.moves)
    draw = next_draw(plan.random)
    for i in range(n):
        remaining = plan.time_step
        start_stream(plan.random, draw, i)
        for event in range(MOST_EVENTS + 1):
            run_on(propensities, i, i + 1, t, t, frame, rates)
            total = 0.0
            for move in range(plan.move_count):
                source, rate = moves[2 * move], rates[move * n + i]
                is_empty = source >= 0 and frame[source * n + i] < 1
                if not is_empty:
                    total += rate if rate >= 0 else math.nan
                rates[move * n + i] = total
            if not total < math.inf or event == MOST_EVENTS:
                frame[i] = math.nan
                break
            remaining += math.log(uniform(plan.random)) / total
            if not remaining > 0:
                break
            level = total * uniform(plan.random)
            chosen = 0
            while rates[chosen * n + i] < level:
                chosen += 1
            source, target = moves[2 * chosen], moves[2 * chosen + 1]
            if source >= 0:
                frame[source * n + i] -= 1
            if target >= 0:
                frame[target * n + i] += 1
            counts[chosen * n + i] += 1
    run(block_at(plan.change, 0), t, t, frame, out)
