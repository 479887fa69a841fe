"""`periodic`: a prior on a cyclic cubic B-spline, with a coefficient at each of its evenly spaced knots."""

from dataclasses import dataclass
from datetime import date

from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, ZERO, Expr, apply, constant, node, total
from patchsim_bayes.model.expressions.random_walks import Cycle, Knots
from patchsim_bayes.model.expressions.schedule import ROUNDING

YEAR = 365.25
_EPOCH = date(2001, 1, 1)  # a Monday, so that a cycle of a year begins on 1 January and one of a week on Monday


@dataclass(frozen=True)
class PeriodicEffect(Structure):
    period: float  # days
    count: int  # of its knots

    noun = "periodic effect"
    draws_noun = "coefficients"
    varies_in_time = True

    @property
    def _spacing(self) -> float:
        return self.period / self.count

    def knots(self, end: float, start: date | None) -> dict[str, float]:
        return {f"day {self._spacing * knot:.4g}": self._spacing * knot for knot in range(self.count)}

    def values(self, draws: Expr, knots: int, strata: int) -> Expr:
        return node("levels", (draws, ZERO), Knots(self._spacing, knots, strata))

    def in_the_run(self, values: Expr, start: date | None) -> Expr:
        # With a calendar the cycle keeps to it, so that fits which start on different dates share their knots.
        phase = 0.0 if start is None else (start - _EPOCH).days % self.period
        offset, spacing = constant(phase), constant(self._spacing)
        u = (TIME + offset) / spacing - apply("floor", (HELD_TIME + offset + ROUNDING) / spacing)
        v = 1 - u
        weights = (v * v * v, 4 + u * u * (3 * u - 6), 4 + v * v * (3 * v - 6), u * u * u)
        knots: Knots = values.payload
        nearest = (node("walk", (values, HELD_TIME), Cycle(*knots, phase, shift)) for shift in (-1, 0, 1, 2))
        return total(weight * coefficient for weight, coefficient in zip(weights, nearest, strict=True)) / 6

    def written(self, distribution: str) -> tuple[str, ...]:
        return (f"a cycle of {self.period:g} days, with {self.count} coefficients {distribution}",)
