"""Exact quantiles of counts, one at a time. A draw is the quantile at a uniform number.

A Poisson count is a binomial one with p = 0 and infinitely many trials, so one function serves both.
"""

import math
from typing import Any

import numpy as np
from numba import types

from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.simd import special

SMALL = 10.0  # the mean below which the quantile is found by counting up from 0
NEARLY_ONE = 1 - 1e-7  # above which that sum has too few digits left
MOST = 1e15  # people, beyond which floats soon stop being whole numbers

_ndtri = types.ExternalFunction(special.ndtri, types.float64(types.float64, types.int32))


@helper
def normal(u: float) -> float:
    return _ndtri(u, np.int32(0))


def bracket(z: Any, mean: Any, p: Any, sd: Any, rounding: float) -> tuple[Any, Any]:
    """The floors of these enclose the quantile at the normal score z, if the mean is not SMALL and z**2 < sd**2 + 4.

    The Cornish-Fisher expansion is that of Giles (2016) and Giles and Beentjes (2024). The bound on its error is
    empirical, and a test holds it against SciPy. It takes floats or SIMD vectors, with this relative rounding error.
    """
    square = z * z
    both = p * (1 - p)
    skew = 1 - 2 * p
    inverse = 1 / sd
    first = (2 + 2 * p + skew * square) * (1 / 6)
    second = z * (both * (14 / 72) - 2 / 72 - (both * (2 / 72) + 1 / 72) * square)
    third = skew * (2 + both) * ((square * (3 / 1620) + 7 / 1620) * square - 16 / 1620)
    centre = mean + (z * sd + (first + (second + third * inverse) * inverse))
    truncation = (square * (1 / 1200) + 3 / 1200) * (inverse * inverse * inverse)
    error = (6 + square * square) * (truncation + rounding * sd) + rounding * mean
    return centre - error, centre + error


_bracket = helper(bracket)


@helper
def _log_poisson(k: float, mean: float) -> float:
    """In the form of Loader (2000), since lgamma would cancel to noise at large counts."""
    if k < 16:
        return (k * math.log(mean) if k else 0.0) - mean - math.lgamma(k + 1)
    square = 1 / (k * k)
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / k
    return k - mean - k * math.log1p((k - mean) / mean) - 0.5 * math.log(2 * math.pi * k) - series


@helper
def _log_mass(k: float, n: float, mean: float) -> float:
    if n == math.inf:
        return _log_poisson(k, mean)
    return _log_poisson(k, mean) + _log_poisson(n - k, n - mean) - _log_poisson(n, n)


@helper
def _reaches(k: float, u: float, n: float, mean: float, p: float) -> bool:
    """Whether P(count <= k) >= u, from a sum over the thinner tail."""
    is_lower = k < mean
    k = k if is_lower else k + 1
    total = mass = math.exp(_log_mass(k, n, mean))
    while mass > 1e-17 * total:
        mass *= (1 - p) * k / (mean - p * (k - 1)) if is_lower else (mean - p * k) / ((1 - p) * (k + 1))
        total += mass
        k = k - 1 if is_lower else k + 1
    return total >= u if is_lower else total <= 1 - u


@helper
def _quantile(u: float, n: float, mean: float, p: float) -> float:
    """For p up to a half."""
    if mean < SMALL and u < NEARLY_ONE:
        if u < 1 - mean:  # a bound on P(0) that saves the exponential
            return 0.0
        k = 0.0
        mass = math.exp(n * math.log1p(-p) if p else -mean)
        while u > mass > 0:
            u -= mass
            mass *= (mean - p * k) / ((1 - p) * (k + 1))
            k += 1
        return k
    z, sd = normal(u), math.sqrt(mean * (1 - p))
    low, high = 0.0, mean + 10 * sd + 30
    if mean >= SMALL and z * z < sd * sd + 4:
        low, high = _bracket(z, mean, p, sd, 1e-15)
    if sd > 1e6:  # where the bracket is rounding alone
        return np.floor(0.5 * (low + high))
    low, high = np.floor(max(low, 0.0)), np.floor(min(high, n))
    while low < high:
        middle = np.floor(0.5 * (low + high))
        if _reaches(middle, u, n, mean, p):
            high = middle
        else:
            low = middle + 1
    return high


@helper
def binomial(u: float, count: float, odds: float) -> float:
    """NaN if the odds are negative. They keep the digits of both p and 1 - p."""
    if count <= 0 or odds == 0:
        return 0.0
    if not (odds > 0 and count < MOST):
        return math.nan
    p = min(odds, 1.0) / (1 + odds)  # of the rarer outcome
    rarer = _quantile(1 - u if odds > 1 else u, count, count * p, p) if p else 0.0
    return count - rarer if odds > 1 else rarer


@helper
def poisson(u: float, mean: float) -> float:
    """NaN if that is no mean."""
    if 0 < mean < MOST:
        return _quantile(u, math.inf, mean, 0.0)
    return 0.0 if mean == 0 else math.nan


@helper
def hypergeometric(u: float, good: float, bad: float, drawn: float) -> float:
    """How many of those drawn without replacement are good. The values are taken in order outwards from the mode."""
    lowest, highest = max(drawn - bad, 0.0), min(drawn, good)
    if not lowest < highest:
        return highest
    mode = min(max(np.floor((drawn + 1) * (good + 1) / (good + bad + 2)), lowest), highest)
    p = drawn / (good + bad)
    log_mass = _log_mass(mode, good, good * p) + _log_mass(drawn - mode, bad, bad * p)
    log_mass -= _log_mass(drawn, good + bad, drawn)
    above = below = math.exp(log_mass)
    up = down = mode
    left = u - above
    while left > 0 and above + below > 0:
        above *= (good - up) * (drawn - up) / ((up + 1) * (bad - drawn + up + 1))
        up += 1
        left -= above
        if left <= 0:
            return up
        below *= down * (bad - drawn + down) / ((good - down + 1) * (drawn - down + 1))
        down -= 1
        left -= below
        if left <= 0:
            return down
    return mode
