"""Functions in single precision, for samplers. Each is right to a few units in the last place, for usual arguments."""

import math

import numpy as np
from scipy.special import erfinv

from patchsim_bayes.engines.compiled.simd.elementary import interpolated, polynomial
from patchsim_bayes.engines.compiled.simd.vectors import FLOAT, SINGLE, Vector, builder, kind, native, where
from patchsim_bayes.model.expressions.graph import Floats

_ROOT_HALF, _ONE = 0x3F3504F3, 0x3F800000  # as bits
_REACH = 6.25  # of -log(4 u (1 - u)), which leaves out one u in a thousand


def narrowed(x: Vector) -> Vector:
    return Vector(builder().fptrunc(x.value, kind(SINGLE)))


def widened(x: Vector) -> Vector:
    return Vector(builder().fpext(x.value, kind(FLOAT)))


def log(x: Vector) -> Vector:
    """For positive numbers that are not subnormal."""
    moved = x.with_bits(("add", _ONE - _ROOT_HALF))
    twos = moved.with_bits(("lshr", 23), ("or_", 0x4B000000)) - (2.0**23 + 127)
    rest = moved.with_bits(("and_", 2**23 - 1), ("add", _ROOT_HALF)) - 1
    fit = np.polynomial.Chebyshev.interpolate(lambda y: np.log1p(y) / y, 8, [math.sqrt(0.5) - 1, math.sqrt(2) - 1])
    return twos * math.log(2) + rest * polynomial(rest, fit.convert(kind=np.polynomial.Polynomial).coef.real.tolist())


def exp(x: Vector) -> Vector:
    """For x from -80 to 80."""
    whole = native("floor", x * (1 / math.log(2)) + 0.5)
    rest = x - whole * (355 / 512) - whole * (math.log(2) - 355 / 512)
    series = polynomial(rest, [1 / math.factorial(power) for power in range(7)])
    return series * (whole + (2.0**23 + 127)).with_bits(("shl", 23))


def log_of_complement(p: Vector) -> Vector:
    """log(1 - p), for p up to a half."""
    s = p / (p - 2)
    return s * polynomial(s * s, [2 / odd for odd in range(1, 15, 2)])


def central_quantile(u: Vector) -> Vector:
    """Of the normal distribution, or NaN in its far tails. The change of variable is that of Giles (2012)."""

    def slope(x: Floats) -> Floats:
        centred = np.sqrt(-np.expm1(-0.5 * _REACH * (x + 1)))
        return math.sqrt(8) * erfinv(centred) / centred

    x = log(4 * u * (1 - u)) * (-2 / _REACH) - 1
    return where(x < 1, (u - 0.5) * interpolated(slope, 9, x), math.nan)
