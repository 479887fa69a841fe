"""Random numbers for compiled code.

Numba's own generator has one large state for each thread. Here the state is one word (SplitMix64: Steele, Lea and
Flood, 2014), so every replicate and particle can have a stream of its own, and no result depends on the threads.
"""

import math

import numpy as np

from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.pointers import integers

_INCREMENT, _FIRST, _SECOND = (np.uint64(each) for each in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
WORDS_A_DRAW = 67  # far more than rejection ever takes
_BY_INVERSION = 25.0  # the mean below which counting up from 0 is quicker than rejection


@helper
def _next(random: int) -> np.uint64:
    word = np.uint64(integers(random)[0]) + _INCREMENT
    integers(random)[0] = word
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@helper
def start_stream(random: int, seed: int, stage: int, member: int) -> None:
    integers(random)[0] = seed
    integers(random)[0] = _next(random) ^ np.uint64(stage)
    integers(random)[0] = _next(random) ^ np.uint64(member)
    integers(random)[0] = _next(random)


@helper
def uniform(random: int) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(_next(random) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def skip(random: int, first: int, words: int) -> None:
    """Moves a stream to so many words after the state `first`, however many have been used since.

    Every draw has a stretch of its own, so two scenarios give each draw the same numbers after their states part.
    """
    integers(random)[0] = np.uint64(first) + np.uint64(words) * _INCREMENT


@helper
def binomial(random: int, count: float, hazard: float) -> float:
    """Binomial(count, 1 - exp(-hazard)), or NaN if the hazard is no rate."""
    first = integers(random)[0]
    drawn = _binomial_by_hazard(random, count, hazard)
    skip(random, first, WORDS_A_DRAW)
    return drawn


@helper
def _binomial_by_hazard(random: int, count: float, hazard: float) -> float:
    if count <= 0 or hazard == 0:
        return 0.0
    if not (hazard > 0 and count < 1e15):
        return math.nan
    if hazard < 0.69:
        return _binomial(random, count, math.expm1(hazard), hazard)
    if hazard > 700:
        return count
    return count - _binomial(random, count, 1 / math.expm1(hazard), -math.log1p(-math.exp(-hazard)))


@helper
def _binomial(random: int, n: float, odds: float, hazard: float) -> float:
    """For a probability up to about a half, given both as its odds and as -log(1 - p)."""
    if n * hazard < _BY_INVERSION:
        k, left = 0.0, uniform(random)
        if left < 1 - n * hazard:  # a bound on P(0) that saves the exponential
            return k
        mass = math.exp(-n * hazard)
        while left > mass > 0:
            left -= mass
            k += 1
            mass *= odds * (n - k + 1) / k
        return min(k, n)
    # Transformed rejection with a squeeze: algorithm BTRS of Hormann (1993).
    p = odds / (1 + odds)
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(random) - 0.5, uniform(random)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if 0 <= k <= n:
            if edge >= 0.07 and v <= 0.92 - 4.2 / b:
                return k
            mode = np.floor((n + 1) * p)
            against_mode = _log_ratio(mode, k) + _log_ratio(n - mode, n - k) + (k - mode) * math.log(odds)
            if math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= against_mode:
                return k


@helper
def _log_ratio(a: float, b: float) -> float:
    """log(a! / b!), by Stirling's series where that is exact to rounding, since lgamma would cancel to noise."""
    if min(a, b) < 15:
        return math.lgamma(a + 1) - math.lgamma(b + 1)
    x, y = 1 / (a + 1), 1 / (b + 1)
    series = (x - y) / 12 - (x**3 - y**3) / 360 + (x**5 - y**5) / 1260
    return (a + 0.5) * math.log1p((a - b) * y) + (a - b) * (math.log(b + 1) - 1) + series


@helper
def poisson(random: int, mean: float) -> float:
    """Poisson(mean), or NaN if that is no mean."""
    first = integers(random)[0]
    drawn = _poisson(random, mean)
    skip(random, first, WORDS_A_DRAW)
    return drawn


@helper
def _poisson(random: int, mean: float) -> float:
    if not 0 <= mean < 1e15:
        return math.nan
    if mean < _BY_INVERSION:
        k, left, mass = 0.0, uniform(random), math.exp(-mean)
        while left > mass > 0:
            left -= mass
            k += 1
            mass *= mean / k
        return k
    # Algorithm PTRS of Hormann (1993).
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(random) - 0.5, uniform(random)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            log_mass = k * math.log(mean) - mean - math.lgamma(k + 1)
            if math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= log_mass:
                return k


@helper
def gamma(random: int, variance: float) -> float:
    """With a mean of 1, by the method of Marsaglia and Tsang (2000). NaN if that is no variance."""
    first = integers(random)[0]
    drawn = 1.0 if 0 <= variance <= 1e-300 else math.nan
    if 1e-300 < variance < math.inf:
        shape = 1 / variance
        d = shape + (2 / 3 if shape < 1 else -1 / 3)
        while True:
            z = math.sqrt(-2 * math.log(uniform(random))) * math.cos(2 * math.pi * uniform(random))
            root, u = 1 + z / math.sqrt(9 * d), uniform(random)
            v = root * root * root
            if root > 0 and (u < 1 - 0.0331 * z**4 or math.log(u) < 0.5 * z * z + d * (1 - v + math.log(v))):
                break
        drawn = d * v * variance * (uniform(random) ** variance if shape < 1 else 1.0)
    skip(random, first, WORDS_A_DRAW)
    return drawn


@helper
def hypergeometric(random: int, good: float, bad: float, drawn: float) -> float:
    """How many of those drawn without replacement are good. By inversion, going outwards from the mode."""
    lowest, highest = max(drawn - bad, 0.0), min(drawn, good)
    if not lowest < highest:
        return highest
    up = down = min(max(np.floor((drawn + 1) * (good + 1) / (good + bad + 2)), lowest), highest)
    log_mass = (
        _log_ratio(good, good - up) + _log_ratio(bad, bad - drawn + up) - _log_ratio(good + bad, good + bad - drawn)
    )
    above = below = math.exp(log_mass + _log_ratio(drawn, drawn - up) - math.lgamma(up + 1))
    left, mode = uniform(random) - above, up
    while left > 0 and above + below > 0:
        above *= (good - up) * (drawn - up) / ((up + 1) * (bad - drawn + up + 1))
        up, left = up + 1, left - above
        if left <= 0:
            return up
        below *= down * (bad - drawn + down) / ((good - down + 1) * (drawn - down + 1))
        down, left = down - 1, left - below
        if left <= 0:
            return down
    return mode
