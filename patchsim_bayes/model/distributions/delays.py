"""Reporting delays, as the share of a day's events that is reported each whole number of days later."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.expressions.graph import Expr, apply, exp, less, log, total, where
from patchsim_bayes.model.expressions.tiling import Tiling


def _phi(z: Expr) -> Expr:
    return exp(apply("log_ndtr", z))


def _gamma(x: Expr, shape: Expr, rate: Expr) -> tuple[Expr, Expr, Expr]:
    mean, edge = shape / rate, exp(shape * log(rate * x) - rate * x - apply("lgamma", shape)) / rate
    below, above = (apply(op, shape, rate * x) for op in ("gammainc", "gammaincc"))
    return mean, (x - mean) * below + edge, (mean - x) * above + edge


def _log_normal(x: Expr, loc: Expr, scale: Expr) -> tuple[Expr, Expr, Expr]:
    mean, z = exp(loc + 0.5 * scale * scale), (log(x) - loc) / scale
    return mean, x * _phi(z) - mean * _phi(z - scale), mean * _phi(scale - z) - x * _phi(-z)


def _exponential(x: Expr, rate: Expr) -> tuple[Expr, Expr, Expr]:
    return 1 / rate, x + apply("expm1", -rate * x) / rate, exp(-rate * x) / rate


def _half_normal(x: Expr, scale: Expr) -> tuple[Expr, Expr, Expr]:
    mean, z = scale * (2 / np.pi) ** 0.5, x / scale
    excess = mean * exp(-0.5 * z * z) - 2 * x * _phi(-z)
    return mean, excess + x - mean, excess


def _uniform(x: Expr, low: Expr, high: Expr) -> tuple[Expr, Expr, Expr]:
    under, over = apply("max", x - low, 0), apply("max", high - x, 0)
    return 0.5 * (low + high), 0.5 * under * under / (high - low), 0.5 * over * over / (high - low)


# For a delay X and an x above 0: the mean of X; that of max(x - X, 0) up to it; and that of max(X - x, 0) beyond it.
DELAYS: dict[str, Callable[..., tuple[Expr, Expr, Expr]]] = {
    "Gamma": _gamma,
    "LogNormal": _log_normal,
    "Exponential": _exponential,
    "HalfNormal": _half_normal,
    "Uniform": _uniform,
}


@dataclass(frozen=True)
class Delay:
    """A family with its arguments, or with no family the shares themselves."""

    family: str | None
    args: tuple[Expr, ...]
    lags: int

    def shares(self, args: Sequence[Expr], lags: int, size: int) -> Tiling:
        """`args` are the delay's own, resolved."""
        if self.family is None:
            return Tiling.of(_listed, list(np.eye(self.lags)[:, :lags]), args, size)
        return Tiling.of(self._censored, [np.arange(lags)], args, size)

    def _censored(self, by_row: list[Expr], *args: Expr) -> Expr:
        """The event is at any time of its day, and only the day of its report is known.

        That share is the second difference of E max(x - X, 0) at the lag. Beyond the mean the straight part of that
        function is taken out and differenced apart, so that small shares in both tails keep their digits.
        """
        (lag,) = by_row
        parts = []
        for x in (lag - 1, lag, lag + 1):
            mean, short, excess = DELAYS[str(self.family)](where(less(0, x), x, 1), *args)
            parts.append(where(less(0, x), where(less(x, mean), short, excess), 0))
        kinks = [where(less(x, mean), 0, x - mean) for x in (lag - 1, lag, lag + 1)]
        straight = where(less(lag - 1, mean), kinks[2] - 2 * kinks[1], 0)
        return apply("max", parts[0] - 2 * parts[1] + parts[2] + straight, 0)


def _listed(by_row: list[Expr], *shares: Expr) -> Expr:
    return total(is_this_lag * share for is_this_lag, share in zip(by_row, shares, strict=True))
