"""The arrays that compiled code works in. All come from `allocate`, so that a test can put guards around them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

_CACHE_LINE = 64  # bytes


class Buffers(NamedTuple):
    """Values, and their adjoint."""

    values: np.ndarray
    bar: np.ndarray


def allocate(size: int, dtype: np.dtype, on_cache_line: bool) -> np.ndarray:
    if not on_cache_line:
        return np.zeros(size, dtype)
    room = np.zeros(size + _CACHE_LINE // dtype.itemsize, dtype)
    first = -room.ctypes.data % _CACHE_LINE // dtype.itemsize
    return room[first : first + size]


def zeros(*shape: int, dtype: DTypeLike = float) -> np.ndarray:
    return allocate(math.prod(map(int, shape)), np.dtype(dtype), False).reshape(shape)


def with_adjoint(*shape: int) -> Buffers:
    return Buffers(zeros(*shape), zeros(*shape))


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy in floats that starts on a cache line, so that no vector of it straddles two."""
    copy = allocate(values.size, np.dtype(float), True).reshape(values.shape)
    copy[...] = values
    return copy


def as_floats(values: ArrayLike) -> np.ndarray:
    """For compiled code to read. An array that is already contiguous and of this type is used where it lies."""
    return np.ascontiguousarray(values, dtype=float)


def as_integers(values: ArrayLike) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.intp)
