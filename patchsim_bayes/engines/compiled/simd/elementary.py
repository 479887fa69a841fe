"""Elementary functions on SIMD vectors: series without branches, which are right to a few units in the last place."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from numpy.polynomial import chebyshev

from patchsim_bayes.engines.compiled.simd.vectors import Vector, native, number, outlined, singly, where

_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # so short that its whole multiples are exact
_LOG_2_LOW = 1.9082149292705877e-10  # the rest of log 2
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B2, B4 and so on
_ROOT_HALF, _ONE = 0x3FE6A09E667F3BCD, 0x3FF << 52  # as bits
_SHIFT = 8  # from which Stirling's series is exact to rounding


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Lowest power first. The even and odd terms are summed side by side, which halves the wait."""
    square = x * x
    sums = []
    for part in (coefficients[::2], coefficients[1::2]):
        total = number(part[-1])
        for coefficient in part[-2::-1]:
            total = total * square + coefficient
        sums.append(total)
    return sums[0] + x * sums[1]


def interpolated(function: Callable[..., Any], degree: int, x: Vector) -> Vector:
    """For x from -1 to 1, by a Chebyshev polynomial that is fitted as the code is made."""
    return polynomial(x, chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist())


def maximum(a: Vector, b: Vector) -> Vector:
    """NaN if either is."""
    return where(a < b, b, where(a >= b, a, math.nan))


def minimum(a: Vector, b: Vector) -> Vector:
    return where(a < b, a, where(a >= b, b, math.nan))


def _power_of_two(whole: Vector) -> Vector:
    return (whole + (2.0**52 + 1023)).with_bits(("shl", 52))


def _reduced(x: Vector) -> tuple[Vector, Vector, Vector]:
    """p, j and k with exp(x) = (1 + p) * 2**j * 2**k. One power of two could overflow where the result does not."""
    x = where(x < -750, -750, where(x > 750, 750, x))
    whole = native("floor", x * (1 / math.log(2)) + 0.5)
    rest = x - whole * _LOG_2_HIGH - whole * _LOG_2_LOW
    half = native("floor", 0.5 * whole)
    series = polynomial(rest, [1 / math.factorial(power) for power in range(2, 14)])
    return rest + rest * rest * series, half, whole - half


@outlined
def exp(x: Vector) -> Vector:
    if not x.wide:
        return singly(math.exp, x)
    p, j, k = _reduced(x)
    return (1 + p) * _power_of_two(j) * _power_of_two(k)


@outlined
def expm1(x: Vector) -> Vector:
    if not x.wide:
        return singly(math.expm1, x)
    p, j, k = _reduced(x)
    scale = _power_of_two(j)
    return (scale * p + (scale - _power_of_two(-k))) * _power_of_two(k)


def tanh(x: Vector) -> Vector:
    grown = expm1(2 * where(x > 25, 25, x))
    return grown / (grown + 2)


@outlined
def log(x: Vector) -> Vector:
    if not x.wide:
        return singly(math.log, x)
    # x = m * 2**k with m between the square roots of 1/2 and 2, and log m = 2 atanh((m - 1) / (m + 1)).
    is_subnormal = x < 2.0**-1022
    moved = where(is_subnormal, x * 2.0**54, x).with_bits(("add", _ONE - _ROOT_HALF))
    k = moved.with_bits(("lshr", 52), ("or_", 0x433 << 52)) - where(is_subnormal, 2.0**52 + 1077, 2.0**52 + 1023)
    m = moved.with_bits(("and_", 2**52 - 1), ("add", _ROOT_HALF))
    s = (m - 1) / (m + 1)
    logarithm = k * math.log(2) + s * polynomial(s * s, [2 / odd for odd in range(1, 21, 2)])
    return where(x > 0, where(x < math.inf, logarithm, x), where(x.equals(0), -math.inf, math.nan))


@outlined
def log1p(x: Vector) -> Vector:
    if not x.wide:
        return singly(math.log1p, x)
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + where(lost.equals(lost), lost, 0)


def power(base: Vector, exponent: Vector) -> Vector:
    """Its relative error is that of rounding, times the log of the result."""
    if not (base.wide or exponent.wide):
        return singly(math.pow, base, exponent)
    size = exp(exponent * log(native("fabs", base)))
    half = 0.5 * exponent
    odd = where(native("floor", exponent).equals(exponent), -size, math.nan)
    signed = where(base < 0, where(native("floor", half).equals(half), size, odd), size)
    return where(exponent.equals(0), 1, where(base.equals(1), 1, signed))


def _shifted(x: Vector) -> tuple[Vector, Vector, Vector]:
    """y, which is large enough for a series; then gamma(y) / gamma(x), and the derivative of that."""
    is_small = x < _SHIFT
    product, slope = x, number(1)
    for step in range(1, _SHIFT):
        product, slope = product * (x + step), slope * (x + step) + product
    y = where(x < 0, math.nan, where(is_small, x + _SHIFT, x))
    return y, where(is_small, product, 1), where(is_small, slope, 0)


@outlined
def lgamma(x: Vector) -> Vector:
    """NaN below 0, where no density needs it."""
    y, product, _ = _shifted(x)
    inverse = 1 / y
    terms = [bernoulli / (2 * n * (2 * n - 1)) for n, bernoulli in enumerate(_BERNOULLI, 1)]
    series = inverse * polynomial(inverse * inverse, terms) + 0.5 * (math.log(2 * math.pi) - 1)
    return (y - 0.5) * (log(y) - 1) - log(product) + series


@outlined
def digamma(x: Vector) -> Vector:
    y, product, slope = _shifted(x)
    inverse = 1 / y
    series = polynomial(inverse * inverse, [bernoulli / (2 * n) for n, bernoulli in enumerate(_BERNOULLI, 1)])
    return log(y) - inverse * (0.5 + inverse * series) - slope / product
