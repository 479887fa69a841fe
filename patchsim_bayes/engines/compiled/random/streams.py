"""Uniform random numbers, by the mixing function of SplitMix64 (Steele, Lea and Flood, 2014).

Each cell has a key, and each draw a word of its own. The two decide the draw's number in that cell. So no result
depends on the threads, and two scenarios give a draw the same number even after their states have parted.

The state is an array of words: a stream for scalar code, a counter of draws, a sampler's note of its open lanes, and
the keys. For each vector of cells, the keys' low halves come first and then their high halves.
"""

from typing import Any

import numpy as np

from patchsim_bayes.engines.compiled.runtime.buffers import zeros
from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.pointers import integers, short_integers
from patchsim_bayes.engines.compiled.simd.loops import Place
from patchsim_bayes.engines.compiled.simd.vectors import SHORT, SINGLE, UNROLLED, WORD, Vector, builder, kind, repeated

_STREAM, _COUNTER, OPEN, _KEYS = 0, 1, 2, 8
_INCREMENT, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_SHORT_FIRST, _SHORT_SECOND = 0x21F0AAAD, 0x735A2D97  # of a 32-bit mixer from Wellons's hash prospector


def new_state(cells: int) -> np.ndarray:
    """With room after it, so that its cache lines are its own."""
    return zeros(2 * _KEYS + UNROLLED + cells, dtype=np.intp)


@helper
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@helper
def _low_half(cell: int) -> int:
    return 2 * _KEYS + cell + (cell & -UNROLLED)


@helper
def start_stage(random: int, seed: int, stage: int, first: int, lanes: int, strata: int) -> None:
    """Sets the keys of `lanes` particles, from the one numbered `first`."""
    halves = short_integers(random)
    base = _mixed(_mixed(np.uint64(seed) + _INCREMENT) ^ np.uint64(stage))
    integers(random)[_COUNTER] = _mixed(base)
    for stratum in range(strata):
        for lane in range(lanes):
            key = _mixed(base + np.uint64(1 + (first + lane) * strata + stratum) * _INCREMENT)
            place = _low_half(stratum * lanes + lane)
            halves[place], halves[place + UNROLLED] = key, key >> np.uint64(32)


@helper
def next_draw(random: int) -> np.int64:
    integers(random)[_COUNTER] = np.uint64(integers(random)[_COUNTER]) + _INCREMENT
    return np.int64(_mixed(np.uint64(integers(random)[_COUNTER])))


@helper
def _word_at(random: int, draw: int, cell: int) -> np.uint64:
    halves, place = short_integers(random), _low_half(cell)
    key = np.uint64(halves[place + UNROLLED]) << np.uint64(32) | np.uint64(halves[place])
    return _mixed(key + np.uint64(draw))


@helper
def _as_uniform(word: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def uniform_at(random: int, draw: int, cell: int) -> float:
    """Its first 23 bits come from a short hash, which is all that vector code computes."""
    halves, place = short_integers(random), _low_half(cell)
    short = np.uint32(halves[place] + np.uint32(draw))
    short = np.uint32(np.uint32((short ^ short >> 16) * _SHORT_FIRST) + halves[place + UNROLLED])
    short = np.uint32((short ^ short >> 15) * _SHORT_SECOND)
    first = np.uint64((short ^ short >> 15) >> 9)
    return _as_uniform(first << np.uint64(41) | _word_at(random, draw, cell) >> np.uint64(23))


def uniforms_at(random: Any, draw: Any, place: Place) -> Vector:
    """The same to within 2**-24, for a vector of cells in single precision."""
    emit, shorts = builder(), kind(SHORT)
    keys = emit.inttoptr(emit.add(random, emit.mul(emit.add(place.first, WORD(_KEYS)), WORD(8))), shorts.as_pointer())
    low, high = (emit.load(emit.gep(keys, [WORD(half)]), align=4) for half in (0, 1))

    def folded(short: Any, shift: int) -> Any:
        return emit.xor(short, emit.lshr(short, repeated(SHORT(shift))))

    short = folded(emit.add(low, repeated(emit.trunc(draw, SHORT))), 16)
    short = folded(emit.add(emit.mul(short, repeated(SHORT(_SHORT_FIRST))), high), 15)
    short = folded(emit.mul(short, repeated(SHORT(_SHORT_SECOND))), 15)
    return Vector(emit.bitcast(short, kind(SINGLE))).with_bits(("lshr", 9), ("or_", 0x3F800000)) - (1 - 2.0**-24)


@helper
def start_stream(random: int, draw: int, cell: int) -> None:
    """For a draw that needs many numbers, which `uniform` then gives."""
    integers(random)[_STREAM] = _word_at(random, draw, cell)


@helper
def uniform(random: int) -> float:
    integers(random)[_STREAM] = np.uint64(integers(random)[_STREAM]) + _INCREMENT
    return _as_uniform(_mixed(np.uint64(integers(random)[_STREAM])))
