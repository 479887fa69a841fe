"""A prior: a family with its arguments, its truncation, what it differs by, and its structure."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from patchsim_bayes.model.distributions.correlation import Correlation
from patchsim_bayes.model.distributions.families import FAMILIES, Bounds
from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.expressions.evaluation import as_arguments, evaluate, value_of
from patchsim_bayes.model.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Floats,
    Varies,
    apply,
    exp,
    less,
    literal,
    log,
    where,
)
from patchsim_bayes.model.expressions.printing import written


@dataclass(frozen=True)
class Prior:
    family: str
    args: tuple[Expr, ...]
    lower: Expr | None = None
    upper: Expr | None = None
    per: Varies = Varies.NEVER
    place: str = ""
    typed: Mapping[str, str] = field(default_factory=dict, compare=False)  # `prior`, `lower` and `upper`, as written
    structure: Structure = field(default_factory=Structure)  # of the values; the rest describes one of its draws
    correlation: Correlation | None = None  # between the standard scores of these draws and those of other names

    transformed: ClassVar[bool] = False  # whether the family describes the unconstrained value

    @property
    def expressions(self) -> tuple[Expr, ...]:
        bounds = (bound for bound in (self.lower, self.upper) if bound is not None)
        return (*self.args, *bounds, *self.structure.expressions)

    @property
    def truncated(self) -> bool:
        return self.lower is not None or self.upper is not None

    def mapped(self, change: Callable[[Expr], Expr]) -> Prior:
        """With each of its expressions changed."""
        return replace(self.with_arguments(change), structure=self.structure.mapped(change))

    def with_arguments(self, change: Callable[[Expr], Expr]) -> Prior:
        """With only the family's arguments and the bounds changed."""
        lower, upper = (None if bound is None else change(bound) for bound in (self.lower, self.upper))
        return replace(self, args=tuple(map(change, self.args)), lower=lower, upper=upper)

    @property
    def family_bounds(self) -> Bounds:
        """Of what the family describes."""
        return self.bounds

    @property
    def bounds(self) -> Bounds:
        """The family's support, cut to the truncation."""
        lower, upper = FAMILIES[self.family].support(*self.args)
        return _tighter("max", lower, self.lower), _tighter("min", upper, self.upper)

    @property
    def must_be_positive(self) -> dict[str, Expr]:
        family = FAMILIES[self.family]
        wanted = {key: arg for key, arg in zip(family.arguments, self.args, strict=True) if key in family.positive}
        lower, upper = self.bounds
        return wanted if lower is None or upper is None else {**wanted, "range": upper - lower}

    @property
    def log_mass(self) -> Expr:
        """The log of the family's probability within the truncation."""
        family = FAMILIES[self.family]
        lower, upper = self.bounds
        if not self.truncated:
            return ZERO
        if self.upper is None:
            return family.log_above(lower, *self.args)
        if self.lower is None:
            return family.log_below(upper, *self.args)
        below = [family.log_below(end, *self.args) for end in (lower, upper)]
        above = [family.log_above(end, *self.args) for end in (lower, upper)]
        return log_between(below, above)

    def constrained(self, u: Expr) -> tuple[Expr, Expr]:
        """The value for a point u of the whole line, and the log of its derivative."""
        lower, upper = self.bounds
        if lower is not None and upper is not None:
            size = apply("max", u, -u)
            log_slope = log(upper - lower) - size - 2 * apply("log1p", exp(-size))
            return lower + (upper - lower) * apply("logistic", u), log_slope
        if lower is not None:
            return lower + exp(u), u
        return (u, ZERO) if upper is None else (upper - exp(u), u)

    def unconstrained(self, value: Expr) -> Expr:
        lower, upper = self.bounds
        if lower is not None:
            return log(value - lower) - (ZERO if upper is None else log(upper - value))
        return value if upper is None else log(upper - value)

    def standard_score(self, value: Expr) -> Expr:
        """Only a prior that has a `correlation` needs one."""
        raise NotImplementedError

    def log_density(self, x: Expr) -> Expr:
        return self.if_valid(FAMILIES[self.family].log_density(x, *self.args) - self.log_mass, -math.inf)

    def quantiles(self, levels: Floats, given: Mapping[Expr, Any]) -> Floats:
        """`given` holds the inputs that its arguments read."""
        lower = value_of(self.lower, given) if self.truncated and self.lower is not None else -np.inf
        upper = value_of(self.upper, given) if self.truncated and self.upper is not None else np.inf
        return quantile(self.family, evaluate(self.args, given), lower, upper, levels)

    @property
    def distribution(self) -> str:
        """Of one draw, as text."""
        return self.typed.get("prior") or f"{self.family}({', '.join(map(written, self.args))})"

    def if_valid(self, value: Expr, otherwise: float) -> Expr:
        for positive in self.must_be_positive.values():
            value = where(less(0, positive), value, otherwise)
        return value


def log_between(below: list[Expr], above: list[Expr]) -> Expr:
    """From both log tails at two ends. Whichever is thinner is used, since there the difference keeps its digits."""
    from_below = less(below[1], above[0])
    outer, inner = where(from_below, below[1], above[0]), where(from_below, below[0], above[1])
    return outer + apply("log1p", -exp(inner - outer))


def _tighter(op: str, natural: Expr | None, chosen: Expr | None) -> Expr | None:
    if natural is None or chosen is None:
        return natural or chosen
    return apply(op, natural, chosen)


def quantile(family: str, args: list[Any], lower: Any, upper: Any, level: Any) -> Floats:
    """Quantiles of a family between two bounds, which may be infinite."""
    from scipy import special

    distribution = FAMILIES[family]
    given = as_arguments(np.asarray(value, dtype=float) for value in (lower, upper, *args))
    low, high, *leaves = given
    lowest, highest = distribution.support(*leaves)
    start, end = lowest or literal(-math.inf), highest or literal(math.inf)
    tails = [
        where(less(start, x), where(less(x, end), exp(log_tail(x, *leaves)), 1 - at_start), at_start)
        for log_tail, at_start in ((distribution.log_below, 0), (distribution.log_above, 1))
        for x in (low, high)
    ]
    one_if_valid = Prior(family, tuple(leaves)).if_valid(ONE, math.nan)
    below_low, below_high, above_low, above_high, valid = evaluate([*tails, one_if_valid], given)
    with np.errstate(all="ignore"):
        below = (1 - level) * below_low + level * below_high
        above = (1 - level) * above_low + level * above_high
        return np.clip(valid * distribution.inverse(special, below, above, *args), lower, upper)


def written_prior(prior: Prior) -> str:
    headline, *details = prior.structure.written(prior.distribution)
    bounds = (("above", "lower", prior.lower), ("below", "upper", prior.upper))
    truncation = [f"{word} {prior.typed.get(key) or written(bound)}" for word, key, bound in bounds if bound]
    axes = [f"per {word}" for word, flag in (("patch", Varies.PATCH), ("group", Varies.GROUP)) if prior.per & flag]
    return ", ".join([headline, *truncation, *axes, *details])
