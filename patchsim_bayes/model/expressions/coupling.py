"""Sparse matrices between strata: the one operation that lets a stratum see another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, Varies, node


@dataclass(frozen=True, eq=False)
class Matrix:
    """Edge e adds `weights[e]` times the value in stratum `columns[e]` to stratum `rows[e]`."""

    size: int
    rows: Integers
    columns: Integers
    weights: Floats

    @cached_property
    def transposed(self) -> Matrix:
        return Matrix(self.size, self.columns, self.rows, self.weights)

    @cached_property
    def sparse(self) -> Any:
        return self.weighted(self.weights)

    def weighted(self, weights: Floats) -> Any:
        from scipy.sparse import csr_array

        entries = np.broadcast_to(weights, len(self.rows))
        return csr_array((entries, (self.rows, self.columns)), shape=(self.size, self.size))

    def times(self, values: Floats, weights: Floats | None = None) -> Floats:
        """The product along the last axis, which is the stratum; for `weights`, the edge."""
        values = np.broadcast_to(values, (*np.shape(values)[:-1], self.size))
        if weights is None:
            return (self.sparse @ values.reshape(-1, self.size).T).T.reshape(values.shape)
        terms = weights * values[..., self.columns]
        result = np.zeros((*terms.shape[:-1], self.size))
        np.add.at(result.T, self.rows, terms.T)
        return result


@dataclass(frozen=True, eq=False)
class Scatter(Matrix):
    """A random product: the whole people in each column are shared among its edges by a multinomial draw.

    The edges are in order of column, and each column's weights add up to 1, or else nobody is there.
    """

    @cached_property
    def by_rank(self) -> list[Integers]:
        """The first edge of every column, then the second, and so on."""
        ranks = np.arange(len(self.columns)) - np.searchsorted(self.columns, self.columns)
        return np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))[:-1])

    def hazards(self, weights: Floats) -> Floats:
        """Of taking each edge, for those who have not taken an earlier one. It is infinite for the last."""
        hazards = np.zeros(weights.shape)
        later = np.zeros((*weights.shape[:-1], self.size))
        for edges in reversed(self.by_rank):
            taking, columns = weights[..., edges], self.columns[edges]
            with np.errstate(all="ignore"):
                hazards[..., edges] = np.where(taking > 0, np.log1p(taking / later[..., columns]), 0)
            later[..., columns] += taking
        return hazards

    @cached_property
    def mean(self) -> Matrix:
        return Matrix(self.size, self.rows, self.columns, self.weights)


def is_scatter(current: Expr) -> bool:
    return isinstance(current.payload, Scatter)


def couple(matrix: Matrix, values: Expr, weights: Expr | None = None) -> Expr:
    """The `edges` node marks where the last axis stops being the stratum."""
    args = (values,) if weights is None else (values, node("edges", (weights,)))
    return node("couple", args, matrix, Varies.STRATUM)


def couple_like(product: Expr, values: Expr, transposed: bool = False) -> Expr:
    """Other values, times the matrix and any weights of a `couple` node."""
    matrix = product.payload.transposed if transposed else product.payload
    weights = [edges.args[0] for edges in product.args[1:]]
    return couple(matrix, values, *weights)
