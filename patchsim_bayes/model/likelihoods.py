"""The table of observation distributions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.expression import ZERO, Expr, Floats, apply, less, log, where
from patchsim_bayes.model.priors import normal_log_density

# A mean this little outside its range is the solver's rounding of the range's end.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Likelihood:
    """A log density in two parts, of which the dear one is needed only once per distinct value.

    Where `from_column` is set, the one argument is a column of the data rather than an expression.
    """

    arguments: tuple[str, ...]
    without_mean: Callable[..., Expr]  # (value, *arguments)
    with_mean: Callable[..., Expr]  # (value, mean, *arguments)
    sample: Callable[..., Floats]  # (generator, mean, *arguments)
    counts: bool = False
    positive: bool = False
    from_column: bool = False

    def log_density(self, value: Expr, mean: Expr, *args: Expr) -> Expr:
        return self.without_mean(value, *args) + self.with_mean(value, mean, *args)


def _times_log(count: Expr, x: Expr) -> Expr:
    """count * log(x), which for a count of 0 is 0 with a finite gradient even at x = 0."""
    return where(less(x, -ROUNDING), -math.inf, count * log(where(less(0, count), x, 1)))


def _log_factorial(count: Expr) -> Expr:
    return apply("lgamma", count + 1)


def _negative_binomial_constant(count: Expr, k: Expr) -> Expr:
    # For large k the two lgamma terms cancel to noise, so Stirling's series gives their difference.
    direct = apply("lgamma", count + k) - apply("lgamma", k) - count * log(k)
    series = (k + count - 0.5) * apply("log1p", count / k) - count + (1 / (k + count) - 1 / k) / 12
    return where(less(0, k), where(less(k, 1e4), direct, series), -math.inf) - _log_factorial(count)


def _poisson(generator: np.random.Generator, mean: Floats) -> Floats:
    mean = np.maximum(mean, 0)
    beyond_generator = mean > 1e18  # where the noise is below a float's precision anyway
    return np.where(beyond_generator, mean, generator.poisson(np.where(beyond_generator, 0, mean)))


def _binomial(generator: np.random.Generator, probability: Floats, trials: Floats) -> Floats:
    return generator.binomial(trials.astype(np.int64), np.clip(probability, 0, 1)).astype(float)


LIKELIHOODS: dict[str, Likelihood] = {
    "NegativeBinomial": Likelihood(
        ("k",),
        _negative_binomial_constant,
        lambda count, mean, k: _times_log(count, mean) - (k + count) * apply("log1p", mean / k),
        lambda generator, mean, k: _poisson(generator, generator.gamma(k, np.maximum(mean, 0) / k)),
        counts=True,
    ),
    "Poisson": Likelihood(
        (),
        lambda count: -_log_factorial(count),
        lambda count, mean: _times_log(count, mean) - mean,
        _poisson,
        counts=True,
    ),
    "Binomial": Likelihood(
        ("trials",),
        lambda count, trials: _log_factorial(trials) - _log_factorial(count) - _log_factorial(trials - count),
        lambda count, p, trials: _times_log(count, p) + _times_log(trials - count, 1 - p),
        _binomial,
        counts=True,
        from_column=True,
    ),
    "Normal": Likelihood(
        ("sd",),
        lambda value, sd: ZERO,
        normal_log_density,
        lambda generator, mean, sd: generator.normal(mean, sd),
    ),
    "LogNormal": Likelihood(
        ("sd",),
        lambda value, sd: -log(value),
        lambda value, median, sd: normal_log_density(log(value), log(median), sd),
        lambda generator, median, sd: np.maximum(median, 0) * generator.lognormal(0, sd),
        positive=True,
    ),
}
