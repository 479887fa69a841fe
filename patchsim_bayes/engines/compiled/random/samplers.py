"""A draw in every cell of a row.

Vector code in single precision settles a cell only where its rounding cannot change the answer. The few cells that it
leaves open go to exact scalar code, with the same uniform number. A sampler takes the random state, the length of a
row, and rows: one for its result, and then its arguments.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros

from patchsim_bayes.engines.compiled.random import quantiles, streams
from patchsim_bayes.engines.compiled.random.quantiles import MOST, SMALL, bracket
from patchsim_bayes.engines.compiled.random.streams import OPEN, next_draw, start_stream, uniform_at, uniforms_at
from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.pointers import FLOATS, Pointer, integers
from patchsim_bayes.engines.compiled.simd.loops import Place, Rows, Strata, swept
from patchsim_bayes.engines.compiled.simd.single import central_quantile, exp, log, log_of_complement, narrowed, widened
from patchsim_bayes.engines.compiled.simd.vectors import (
    SINGLE,
    UNROLLED,
    WORD,
    Variable,
    Vector,
    any_above,
    builder,
    lanes_of,
    native,
    number,
    unrolled,
    where,
)

_ROUNDING, _SUM_ERROR = 5e-7, 2e-5  # bounds for single precision: on a mean, and on a sum of probabilities
_MOST_TERMS = 40  # of that sum, which leave less than its error to a SMALL mean
_WHOLE = 2.0**24  # up to which single precision holds every count


def _in_vectors(function: Callable[..., Vector]) -> Any:
    """Makes a sweep over one vector of cells, which notes those that `function` leaves as NaN.

    The function is given a way to get the uniform numbers of the draw and of those after it, and the arguments.
    """

    def sweep(cells: Strata, random: Any, draws: Any, rows: Rows) -> None:
        emit, place = builder(), Place(cells.first, True)
        with unrolled(SINGLE):
            arguments = [narrowed(rows[row, place]) for row in range(1, function.__code__.co_argcount)]
            drawn = function(lambda index: uniforms_at(random, emit.extract_value(draws, index), place), *arguments)
            rows[0, place] = widened(drawn)
            note = emit.gep(emit.inttoptr(random, WORD.as_pointer()), [WORD(OPEN)])
            emit.store(emit.xor(lanes_of(drawn.equals(drawn)), WORD(2**UNROLLED - 1)), note)

    return swept(sweep)


def _searched(u: Vector, mean: Vector, p: Vector, log_of_none: Vector) -> Vector:
    """Counts up from 0 in every lane, until the last has passed its u.

    What is left of u is scaled to lie between 0 and 1 where it is too close to call, and then counts as a fraction.
    """
    emit = builder()
    mass = Variable(exp(log_of_none) * (0.5 / _SUM_ERROR))
    scale = 1 / (1 - p)
    slope, base = p * scale, (mean + p) * scale  # P(k) / P(k - 1) is base / k - slope
    count = Variable(0)
    left = Variable(u * (0.5 / _SUM_ERROR) + 0.5 - mass.get())
    with cgutils.for_range(emit, WORD(_MOST_TERMS), WORD(1)) as loop:
        with emit.if_then(emit.not_(any_above(left.get(), 0))):
            loop.do_break()
        share = where(left.get() > 0, left.get(), 0)
        count.set(count.get() + where(share < 1, share, 1))
        mass.set(mass.get() * (base * (1 / Vector(emit.sitofp(loop.index, SINGLE))) - slope))
        left.set(left.get() - mass.get())
    whole = where(native("fabs", u - 0.5) < 0.4995, native("floor", count.get()), -1)  # in a tail, fractions add up
    return where(whole.equals(count.get()), whole, math.nan)


def _counts(u: Vector, n: Vector | None, mean: Vector, p: Vector) -> Vector:
    """The arguments must be valid in every lane. P(0) is at least 1 - mean."""
    excess = where(mean < SMALL, u + mean - (1 - _SUM_ERROR), -1)
    count = Variable(0)
    with builder().if_then(any_above(excess, 0)):
        small_mean, small_p = where(mean < SMALL, mean, 0), where(mean < SMALL, p, 0)
        log_of_none = -small_mean if n is None else n * log_of_complement(small_p)
        count.set(_searched(u, small_mean, small_p, log_of_none))
    with builder().if_then(any_above(mean, SMALL - 0.001)):
        z, variance = central_quantile(u), mean * (1 - p)
        low, high = bracket(where(z * z < variance + 4, z, math.nan), mean, p, native("sqrt", variance), _ROUNDING)
        whole = native("floor", high)
        count.set(where(mean < SMALL, count.get(), where(low >= whole, whole, math.nan)))
    return count.get()


@_in_vectors
def _binomials(uniforms: Callable[[int], Vector], count: Vector, odds: Vector) -> Vector:
    u = uniforms(0)
    p = where(odds < 1, odds, 1) / (1 + odds)  # of the rarer outcome
    valid = where(odds >= 0, where(count < where(odds > 1, _WHOLE, 0.5 * MOST), count, -1), -1)
    n, p = where(valid >= 0, count, 0), where(valid >= 0, p, 0)
    rarer = _counts(where(odds > 1, 1 - u, u), n, n * p, p)
    return where(valid >= 0, where(odds > 1, count - rarer, rarer), math.nan)


@_in_vectors
def _poissons(uniforms: Callable[[int], Vector], mean: Vector) -> Vector:
    return where(mean >= 0, _counts(uniforms(0), None, where(mean >= 0, mean, 0), number(0)), math.nan)


@_in_vectors
def _normals(uniforms: Callable[[int], Vector]) -> Vector:
    return central_quantile(uniforms(0))


@_in_vectors
def _gammas(uniforms: Callable[[int], Vector], variance: Vector) -> Vector:
    """The first two attempts of `_gamma`."""
    d = 1 / variance + where(variance > 1, 2 / 3, -1 / 3)
    scale, margin = 1 / native("sqrt", 9 * d), 2e-4 + 2e-6 * d

    def attempt(first: int) -> tuple[Vector, Vector]:
        """What is clearly accepted, and a number that is positive where it is clearly rejected."""
        z, u = central_quantile(uniforms(first)), uniforms(first + 1)
        root = 1 + z * scale
        cube = root * root * root
        slack = where(root > 0.1, where(u > 1e-3, 0.5 * z * z + d * (1 - cube + 3 * log(root)) - log(u), 0), 0)
        return where(slack > margin, cube, math.nan), where(root < -0.001, 1, where(slack < -margin, 1, 0))

    cube, rejected = attempt(1)
    accepted = Variable(cube)
    with builder().if_then(any_above(rejected, 0)):
        accepted.set(where(rejected > 0, attempt(3)[0], cube))
    with builder().if_then(any_above(where(variance > 1, 1, 0), 0)):
        u = uniforms(0)
        power = where(u > 1e-3, variance * log(u), math.nan)
        accepted.set(accepted.get() * where(variance > 1, where(power > -60, exp(power), math.nan), 1))
    return where(variance > 1e-4, d * variance * accepted.get(), where(variance.equals(0), 1, math.nan))


@helper
def _gamma(random: int, draws: tuple, cell: int, variance: float) -> float:
    """With a mean of 1, by the method of Marsaglia and Tsang (2000). NaN if that is no variance."""
    if not 1e-300 < variance < math.inf:
        return 1.0 if 0 <= variance <= 1e-300 else math.nan
    d = 1 / variance + (2 / 3 if variance > 1 else -1 / 3)
    start_stream(random, draws[5], cell)
    attempt = 1  # the first of the two draws that it uses
    while True:
        if attempt < 5:
            level, u = uniform_at(random, draws[attempt], cell), uniform_at(random, draws[attempt + 1], cell)
        else:
            level, u = streams.uniform(random), streams.uniform(random)
        attempt += 2
        z = quantiles.normal(level)
        root = 1 + z / math.sqrt(9 * d)
        cube = root * (root * root)
        if cube > 0 and math.log(u) < 0.5 * z * z + d * (1 - cube + math.log(cube)):
            shrinking = uniform_at(random, draws[0], cell) ** variance if variance > 1 else 1.0  # for a shape below 1
            return d * cube * variance * shrinking


@helper
def _open_lanes(random: int, n: int, first: int) -> int:
    """A bit for each cell from `first` that vector code has left, or that it could not take."""
    return integers(random)[OPEN] if first + UNROLLED <= n else (1 << (n - first)) - 1


def binomial(random: int, n: int, rows: Pointer) -> None:
    """Its arguments are the count and the odds."""
    draw = next_draw(random)
    for first in range(0, n, UNROLLED):
        if first + UNROLLED <= n:
            _binomials((n, first, n), (random, (draw,), rows))
        lanes = _open_lanes(random, n, first)
        while lanes:
            i = first + trailing_zeros(lanes)
            lanes &= lanes - 1
            rows[i] = quantiles.binomial(uniform_at(random, draw, i), rows[n + i], rows[2 * n + i])


def poisson(random: int, n: int, rows: Pointer) -> None:
    draw = next_draw(random)
    for first in range(0, n, UNROLLED):
        if first + UNROLLED <= n:
            _poissons((n, first, n), (random, (draw,), rows))
        lanes = _open_lanes(random, n, first)
        while lanes:
            i = first + trailing_zeros(lanes)
            lanes &= lanes - 1
            rows[i] = quantiles.poisson(uniform_at(random, draw, i), rows[n + i])


def normal(random: int, n: int, rows: Pointer) -> None:
    draw = next_draw(random)
    for first in range(0, n, UNROLLED):
        if first + UNROLLED <= n:
            _normals((n, first, n), (random, (draw,), rows))
        lanes = _open_lanes(random, n, first)
        while lanes:
            i = first + trailing_zeros(lanes)
            lanes &= lanes - 1
            rows[i] = quantiles.normal(uniform_at(random, draw, i))


def gamma(random: int, n: int, rows: Pointer) -> None:
    first_draws = (next_draw(random), next_draw(random), next_draw(random))
    draws = (*first_draws, next_draw(random), next_draw(random), next_draw(random))
    for first in range(0, n, UNROLLED):
        if first + UNROLLED <= n:
            _gammas((n, first, n), (random, draws, rows))
        lanes = _open_lanes(random, n, first)
        while lanes:
            i = first + trailing_zeros(lanes)
            lanes &= lanes - 1
            rows[i] = _gamma(random, draws, i, rows[n + i])


def uniform(random: int, n: int, rows: Pointer) -> None:
    draw = next_draw(random)
    for i in range(n):
        rows[i] = uniform_at(random, draw, i)


_SAMPLERS = {function.__name__: function for function in (binomial, poisson, normal, gamma, uniform)}


@cache
def sampler(name: str) -> Any:
    return callback(_SAMPLERS[name], types.void(types.intp, types.intp, FLOATS))
