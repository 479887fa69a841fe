"""Matrix times vector: dense, sparse, for a pack of particles, or at random. `packings` orders their weights."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from patchsim_bayes.engines.compiled.random.quantiles import binomial
from patchsim_bayes.engines.compiled.random.streams import next_draw, start_stream, uniform
from patchsim_bayes.engines.compiled.runtime.cache import callback
from patchsim_bayes.engines.compiled.runtime.calls import fill
from patchsim_bayes.engines.compiled.runtime.pointers import FLOATS, Pointer, at, integers, prefetch, short_integers
from patchsim_bayes.engines.compiled.runtime.records import table_at
from patchsim_bayes.engines.compiled.simd.costs import BATCH
from patchsim_bayes.engines.compiled.simd.loops import Place, Rows, Strata, counted, swept
from patchsim_bayes.engines.compiled.simd.vectors import FLOAT, WIDTH, WORD, Variable, Vector, builder, kind

PANEL = 8  # vectors of rows that a dense product sums at once, in registers
SLICE = 4  # rows that a sparse one does


@cache
def compiled(function: Callable[..., None]) -> Any:
    return callback(function, types.void(types.intp, types.intp, FLOATS, FLOATS, FLOATS, FLOATS, types.intp))


def sparse(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, soon: Pointer, rows_soon: int
) -> None:
    """Meanwhile it fetches the rows of the tape that are needed next, which in a large model are not in any cache."""
    matrix = table_at(tables, index)
    starts, rows, columns = integers(matrix.starts), integers(matrix.packed_rows), short_integers(matrix.packed_columns)
    for part in range((matrix.size + SLICE - 1) // SLICE):
        for row in range(rows_soon):
            prefetch(at(soon, SLICE * (part * rows_soon + row)))
        _rows((matrix.size, starts[part], starts[part + 1]), (weights, columns, values, rows, SLICE * part, result))


@swept
def _rows(edges: Strata, weights: Rows, columns: Rows, values: Rows, rows: Rows, first: Any, result: Rows) -> None:
    """Loads are what limit it, so the weights come as one vector, and the columns two to a word."""
    emit, lanes = builder(), ir.VectorType(FLOAT, SLICE)
    total = cgutils.alloca_once_value(emit, lanes(None))

    def read(array: Rows, place: Any, what: Any) -> Any:
        return emit.load(emit.bitcast(emit.gep(array.pointer, [place]), what.as_pointer()), align=4)

    for place in counted(edges.first, edges.end, SLICE):
        gathered = lanes(ir.Undefined)
        for lane in range(0, SLICE, 2):
            pair = read(columns, emit.add(place, WORD(lane)), WORD)
            halves = (emit.and_(pair, WORD(2**32 - 1)), emit.lshr(pair, WORD(32)))
            for index, column in enumerate(halves if sys.byteorder == "little" else halves[::-1], lane):
                gathered = emit.insert_element(gathered, read(values, column, FLOAT), WORD(index))
        product = emit.fmul(read(weights, place, lanes), gathered, flags=["contract"])
        emit.store(emit.fadd(emit.load(total), product, flags=["contract"]), total)
    for lane in range(SLICE):
        row = Place(read(rows, emit.add(first, WORD(lane)), WORD), False)
        result[0, row] = Vector(emit.extract_element(emit.load(total), WORD(lane)))


def sparse_batch(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, soon: Pointer, rows_soon: int
) -> None:
    """For BATCH rows of values, which it first interleaves in the rows after them."""
    matrix = table_at(tables, index)
    n, starts, rows = matrix.size, integers(matrix.starts), integers(matrix.packed_rows)
    interleaved, columns = at(values, BATCH * n), short_integers(matrix.packed_columns)
    for i in range(n):
        for lane in range(BATCH):
            interleaved[BATCH * i + lane] = values[lane * n + i]
    for part in range((n + SLICE - 1) // SLICE):
        for row in range(rows_soon):
            prefetch(at(soon, SLICE * (part * rows_soon + row)))
        _slice((n, starts[part], starts[part + 1]), (weights, columns, interleaved, rows, SLICE * part, result))


@swept
def _slice(
    edges: Strata, weights: Rows, columns: Rows, interleaved: Rows, rows: Rows, first: Any, result: Rows
) -> None:
    emit, lanes = builder(), ir.VectorType(FLOAT, BATCH)
    values = emit.bitcast(interleaved.pointer, lanes.as_pointer())
    totals = [cgutils.alloca_once_value(emit, lanes(None)) for _ in range(SLICE)]

    def read(array: Rows, start: Any, offset: int) -> Any:
        return emit.load(emit.gep(array.pointer, [emit.add(start, WORD(offset))]))

    for place in counted(edges.first, edges.end, SLICE):
        for offset, total in enumerate(totals):
            weight = emit.insert_element(lanes(ir.Undefined), read(weights, place, offset), WORD(0))
            weight = emit.shuffle_vector(weight, weight, ir.VectorType(ir.IntType(32), BATCH)(None))
            column_values = emit.load(emit.gep(values, [read(columns, place, offset)]), align=8)
            so_far = emit.load(total)
            product = emit.fmul(weight, column_values, flags=["contract"])
            emit.store(emit.fadd(so_far, product, flags=["contract"]), total)
    for offset, total in enumerate(totals):
        row = Place(read(rows, first, offset), False)
        for lane in range(BATCH):
            result[lane, row] = Vector(emit.extract_element(emit.load(total), WORD(lane)))


def across_lanes(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, _soon: Pointer, _rows: int
) -> None:
    matrix = table_at(tables, index)
    lanes, starts, columns = matrix.lanes, integers(matrix.starts), integers(matrix.column_cells)
    for vector in range(matrix.vectors):
        for row in range(matrix.size // lanes):
            source = at(values, vector * matrix.size)
            target = at(result, vector * matrix.size + row * lanes)
            _row_of_lanes((lanes, 0, lanes), (starts[row], starts[row + 1], weights, columns, source, target))


@swept
def _row_of_lanes(lanes: Strata, first: Any, end: Any, weights: Rows, columns: Rows, values: Rows, row: Rows) -> None:
    emit = builder()
    for i in lanes.in_groups():
        total = Variable(0)
        for edge in counted(first, end):
            source = Place(emit.add(i.first, emit.load(emit.gep(columns.pointer, [edge]))), True)
            total.set(total.get() + weights[0, Place(edge, False)] * values[0, source])
        row[0, i] = total.get()


def scatter(
    tables: int, index: int, odds: Pointer, people: Pointer, result: Pointer, _soon: Pointer, _rows: int
) -> None:
    matrix = table_at(tables, index)
    lanes, random = matrix.lanes, matrix.random
    draw = next_draw(random)
    fill(result, matrix.size, 0.0)
    for cell in range(matrix.size):
        left = people[cell]
        column, lane = divmod(cell, lanes)
        start_stream(random, draw, cell)
        for edge in range(integers(matrix.starts)[column], integers(matrix.starts)[column + 1]):
            if left == 0:
                break
            taken = binomial(uniform(random), left, odds[edge])
            result[integers(matrix.targets)[edge] * lanes + lane] += taken
            left -= taken


def dense(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, _soon: Pointer, _rows: int
) -> None:
    n = table_at(tables, index).size
    _panels((n, 0, n), (weights, values, result))


@swept
def _panels(strata: Strata, weights: Rows, values: Rows, result: Rows) -> None:
    emit, n = builder(), strata.end
    for first in counted(WORD(0), n, PANEL * WIDTH):
        needed = emit.udiv(emit.add(emit.sub(n, first), WORD(WIDTH - 1)), WORD(WIDTH))
        for vectors in range(1, PANEL + 1):  # a loop for each height, since registers cannot be indexed
            with emit.if_then(emit.icmp_signed("==" if vectors < PANEL else ">=", needed, WORD(vectors))):
                _panel(first, vectors, n, weights, values, result)


def _panel(first: Any, vectors: int, n: Any, weights: Rows, values: Rows, result: Rows) -> None:
    emit = builder()
    totals = [cgutils.alloca_once_value(emit, kind(FLOAT)(None)) for _ in range(vectors)]
    for column in counted(WORD(0), n):
        start = emit.add(emit.mul(first, n), emit.mul(column, WORD(vectors * WIDTH)))
        for index, total in enumerate(totals):
            column_weights = weights[0, Place(emit.add(start, WORD(index * WIDTH)), True)]
            emit.store((Vector(emit.load(total)) + column_weights * values[0, Place(column, False)]).value, total)
    for index, total in enumerate(totals):
        row = emit.add(first, WORD(index * WIDTH))
        place = Place(row, True) if index < vectors - 1 else Place.up_to(row, n)
        result[0, place] = Vector(emit.load(total))
