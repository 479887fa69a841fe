"""Matrix times vector, dense or sparse, and the order in which each kind wants the weights."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from patchsim_bayes.engines.compiled.random.quantiles import binomial
from patchsim_bayes.engines.compiled.random.streams import next_draw, start_stream, uniform
from patchsim_bayes.engines.compiled.runtime.cache import callback
from patchsim_bayes.engines.compiled.runtime.calls import fill
from patchsim_bayes.engines.compiled.runtime.pointers import FLOATS, Pointer, at, integers, prefetch, short_integers
from patchsim_bayes.engines.compiled.runtime.records import Fields, table_at
from patchsim_bayes.engines.compiled.simd.costs import BATCH, dense_cost
from patchsim_bayes.engines.compiled.simd.loops import Place, Rows, Strata, counted, swept
from patchsim_bayes.engines.compiled.simd.vectors import FLOAT, WIDTH, WORD, Variable, Vector, builder, kind
from patchsim_bayes.model.expressions.coupling import Matrix, Scatter
from patchsim_bayes.model.expressions.graph import Integers

_PANEL = 8  # vectors of rows that a dense product sums at once, in registers
_SLICE = 4  # rows that a sparse one does


@dataclass(frozen=True)
class Packing:
    edges: Integers  # of each place among the packed weights; one past the last edge stands for a weight of 0
    fields: Fields  # of the matrix's record


def packing_of(matrix: Matrix, dense: bool | None = None) -> Packing:
    """By default the quicker kind. That follows from counts and not from a clock, so that a seed gives one result."""
    n, by_slices = matrix.size, _by_slices(matrix)
    if dense is None:
        is_quicker = dense_cost(n) < len(by_slices.edges) + 2 * n
        dense = is_quicker and np.bincount(matrix.rows * n + matrix.columns).max(initial=0) == 1
    return _by_panels(matrix) if dense else by_slices


def batch_packing_of(matrix: Matrix) -> Packing:
    packing = _by_slices(matrix)
    return Packing(packing.edges, packing.fields | {"multiply": _compiled(_sparse_batch).address})


def lane_packing_of(matrix: Matrix, lanes: int, vectors: int) -> Packing:
    """For a pack of particles, which all take each weight at once."""
    edges = np.lexsort((matrix.columns, matrix.rows))
    fields = {"multiply": _compiled(_across_lanes).address, "size": matrix.size * lanes, "lanes": lanes}
    fields |= {"starts": np.searchsorted(matrix.rows[edges], np.arange(matrix.size + 1)), "vectors": vectors}
    return Packing(edges, fields | {"packed_columns": matrix.columns[edges].astype(np.intp) * lanes})


def scattering_of(scatter: Scatter, lanes: int) -> Fields:
    """The fields of a random product, whose weights are its odds in their own order."""
    fields = {"multiply": _compiled(_scatter).address, "size": scatter.size * lanes, "lanes": lanes}
    starts = np.searchsorted(scatter.columns, np.arange(scatter.size + 1))
    return fields | {"starts": starts, "targets": scatter.rows.astype(np.intp)}


def _by_panels(matrix: Matrix) -> Packing:
    n, height = matrix.size, _PANEL * WIDTH
    edges = np.full((-(-n // WIDTH) * WIDTH, n), len(matrix.rows))
    edges[matrix.rows, matrix.columns] = np.arange(len(matrix.rows))
    panels = [edges[first : first + height].T.ravel() for first in range(0, n, height)]
    return Packing(np.concatenate(panels), {"multiply": _compiled(_dense).address, "size": n})


def _by_slices(matrix: Matrix) -> Packing:
    """Rows of like length side by side: the SELL format of Kreutzer and others (2014)."""
    n, count = matrix.size, len(matrix.rows)
    lengths, order = np.bincount(matrix.rows, minlength=n), np.lexsort((matrix.columns, matrix.rows))
    rows = np.pad(np.argsort(-lengths, kind="stable"), (0, -n % _SLICE), "edge").reshape(-1, _SLICE)
    starts = np.append(0, np.cumsum(lengths[rows[:, 0]]))
    slices = np.repeat(np.arange(len(rows)), np.diff(starts))
    row, rank = rows[slices], (np.arange(len(slices)) - starts[slices])[:, None]
    edges = np.append(order, count)[np.where(rank < lengths[row], (np.cumsum(lengths) - lengths)[row] + rank, count)]
    columns = np.where(edges < count, np.append(matrix.columns, 0)[edges], row).astype(np.int32)
    fields = {"multiply": _compiled(_sparse).address, "size": n, "starts": _SLICE * starts}
    return Packing(edges.ravel(), fields | {"packed_rows": rows, "packed_columns": columns})


@cache
def _compiled(function: Callable[..., None]) -> Any:
    return callback(function, types.void(types.intp, types.intp, FLOATS, FLOATS, FLOATS, FLOATS, types.intp))


def _sparse(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, soon: Pointer, rows_soon: int
) -> None:
    """Meanwhile it fetches the rows of the tape that are needed next, which in a large model are not in any cache."""
    matrix = table_at(tables, index)
    starts, rows, columns = integers(matrix.starts), integers(matrix.packed_rows), short_integers(matrix.packed_columns)
    for part in range((matrix.size + _SLICE - 1) // _SLICE):
        for row in range(rows_soon):
            prefetch(at(soon, _SLICE * (part * rows_soon + row)))
        _rows((matrix.size, starts[part], starts[part + 1]), (weights, columns, values, rows, _SLICE * part, result))


@swept
def _rows(edges: Strata, weights: Rows, columns: Rows, values: Rows, rows: Rows, first: Any, result: Rows) -> None:
    """Loads are what limit it, so the weights come as one vector, and the columns two to a word."""
    emit, lanes = builder(), ir.VectorType(FLOAT, _SLICE)
    total = cgutils.alloca_once_value(emit, lanes(None))

    def read(array: Rows, place: Any, what: Any) -> Any:
        return emit.load(emit.bitcast(emit.gep(array.pointer, [place]), what.as_pointer()), align=4)

    for place in counted(edges.first, edges.end, _SLICE):
        own = lanes(ir.Undefined)
        for lane in range(0, _SLICE, 2):
            pair = read(columns, emit.add(place, WORD(lane)), WORD)
            halves = (emit.and_(pair, WORD(2**32 - 1)), emit.lshr(pair, WORD(32)))
            for index, column in enumerate(halves if sys.byteorder == "little" else halves[::-1], lane):
                own = emit.insert_element(own, read(values, column, FLOAT), WORD(index))
        product = emit.fmul(read(weights, place, lanes), own, flags=["contract"])
        emit.store(emit.fadd(emit.load(total), product, flags=["contract"]), total)
    for lane in range(_SLICE):
        row = Place(read(rows, emit.add(first, WORD(lane)), WORD), False)
        result[0, row] = Vector(emit.extract_element(emit.load(total), WORD(lane)))


def _sparse_batch(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, soon: Pointer, rows_soon: int
) -> None:
    """For BATCH rows of values, which it first interleaves in the rows after them."""
    matrix = table_at(tables, index)
    n, starts, rows = matrix.size, integers(matrix.starts), integers(matrix.packed_rows)
    interleaved, columns = at(values, BATCH * n), short_integers(matrix.packed_columns)
    for i in range(n):
        for lane in range(BATCH):
            interleaved[BATCH * i + lane] = values[lane * n + i]
    for part in range((n + _SLICE - 1) // _SLICE):
        for row in range(rows_soon):
            prefetch(at(soon, _SLICE * (part * rows_soon + row)))
        _slice((n, starts[part], starts[part + 1]), (weights, columns, interleaved, rows, _SLICE * part, result))


@swept
def _slice(
    edges: Strata, weights: Rows, columns: Rows, interleaved: Rows, rows: Rows, first: Any, result: Rows
) -> None:
    emit, lanes = builder(), ir.VectorType(FLOAT, BATCH)
    values = emit.bitcast(interleaved.pointer, lanes.as_pointer())
    totals = [cgutils.alloca_once_value(emit, lanes(None)) for _ in range(_SLICE)]

    def read(array: Rows, start: Any, offset: int) -> Any:
        return emit.load(emit.gep(array.pointer, [emit.add(start, WORD(offset))]))

    for place in counted(edges.first, edges.end, _SLICE):
        for offset, total in enumerate(totals):
            weight = emit.insert_element(lanes(ir.Undefined), read(weights, place, offset), WORD(0))
            weight = emit.shuffle_vector(weight, weight, ir.VectorType(ir.IntType(32), BATCH)(None))
            own = emit.load(emit.gep(values, [read(columns, place, offset)]), align=8)
            emit.store(
                emit.fadd(emit.load(total), emit.fmul(weight, own, flags=["contract"]), flags=["contract"]), total
            )
    for offset, total in enumerate(totals):
        row = Place(read(rows, first, offset), False)
        for lane in range(BATCH):
            result[lane, row] = Vector(emit.extract_element(emit.load(total), WORD(lane)))


def _across_lanes(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, _soon: Pointer, _rows: int
) -> None:
    matrix = table_at(tables, index)
    lanes, starts, columns = matrix.lanes, integers(matrix.starts), integers(matrix.packed_columns)
    for vector in range(matrix.vectors):
        for row in range(matrix.size // lanes):
            own, target = at(values, vector * matrix.size), at(result, vector * matrix.size + row * lanes)
            _row_of_lanes((lanes, 0, lanes), (starts[row], starts[row + 1], weights, columns, own, target))


@swept
def _row_of_lanes(lanes: Strata, first: Any, end: Any, weights: Rows, columns: Rows, values: Rows, row: Rows) -> None:
    emit = builder()
    for i in lanes.in_groups():
        total = Variable(0)
        for edge in counted(first, end):
            source = Place(emit.add(i.first, emit.load(emit.gep(columns.pointer, [edge]))), True)
            total.set(total.get() + weights[0, Place(edge, False)] * values[0, source])
        row[0, i] = total.get()


def _scatter(
    tables: int, index: int, odds: Pointer, people: Pointer, result: Pointer, _soon: Pointer, _rows: int
) -> None:
    matrix = table_at(tables, index)
    lanes, random, draw = matrix.lanes, matrix.random, next_draw(matrix.random)
    fill(result, matrix.size, 0.0)
    for cell in range(matrix.size):
        left, (column, lane) = people[cell], divmod(cell, lanes)
        start_stream(random, draw, cell)
        for edge in range(integers(matrix.starts)[column], integers(matrix.starts)[column + 1]):
            if left == 0:
                break
            taken = binomial(uniform(random), left, odds[edge])
            result[integers(matrix.targets)[edge] * lanes + lane] += taken
            left -= taken


def _dense(
    tables: int, index: int, weights: Pointer, values: Pointer, result: Pointer, _soon: Pointer, _rows: int
) -> None:
    n = table_at(tables, index).size
    _panels((n, 0, n), (weights, values, result))


@swept
def _panels(strata: Strata, weights: Rows, values: Rows, result: Rows) -> None:
    emit, n = builder(), strata.end
    for first in counted(WORD(0), n, _PANEL * WIDTH):
        needed = emit.udiv(emit.add(emit.sub(n, first), WORD(WIDTH - 1)), WORD(WIDTH))
        for vectors in range(1, _PANEL + 1):  # a loop for each height, since registers cannot be indexed
            with emit.if_then(emit.icmp_signed("==" if vectors < _PANEL else ">=", needed, WORD(vectors))):
                _panel(first, vectors, n, weights, values, result)


def _panel(first: Any, vectors: int, n: Any, weights: Rows, values: Rows, result: Rows) -> None:
    emit = builder()
    totals = [cgutils.alloca_once_value(emit, kind(FLOAT)(None)) for _ in range(vectors)]
    for column in counted(WORD(0), n):
        start = emit.add(emit.mul(first, n), emit.mul(column, WORD(vectors * WIDTH)))
        for index, total in enumerate(totals):
            own = weights[0, Place(emit.add(start, WORD(index * WIDTH)), True)]
            emit.store((Vector(emit.load(total)) + own * values[0, Place(column, False)]).value, total)
    for index, total in enumerate(totals):
        row = emit.add(first, WORD(index * WIDTH))
        result[0, Place(row, True) if index < vectors - 1 else Place.up_to(row, n)] = Vector(emit.load(total))
