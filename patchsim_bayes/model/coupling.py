"""Sparse matrices between strata: the one operation that lets a stratum see another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from patchsim_bayes.model.expression import Expr, Floats, Integers, Varies, node


@dataclass(frozen=True, eq=False)
class Matrix:
    """Entry e adds `weights[e]` times the value in stratum `columns[e]` to stratum `rows[e]`."""

    size: int
    rows: Integers
    columns: Integers
    weights: Floats

    @cached_property
    def transposed(self) -> Matrix:
        return Matrix(self.size, self.columns, self.rows, self.weights)

    @cached_property
    def sparse(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.weights, (self.rows, self.columns)), shape=(self.size, self.size))

    def times(self, values: Floats) -> Floats:
        """The product along the last axis, which is the stratum."""
        values = np.broadcast_to(values, (*np.shape(values)[:-1], self.size))
        return (self.sparse @ values.reshape(-1, self.size).T).T.reshape(values.shape)


def couple(matrix: Matrix, values: Expr) -> Expr:
    return node("couple", (values,), matrix, Varies.STRATUM)
