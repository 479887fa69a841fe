"""`walk`: a prior that starts at 0, takes a step at each knot, and holds its level in between."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from patchsim_bayes.errors import counted
from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, ONE, Expr, Floats, node
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.random_walks import Knots, steps_of


@dataclass(frozen=True)
class Walk(Structure):
    every: float  # days
    persistence: Expr = ONE

    noun = "walk"
    draws_noun = "steps"
    varies_in_time = True
    why_not_learnt = "whose steps belong to their own dates"

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (self.persistence,)

    def mapped(self, change: Callable[[Expr], Expr]) -> Walk:
        return replace(self, persistence=change(self.persistence))

    def knots(self, end: float, start: date | None) -> dict[str, float]:
        """Each that the run can see, and at least one."""
        count = max(int(end / self.every + 1e-9), 1)
        times = [self.every * knot for knot in range(1, count + 1)]
        return {_label(time, start): time for time in times}

    def values(self, draws: Expr, knots: int, strata: int) -> Expr:
        return node("levels", (draws, self.persistence), Knots(self.every, knots, strata))

    def draws_from(self, values: Floats, strata: int, given: Mapping[Expr, Any]) -> Floats:
        return steps_of(values, value_of(self.persistence, given), strata)

    def in_the_run(self, values: Expr, start: date | None) -> Expr:
        return node("walk", (values, HELD_TIME), values.payload)

    def written(self, distribution: str) -> tuple[str, ...]:
        steps = f"a walk with steps {distribution} every {counted(self.every, 'day')}"
        return (steps,) if self.persistence is ONE else (steps, f"persistence {written(self.persistence)}")


def _label(time: float, start: date | None) -> str:
    return str(start + timedelta(days=time)) if start and time == int(time) else f"{time:.10g}"
