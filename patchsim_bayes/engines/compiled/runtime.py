"""What generated blocks are made with, and how fixed loops call them."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types

from patchsim_bayes.engines.compiled.cache import callback, helper
from patchsim_bayes.engines.compiled.pointers import FLOATS, Pointer, Record, at, call, floats, integers
from patchsim_bayes.engines.compiled.records import matrix_at

ARGUMENTS = "n, t, held, frame, out, fixed, frame_bar, fixed_bar, matrices"
_SIGNATURE = types.void(types.intp, types.float64, types.float64, *[FLOATS] * 5, types.intp)


def generated(function: Callable[..., None]) -> Any:
    return callback(function, _SIGNATURE)


@helper
def run(block: Record, t: float, held: float, frame: Pointer, out: Pointer) -> None:
    fixed = floats(block.fixed)
    call(block.forward, (block.size, t, held, frame, out, fixed, frame, fixed, block.matrices))


@helper
def run_back(block: Record, t: float, held: float, frame: Pointer, out_bar: Pointer, frame_bar: Pointer) -> None:
    """Sets `frame_bar`, and adds to the block's `fixed_bar`. The frame must be as `run` left it."""
    fixed, fixed_bar = floats(block.fixed), floats(block.fixed_bar)
    call(block.reverse, (block.size, t, held, frame, out_bar, fixed, frame_bar, fixed_bar, block.matrices))


@helper
def multiply(matrices: int, index: int, rows: Pointer, source: int, target: int) -> None:
    """Sets row `target` to a matrix times row `source`."""
    matrix = matrix_at(matrices, index)
    call(matrix.multiply, (matrices, index, at(rows, source * matrix.size), at(rows, target * matrix.size)))


def _sparse_product(matrices: int, index: int, values: Pointer, result: Pointer) -> None:
    matrix = matrix_at(matrices, index)
    starts, columns, weights = integers(matrix.starts), integers(matrix.columns), floats(matrix.weights)
    for row in range(matrix.size):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += weights[entry] * values[columns[entry]]
        result[row] = total


@cache
def sparse_product() -> Any:
    return callback(_sparse_product, types.void(types.intp, types.intp, FLOATS, FLOATS))


@helper
def fill(target: Pointer, count: int, value: float) -> None:
    for index in range(count):
        target[index] = value


@helper
def copy(target: Pointer, source: Pointer, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


@helper
def add(target: Pointer, source: Pointer, count: int) -> None:
    for index in range(count):
        target[index] += source[index]
