"""Movements that are given in people a day, which a patch that empties cannot keep up."""

from dataclasses import dataclass, replace

from patchsim_bayes.model.expressions.graph import Expr, apply, less, literal, where
from patchsim_bayes.model.spec.transitions import Movement

SHORTEST_FULL_STAY = 2 / 24  # days. A patch that holds less than this much of its table's departures falls short of it
_NOBODY = 1e-6  # people


@dataclass(frozen=True, kw_only=True)
class HeadcountMovement(Movement):
    wanted: Expr  # the people a day that its table asks of each stratum's whole patch


def rate_of_leaving(wanted: Expr, held: Expr) -> Expr:
    """Per capita. It is exactly wanted / held until the patch is nearly empty, and then levels off at 24 a day.

    A higher limit would need shorter steps of the solver, and a corner would make a fit's gradient rough.
    """
    enough = wanted * literal(SHORTEST_FULL_STAY)
    few = apply("min", apply("max", held, 0), enough)
    levelled = literal(0.5) * (enough + few * few / (enough + literal(_NOBODY)))
    # A total that went on falling exponentially would soon make a rate such as I / N overflow.
    fading = apply("min", apply("max", held, -held) * literal(1 / _NOBODY), 1)
    return wanted * fading / where(less(held, enough), levelled, held)


def switched(movement: Movement, active: Expr) -> Movement:
    """The same, only while `active` is 1."""
    movement = replace(movement, rate=movement.rate * active)
    return replace(movement, wanted=movement.wanted * active) if isinstance(movement, HeadcountMovement) else movement
