"""The beta likelihood, for proportions that come with no number of trials."""

import math
from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.model.distributions.terms import ROUNDING, Args, Likelihood, Rows, Terms, datum, output
from patchsim_bayes.model.expressions.functions import log_beta
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Floats, apply, less, log, where

_LOWEST, _HIGHEST = 1e-300, 1 - 1e-16  # the floats that stand for the ends of (0, 1)
_LEAST_SHAPE = 1e-100
_MOST_DECIMALS = 5


def beta_shapes(p: Floats, concentration: Floats) -> tuple[Floats, Floats]:
    return np.maximum(p * concentration, _LOWEST), np.maximum((1 - p) * concentration, _LOWEST)


def detection_limit(values: Floats) -> float:
    """How near to 0 or 1 a proportion must be to be reported as that: half of the last decimal that the values have.

    If they are not rounded, it is half of the least distance from an end that any has.
    """
    inside = values[(values > 0) & (values < 1)]
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.allclose(inside, np.round(inside, decimals), rtol=1e-6, atol=0):  # which allows for single precision
            return 0.5 / 10**decimals
    return float(np.minimum(inside, 1 - inside).min() / 2)


def _shapes(p: Expr, concentration: Expr) -> tuple[Expr, Expr]:
    return apply("max", p * concentration, _LEAST_SHAPE), apply("max", (1 - p) * concentration, _LEAST_SHAPE)


def _if_valid(p: Expr, concentration: Expr, log_probability: Expr) -> Expr:
    is_proportion = less(apply("max", -p, p - 1), ROUNDING)
    return where(is_proportion, where(less(0, concentration), log_probability, -math.inf), -math.inf)


def _log_density(x: Expr, p: Expr, concentration: Expr) -> Expr:
    a, b = _shapes(p, concentration)
    return _if_valid(p, concentration, (a - 1) * log(x) + (b - 1) * apply("log1p", -x) - log_beta(a, b))


def _log_below(x: Expr, a: Expr, b: Expr) -> Expr:
    """A tail that is too thin for a float comes from its series, whose terms then fall almost geometrically."""
    tail = apply("betainc", a, b, x)
    is_thin = less(tail, 1e-250)
    ratio = where(is_thin, apply("min", (a + b) * x / (a + 1), 1 - 1e-9), 0)
    series = a * log(x) + b * apply("log1p", -x) - log(a) - log_beta(a, b) - apply("log1p", -ratio)
    return where(is_thin, series, log(where(is_thin, 1, tail)))


@dataclass(frozen=True)
class Beta(Likelihood):
    """Its shapes are p c and (1 - p) c. It is censored at both ends: a value within `limit` of one is that end."""

    limit: float = 0.0

    def censored_at(self, limit: float) -> "Beta":
        return replace(_beta(limit), outliers=self.outliers)

    def terms(self, rows: Rows) -> list[Terms]:
        """Only the rows at an end pay for the incomplete beta function."""
        value, highest = datum(0), datum(2)
        args = output(0), output(1)
        data = rows.data
        is_end = (data[0] <= 0) | (data[0] >= 1)
        parts = [
            (self.with_outliers(_log_density(value, *args)), rows.exact & ~is_end),
            (self.with_outliers(_log_end(self.limit, value, *args)), rows.exact & is_end),
            (self.log_within(value, highest, *args), ~rows.exact),
        ]
        return [
            Terms(formula, np.flatnonzero(chosen)[None], data[:, chosen]) for formula, chosen in parts if chosen.any()
        ]


def _log_end(limit: float, value: Expr, p: Expr, concentration: Expr) -> Expr:
    a, b = _shapes(p, concentration)
    is_zero = less(value, 0.5)
    edge = ZERO + max(limit, _LOWEST)
    return _if_valid(p, concentration, _log_below(edge, where(is_zero, a, b), where(is_zero, b, a)))


def _beta(limit: float) -> Beta:
    def log_density(value: Expr, p: Expr, concentration: Expr) -> Expr:
        is_inside = less(0, value * (1 - value))
        inside = _log_density(where(is_inside, value, 0.5), p, concentration)
        return where(is_inside, inside, _log_end(limit, value, p, concentration))

    def tails(x: Expr, p: Expr, concentration: Expr) -> tuple[Expr, Expr]:
        a, b = _shapes(p, concentration)
        x = apply("max", x, max(limit, 1e-16))
        x = apply("min", x, min(1 - limit, _HIGHEST))
        return _log_below(x, a, b), _log_below(1 - x, b, a)

    def reported(values: Floats) -> Floats:
        return np.where(values < limit, 0, np.where(values > 1 - limit, 1, values.clip(_LOWEST, _HIGHEST)))

    def sample(generator: np.random.Generator, p: Floats, concentration: Floats) -> Floats:
        return reported(np.asarray(generator.beta(*beta_shapes(p, concentration))))

    def moved(generator: np.random.Generator, value: Floats, old: Args, new: Args) -> Floats:
        """The value keeps its quantile, which at an end is drawn."""
        from scipy import special

        edge, shapes = max(limit, 1e-16), beta_shapes(*old)
        level = special.betainc(*shapes, value.clip(edge, 1 - edge))
        low, high = np.where(value <= edge, 0, level), np.where(value >= 1 - edge, 1, level)
        return reported(special.betaincinv(*beta_shapes(*new), generator.uniform(low, high)))

    return Beta("Beta", ("c",), lambda *_: ZERO, log_density, sample, tails, None, moved, proportion=True, limit=limit)


BETA = _beta(0.0)
