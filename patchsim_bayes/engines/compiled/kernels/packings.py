"""Which product multiplies by a matrix, and the order in which it wants the weights."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.compiled.kernels import products
from patchsim_bayes.engines.compiled.kernels.products import PANEL, SLICE, compiled
from patchsim_bayes.engines.compiled.runtime.buffers import as_integers
from patchsim_bayes.engines.compiled.runtime.fields import Fields
from patchsim_bayes.engines.compiled.simd.costs import dense_cost
from patchsim_bayes.engines.compiled.simd.vectors import WIDTH
from patchsim_bayes.model.expressions.coupling import Matrix, Scatter
from patchsim_bayes.model.expressions.graph import Integers


@dataclass(frozen=True)
class Packing:
    edges: Integers  # of each place among the packed weights; one past the last edge stands for a weight of 0
    fields: Fields  # of the matrix's record


def packing_of(matrix: Matrix, dense: bool | None = None) -> Packing:
    """By default the quicker kind. That follows from counts and not from a clock, so that a seed gives one result."""
    by_slices = _by_slices(matrix)
    if dense is None:
        is_quicker = dense_cost(matrix.size) < len(by_slices.edges) + 2 * matrix.size
        dense = is_quicker and _has_distinct_edges(matrix)
    return _by_panels(matrix) if dense else by_slices


def batch_packing_of(matrix: Matrix) -> Packing:
    packing = _by_slices(matrix)
    return Packing(packing.edges, packing.fields | {"multiply": compiled(products.sparse_batch)})


def lane_packing_of(matrix: Matrix, lanes: int, vectors: int) -> Packing:
    """For a pack of particles, which all take each weight at once."""
    edges = np.lexsort((matrix.columns, matrix.rows))
    fields = {
        "multiply": compiled(products.across_lanes),
        "size": matrix.size * lanes,
        "lanes": lanes,
        "starts": np.searchsorted(matrix.rows[edges], np.arange(matrix.size + 1)),
        "column_cells": as_integers(matrix.columns[edges]) * lanes,
        "vectors": vectors,
    }
    return Packing(edges, fields)


def scattering_of(scatter: Scatter, lanes: int) -> Fields:
    """The fields of a random product, whose weights are its odds, in the order of its edges."""
    return {
        "multiply": compiled(products.scatter),
        "size": scatter.size * lanes,
        "lanes": lanes,
        "starts": np.searchsorted(scatter.columns, np.arange(scatter.size + 1)),
        "targets": as_integers(scatter.rows),
    }


def _has_distinct_edges(matrix: Matrix) -> bool:
    return bool(np.bincount(matrix.rows * matrix.size + matrix.columns).max(initial=0) == 1)


def _by_panels(matrix: Matrix) -> Packing:
    size, height = matrix.size, PANEL * WIDTH
    edges = np.full((-(-size // WIDTH) * WIDTH, size), len(matrix.rows))
    edges[matrix.rows, matrix.columns] = np.arange(len(matrix.rows))
    panels = [edges[first : first + height].T.ravel() for first in range(0, size, height)]
    return Packing(np.concatenate(panels), {"multiply": compiled(products.dense), "size": size})


def _by_slices(matrix: Matrix) -> Packing:
    """Rows of like length side by side: the SELL format of Kreutzer and others (2014)."""
    size, no_edge = matrix.size, len(matrix.rows)
    lengths = np.bincount(matrix.rows, minlength=size)
    longest_first = np.argsort(-lengths, kind="stable")
    rows = np.pad(longest_first, (0, -size % SLICE), "edge").reshape(-1, SLICE)
    starts = np.append(0, np.cumsum(lengths[rows[:, 0]]))
    # A slice has a line for each edge of its longest row. Its rank-th line holds the rank-th edge of all its rows.
    slice_of_line = np.repeat(np.arange(len(rows)), np.diff(starts))
    row = rows[slice_of_line]
    rank = (np.arange(len(slice_of_line)) - starts[slice_of_line])[:, None]
    edges_by_row = np.append(np.lexsort((matrix.columns, matrix.rows)), no_edge)
    row_starts = np.cumsum(lengths) - lengths
    edges = edges_by_row[np.where(rank < lengths[row], row_starts[row] + rank, no_edge)]
    columns = np.where(edges < no_edge, np.append(matrix.columns, 0)[edges], row)
    fields = {
        "multiply": compiled(products.sparse),
        "size": size,
        "starts": SLICE * starts,
        "packed_rows": rows,
        "packed_columns": columns.astype(np.int32),
    }
    return Packing(edges.ravel(), fields)
