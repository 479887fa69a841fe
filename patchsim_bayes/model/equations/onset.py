"""`Onset`: the model holds still until a time that may be fitted, and so cannot be one of the solver's stops."""

from collections.abc import Sequence

from patchsim_bayes.model.expressions.graph import TIME, Expr, Floats, apply, state
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.expressions.traversal import substitute_all


def share_after(onset: Expr, start: Expr, end: Expr) -> Expr:
    return apply("min", apply("max", (end - onset) / (end - start), 0), 1)


def from_onset(rates: Sequence[Expr], before: Sequence[Expr], onset: Expr, stops: Floats) -> list[Expr]:
    """An ODE's rates, which are `before` until the onset.

    The part of an interval that follows the onset is stretched over the whole of it. At the stops that gives the exact
    solution, which is smooth in the onset.
    """
    start, end = (scheduled(Schedule.holding(stops[:-1], edges[:, None])) for edges in (stops[:-1], stops[1:]))
    share = share_after(onset, start, end)
    after = substitute_all(rates, {TIME: end - (end - TIME) * share})
    earlier = substitute_all(before, {TIME: start + (TIME - start) * (1 - share)})
    return [share * one + (1 - share) * other for one, other in zip(after, earlier, strict=True)]


def at_start(value: Expr, initial: Sequence[Expr]) -> Expr:
    return substitute_all([value], {state(index): count for index, count in enumerate(initial)})[0]
