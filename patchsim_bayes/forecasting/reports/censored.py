"""Draws of a value that is known only as an interval."""

import numpy as np

from patchsim_bayes.model.distributions.terms import Args, Likelihood
from patchsim_bayes.model.expressions.evaluation import as_arguments, value_of
from patchsim_bayes.model.expressions.graph import Floats

_DOUBLINGS, _HALVINGS = 60, 64


def within(
    likelihood: Likelihood, generator: np.random.Generator, drawn: Floats, lowest: Floats, highest: Floats, args: Args
) -> Floats:
    """Draws from the likelihood given that they are in the interval. Those of `drawn` that already are stay."""
    outside = (drawn < lowest) | (drawn > highest)
    values = drawn.copy()
    if outside.any():
        low, high, *their_args = (np.broadcast_to(array, drawn.shape)[outside] for array in (lowest, highest, *args))
        values[outside] = _quantile(likelihood, generator.uniform(size=len(low)), low, high, their_args)
    return values


def _quantile(likelihood: Likelihood, level: Floats, lowest: Floats, highest: Floats, args: Args) -> Floats:
    """By bisection on the log probability, which holds however far into a tail the interval lies."""

    def log_up_to(x: Floats) -> Floats:
        given = as_arguments([lowest, x, *args])
        return value_of(pure.log_within(*given), given)

    pure = likelihood.without_outliers
    is_count = likelihood.counts
    if likelihood.from_column:
        highest = np.minimum(highest, args[-1])
    elif likelihood.proportion:
        highest = np.minimum(highest, 1)
    wanted = np.log(level) + log_up_to(highest)
    is_possible = np.isfinite(wanted)  # if the model rules the interval out, the value is at its nearer end
    low = np.where(np.isfinite(lowest), lowest, highest - 1)
    high = np.where(np.isfinite(highest), highest, lowest + 1)
    for _ in range(_DOUBLINGS):
        up = is_possible & np.isinf(highest) & (log_up_to(high) < wanted)
        down = is_possible & np.isinf(lowest) & (log_up_to(low) > wanted)
        if not (up | down).any():
            break
        low, high = low - down * (high - low), high + up * (high - low)
    low = low - is_count  # so that the answer is above `low`, and at most `high`
    for _ in range(_HALVINGS):
        if (high - low <= (1 if is_count else 1e-9 * np.abs(high))).all():
            break
        middle = np.ceil((low + high) / 2) if is_count else (low + high) / 2
        is_enough = log_up_to(middle) >= wanted
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    nearest = np.clip(args[0] * args[-1] if likelihood.from_column else args[0], lowest, highest)
    return np.where(is_possible, high, np.round(nearest) if is_count else nearest)
