"""The table of prior families, with Pyro's names and argument order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from patchsim_bayes.model.expressions.functions import log_beta
from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, Floats, apply, exp, log, unless_zero

Bounds = tuple[Expr | None, Expr | None]
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Family:
    arguments: tuple[str, ...]
    positive: tuple[str, ...]  # the arguments that must be above 0
    support: Callable[..., Bounds]
    log_density: Callable[..., Expr]  # (x, *arguments)
    log_below: Callable[..., Expr]  # log P(X < x), for x in the support
    log_above: Callable[..., Expr]
    typical: Callable[..., tuple[Expr, Expr]]  # a centre inside the support, and a spread
    # (scipy.special, P(X < x), P(X > x), *arguments) to x. The smaller of the two has the more digits.
    inverse: Callable[..., Any]


def normal_log_density(x: Expr, loc: Expr, scale: Expr) -> Expr:
    z = (x - loc) / scale
    return -0.5 * z * z - log(scale) - _HALF_LOG_TAU


def student_log_density(x: Expr, df: Expr, loc: Expr, scale: Expr) -> Expr:
    z = (x - loc) / scale
    return -0.5 * (df + 1) * apply("log1p", z * z / df) - log(scale) - 0.5 * log(df) - log_beta(0.5 * df, 0.5 * ONE)


def _log(probability: Expr) -> Expr:
    return unless_zero(probability, log, -math.inf)


def student_log_below(z: Expr, df: Expr) -> Expr:
    # The symmetric beta form is smooth at z = 0, where the usual one has a kink.
    return _log(apply("betainc", 0.5 * df, 0.5 * df, 0.5 + 0.5 * z / apply("sqrt", df + z * z)))


def _log_phi(z: Expr) -> Expr:
    return apply("log_ndtr", z)


def _symmetric(inverse: Callable[[Floats], Floats], below: Floats, above: Floats) -> Floats:
    return np.where(below < above, 1, -1) * inverse(np.minimum(below, above))


def _anywhere(*_: Expr) -> Bounds:
    return None, None


def _from_zero(*_: Expr) -> Bounds:
    return ZERO, None


FAMILIES: dict[str, Family] = {
    "Normal": Family(
        ("loc", "scale"),
        ("scale",),
        _anywhere,
        normal_log_density,
        lambda x, loc, scale: _log_phi((x - loc) / scale),
        lambda x, loc, scale: _log_phi((loc - x) / scale),
        lambda loc, scale: (loc, scale),
        lambda special, p, q, loc, scale: loc + scale * _symmetric(special.ndtri, p, q),
    ),
    "LogNormal": Family(
        ("loc", "scale"),
        ("scale",),
        _from_zero,
        lambda x, loc, scale: normal_log_density(log(x), loc, scale) - log(x),
        lambda x, loc, scale: unless_zero(x, lambda x: _log_phi((log(x) - loc) / scale), -math.inf),
        lambda x, loc, scale: unless_zero(x, lambda x: _log_phi((loc - log(x)) / scale)),
        lambda loc, scale: (exp(loc), exp(loc) * scale),
        lambda special, p, q, loc, scale: np.exp(loc + scale * _symmetric(special.ndtri, p, q)),
    ),
    "HalfNormal": Family(
        ("scale",),
        ("scale",),
        _from_zero,
        lambda x, scale: normal_log_density(x, ZERO, scale) + math.log(2),
        lambda x, scale: _log(1 - 2 * exp(_log_phi(-x / scale))),
        lambda x, scale: _log_phi(-x / scale) + math.log(2),
        lambda scale: (0.7 * scale, 0.7 * scale),
        lambda special, p, q, scale: -scale * special.ndtri(q / 2),
    ),
    "HalfCauchy": Family(
        ("scale",),
        ("scale",),
        _from_zero,
        lambda x, scale: math.log(2 / math.pi) - log(scale) - apply("log1p", (x / scale) * (x / scale)),
        lambda x, scale: _log(2 / math.pi * apply("atan", x / scale)),
        lambda x, scale: _log(1 - 2 / math.pi * apply("atan", x / scale)),
        lambda scale: (scale, 1.5 * scale),
        lambda special, p, q, scale: scale * np.sin(np.pi / 2 * p) / np.sin(np.pi / 2 * q),
    ),
    "StudentT": Family(
        ("df", "loc", "scale"),
        ("df", "scale"),
        _anywhere,
        student_log_density,
        lambda x, df, loc, scale: student_log_below((x - loc) / scale, df),
        lambda x, df, loc, scale: student_log_below((loc - x) / scale, df),
        lambda df, loc, scale: (loc, scale),
        lambda special, p, q, df, loc, scale: loc + scale * _symmetric(partial(special.stdtrit, df), p, q),
    ),
    "Gamma": Family(
        ("shape", "rate"),
        ("shape", "rate"),
        _from_zero,
        lambda x, shape, rate: shape * log(rate) + (shape - 1) * log(x) - rate * x - apply("lgamma", shape),
        lambda x, shape, rate: _log(apply("gammainc", shape, rate * x)),
        lambda x, shape, rate: _log(apply("gammaincc", shape, rate * x)),
        lambda shape, rate: (shape / rate, shape / rate / apply("sqrt", shape + 0.1)),
        lambda special, p, q, shape, rate: (
            np.where(p < q, special.gammaincinv(shape, p), special.gammainccinv(shape, q)) / rate
        ),
    ),
    "Beta": Family(
        ("a", "b"),
        ("a", "b"),
        lambda a, b: (ZERO, ONE),
        lambda x, a, b: (a - 1) * log(x) + (b - 1) * apply("log1p", -x) - log_beta(a, b),
        lambda x, a, b: _log(apply("betainc", a, b, x)),
        lambda x, a, b: _log(apply("betainc", b, a, 1 - x)),
        lambda a, b: (a / (a + b), apply("sqrt", a * b / (a + b)) / (a + b)),
        lambda special, p, q, a, b: np.where(p < q, special.betaincinv(a, b, p), 1 - special.betaincinv(b, a, q)),
    ),
    "Exponential": Family(
        ("rate",),
        ("rate",),
        _from_zero,
        lambda x, rate: log(rate) - rate * x,
        lambda x, rate: _log(1 - exp(-rate * x)),
        lambda x, rate: -rate * x,
        lambda rate: (1 / rate, 1 / rate),
        lambda special, p, q, rate: -np.where(p < q, np.log1p(-p), np.log(q)) / rate,
    ),
    "Uniform": Family(
        ("low", "high"),
        (),
        lambda low, high: (low, high),
        lambda x, low, high: -log(high - low),
        lambda x, low, high: _log((x - low) / (high - low)),
        lambda x, low, high: _log((high - x) / (high - low)),
        lambda low, high: (0.5 * (low + high), 0.4 * (high - low)),
        lambda special, p, q, low, high: low + p * (high - low),
    ),
}
