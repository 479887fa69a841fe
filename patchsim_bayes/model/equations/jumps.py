"""What happens at the instant of an event."""

import itertools
import math
from collections.abc import Iterable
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
from patchsim_bayes.model.spec.events import Event, Transfer

SLACK = 1e-9  # by which an event may ask for more than there is, without falling short
LOWEST_FRACTION = -1e-6  # below which an event's fraction is negative by more than rounding


@dataclass(frozen=True, eq=False)
class Jump:
    """Events within strata, which are expressions, and then any one transfer. An instant's jumps happen in turn."""

    outputs: list[Expr]  # the state after those events, the factor on the transfer, and how many of them fell short
    transfer: Transfer | None = None


def jumps_of(resolver: Resolver, relax: bool) -> list[Jump]:
    """Events happen in the order of the config. Up to a transfer, other patches are seen as they were at first."""
    model = resolver.model
    jumps = []
    new_numbers = itertools.count()
    start = {variable: state(index) for index, variable in enumerate(model.variables)}
    values, short = dict(start), ZERO
    for event in model.events:
        number = next(new_numbers) if event.replaces is None else event.replaces
        wanted = _size_of(resolver, event, values.values())
        if isinstance(event, Transfer):
            jumps.append(Jump([*values.values(), wanted, short], event))
            values, short = dict(start), ZERO
            continue
        is_backwards = less(wanted, LOWEST_FRACTION * event.counts)
        if model.stochastic:
            wanted = rounded(f"event {number}", wanted)
        if resolver.resolve(event.fraction).varies & (Varies.DYNAMIC | Varies.INPUT):  # else it is checked beforehand
            wanted = where(is_backwards, constant(math.nan), wanted)
        if event.source is not None:
            held = values[event.source]
            short += where(less(held + SLACK, wanted), less(SLACK, wanted), 0)
            wanted = where(less(held, wanted), held, wanted)
            values[event.source] -= wanted
        if event.target is not None:
            values[event.target] += wanted
    if values != start:
        jumps.append(Jump([*values.values(), ONE, short]))
    if relax:
        return [Jump(relaxed(jump.outputs)[0], jump.transfer) for jump in jumps]
    return jumps


def _size_of(resolver: Resolver, event: Event, variables: Iterable[Expr]) -> Expr:
    """Given the variables as the earlier events of its instant have left them."""
    size = event.counts * resolver.resolve(event.fraction)
    if resolver.onset is not None:
        size = where(less(HELD_TIME + SLACK, resolver.onset), 0, size)
    now = {state(index): value for index, value in enumerate(variables)} | {TIME: HELD_TIME}
    as_at_first = {product: product for product in nodes_of("couple", size)}
    return substitute(size, now | as_at_first)
