"""The one interface of priors over vectors: how independent draws from a family become the values of a name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, ClassVar

from patchsim_bayes.model.expressions.graph import Expr, Floats


@dataclass(frozen=True)
class Structure:
    """In this plain one each draw is a value. Another kind is a subclass, which replaces some of these members.

    The draws are the model's inputs. There is one for each patch or group that the prior is `per`, and if the structure
    has knots, for each of those in turn. Both engines compute whatever expression is made of them.
    """

    noun: ClassVar[str] = ""  # what messages call it, such as "walk"
    draws_noun: ClassVar[str] = ""  # what its draws are, such as "steps", where they are not its values
    varies_in_time: ClassVar[bool] = False
    why_not_learnt: ClassVar[str] = ""  # if its values say nothing of those in a later fit

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """Its arguments, beside the family's, which may be fitted."""
        return ()

    def mapped(self, change: Callable[[Expr], Expr]) -> Structure:
        """With each of those changed."""
        return self

    def knots(self, end: float, start: date | None) -> dict[str, float]:
        """Their times by their labels, for a run that ends at the time `end`, and has t = 0 on the date `start`."""
        return {}

    def values(self, draws: Expr, knots: int, strata: int) -> Expr:
        """As results show them. With knots they are a `levels` node, which the engines keep by knot."""
        return draws

    def draws_from(self, values: Floats, strata: int, given: Mapping[Expr, Any]) -> Floats:
        """The inverse of `values`. `given` holds the inputs that its arguments may read."""
        return values

    def in_the_run(self, values: Expr, start: date | None) -> Expr:
        """What the name stands for in the model's expressions."""
        return values

    def written(self, distribution: str) -> tuple[str, ...]:
        """The phrases that describe it, given the one for a draw."""
        return (distribution,)
