"""What happens at the instant of an event."""

import itertools
import math
from dataclasses import dataclass

from patchsim_bayes.model.equations.resolver import Resolver
from patchsim_bayes.model.expressions.graph import (
    HELD_TIME,
    ONE,
    TIME,
    ZERO,
    Expr,
    Varies,
    constant,
    less,
    state,
    where,
)
from patchsim_bayes.model.expressions.random_draws import relaxed, rounded
from patchsim_bayes.model.expressions.traversal import nodes_of, substitute
from patchsim_bayes.model.spec.events import Transfer

SLACK = 1e-9  # by which an event may ask for more than there is, without falling short
LOWEST_FRACTION = -1e-6  # below which an event's fraction is negative by more than rounding


@dataclass(frozen=True, eq=False)
class Jump:
    """Events within strata, which are expressions, and then any one transfer. An instant's jumps happen in turn."""

    outputs: list[Expr]  # the state after those events, the factor on the transfer, and how many of them fell short
    transfer: Transfer | None = None


def jumps_of(resolver: Resolver, relax: bool) -> list[Jump]:
    """Events happen in the order of the config. Up to a transfer, other patches are seen as they were at first."""
    model, found, own_numbers = resolver.model, [], itertools.count()
    start = {text: state(index) for index, text in enumerate(model.variables)}
    values, short = dict(start), ZERO
    for event in model.events:
        number = next(own_numbers) if event.replaces is None else event.replaces
        fraction = resolver.resolve(event.fraction)
        size = event.counts * fraction
        size = size if resolver.onset is None else where(less(HELD_TIME + SLACK, resolver.onset), 0, size)
        now = {state(index): value for index, value in enumerate(values.values())} | {TIME: HELD_TIME}
        wanted = substitute(size, now | {each: each for each in nodes_of("couple", size)})
        if isinstance(event, Transfer):
            found.append(Jump([*values.values(), wanted, short], event))
            values, short = dict(start), ZERO
            continue
        is_backwards = less(wanted, LOWEST_FRACTION * event.counts)
        wanted = rounded(f"event {number}", wanted) if model.stochastic else wanted
        if fraction.varies & (Varies.DYNAMIC | Varies.INPUT):  # any other is checked before the run
            wanted = where(is_backwards, constant(math.nan), wanted)
        if event.source is not None:
            short += where(less(values[event.source] + SLACK, wanted), less(SLACK, wanted), 0)
            wanted = where(less(values[event.source], wanted), values[event.source], wanted)
            values[event.source] -= wanted
        if event.target is not None:
            values[event.target] += wanted
    found += [Jump([*values.values(), ONE, short])] if values != start else []
    return [Jump(relaxed(each.outputs)[0], each.transfer) for each in found] if relax else found
