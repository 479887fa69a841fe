"""What generated blocks are made with, and how fixed loops call them."""

from collections.abc import Callable
from typing import Any

from numba import types

from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.pointers import FLOATS, Pointer, Record, at, call, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import table_at
from patchsim_bayes.model.expressions.schedule import ROUNDING

ARGUMENTS = "n, first, last, t, held, frame, out, fixed, tape, frame_bar, fixed_bar, tables"
_SIGNATURE = types.void(*[types.intp] * 3, *[types.float64] * 2, *[FLOATS] * 6, types.intp)


def generated(function: Callable[..., None]) -> Any:
    return callback(function, _SIGNATURE)


@helper
def _run(
    block: Record, first: int, last: int, t: float, held: float, frame: Pointer, out: Pointer, tape: Pointer
) -> None:
    n, fixed = block.size, floats(block.fixed)
    call(block.forward, (n, first, last, t, held, frame, out, fixed, tape, frame, fixed, block.tables))


@helper
def run_on(block: Record, first: int, last: int, t: float, held: float, frame: Pointer, out: Pointer) -> None:
    """For some strata only, which a block that couples them does not allow."""
    _run(block, first, last, t, held, frame, out, frame)


@helper
def run_taped(block: Record, t: float, held: float, frame: Pointer, out: Pointer, tape: Pointer) -> None:
    _run(block, 0, block.size, t, held, frame, out, tape)


@helper
def run(block: Record, t: float, held: float, frame: Pointer, out: Pointer) -> None:
    _run(block, 0, block.size, t, held, frame, out, frame)


@helper
def run_back(block: Record, t: float, held: float, frame: Pointer, out_bar: Pointer, frame_bar: Pointer) -> None:
    """Sets `frame_bar`, and adds to the block's `fixed_bar`. The frame, or the tape, must be as it was left."""
    fixed, fixed_bar = floats(block.fixed), floats(block.fixed_bar)
    n, tables = block.size, block.tables
    call(block.reverse, (n, 0, n, t, held, frame, out_bar, fixed, frame, frame_bar, fixed_bar, tables))


@helper
def _offset_at(table: Record, held: float) -> int:
    low, high = 0, table.levels
    while high - low > 1:
        middle = (low + high) // 2
        if floats(table.times)[middle] <= held + ROUNDING:
            low = middle
        else:
            high = middle
    return integers(table.rows)[low] * table.width


@helper
def values_at(tables: int, index: int, held: float) -> Pointer:
    table = table_at(tables, index)
    return at(floats(table.values), _offset_at(table, held))


@helper
def bars_at(tables: int, index: int, held: float) -> Pointer:
    table = table_at(tables, index)
    return at(floats(table.values_bar), _offset_at(table, held))


@helper
def multiply(
    tables: int, index: int, held: float, rows: Pointer, source: int, target: int, soon: Pointer, count: int
) -> None:
    """Sets row `target` to a matrix times row `source`. `count` rows from `soon` on will be needed next."""
    matrix, weights = table_at(tables, index), values_at(tables, index, held)
    values, result = at(rows, source * matrix.size), at(rows, target * matrix.size)
    call(matrix.multiply, (tables, index, weights, values, result, soon, count))


@helper
def draw(tables: int, index: int, n: int, rows: Pointer, row: int) -> None:
    """Fills a row with random draws, whose arguments are the rows after it."""
    table = table_at(tables, index)
    call(table.sampler, (table.random, n, at(rows, row * n)))


@helper
def add_to_weights(tables: int, index: int, values: Pointer, result_bar: Pointer) -> None:
    """Adds one product's share to the adjoint of a matrix's fitted weights."""
    matrix = table_at(tables, index)
    targets, columns, weights_bar = integers(matrix.targets), integers(matrix.columns), floats(matrix.values_bar)
    for edge in range(matrix.edges):
        weights_bar[edge] += result_bar[targets[edge]] * values[columns[edge]]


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


@helper
def add_weighted(target: Pointer, source: Pointer, count: int, weights: Pointer, width: int, sign: float) -> None:
    """There is one weight if `width` is 1, and otherwise one for each."""
    if width == 1:
        weight = sign * weights[0]
        for index in range(count):
            target[index] += weight * source[index]
    else:
        for index in range(count):
            target[index] += sign * weights[index] * source[index]


@helper
def add_products(target: Pointer, width: int, one: Pointer, other: Pointer, count: int) -> None:
    """The adjoint of those weights."""
    if width == 1:
        total = 0.0
        for index in range(count):
            total += one[index] * other[index]
        target[0] += total
    else:
        for index in range(count):
            target[index] += one[index] * other[index]
