"""A square root of a covariance, in a form that stays cheap for thousands of coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import linalg

from patchsim_bayes.model.expressions.graph import Floats


@dataclass(frozen=True)
class Basis:
    """Within a subspace, z is multiplied by `matrix`, and across it left alone. Then all is multiplied by `scaling`.

    With neither a subspace nor a scaling, it is just the matrix. Vectors lie along the last axis.
    """

    matrix: Floats
    subspace: Floats | None = None  # (direction, coordinate), orthonormal, and starting with the first axis
    scaling: Any = None  # sparse

    def inner(self, z: Floats) -> Floats:
        """The part in the subspace, in its own coordinates."""
        return z if self.subspace is None else z @ self.subspace.T

    def _changed(self, z: Floats, matrix: Floats) -> Floats:
        inner = self.inner(z)
        return inner @ matrix if self.subspace is None else z + (inner @ matrix - inner) @ self.subspace

    def times(self, z: Floats) -> Floats:
        changed = self._changed(z, self.matrix.T)
        return changed if self.scaling is None else _along_last(self.scaling.dot, changed)

    def pulled_back(self, gradient: Floats) -> Floats:
        scaled = gradient if self.scaling is None else gradient @ self.scaling
        return self._changed(scaled, self.matrix)

    def solve(self, offsets: Floats) -> Floats:
        unscaled = offsets if self.scaling is None else _along_last(self._factors.solve, offsets)
        return self._changed(unscaled, self._inverse.T)

    def solve_transposed(self, gradient: Floats) -> Floats:
        changed = self._changed(gradient, self._inverse)
        if self.scaling is None:
            return changed
        return _along_last(lambda columns: self._factors.solve(columns, "T"), changed)

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.matrix).astype(float)

    @cached_property
    def _factors(self) -> Any:
        return linalg.splu(self.scaling.tocsc())

    @cached_property
    def log_volume(self) -> float:
        scaling = 0 if self.scaling is None else np.log(np.abs(self._factors.U.diagonal())).sum()
        return float(np.linalg.slogdet(self.matrix)[1] + scaling)

    @cached_property
    def _columns(self) -> Floats:
        return self.matrix if self.subspace is None else self.times(self.subspace).T

    @property
    def variances(self) -> Floats:
        variances = (self._columns**2).sum(axis=1)
        if self.subspace is not None:
            variances += self.scaling.power(2).sum(axis=1) - ((self.scaling @ self.subspace.T) ** 2).sum(axis=1)
        return variances

    def along_ridge(self) -> Basis:
        """The same covariance, with a first axis that is the leading eigenvector of the correlations."""
        axes = np.linalg.eigh(self._columns.T @ (self._columns / self.variances[:, None]))[1]
        return replace(self, matrix=self.matrix @ axes[:, ::-1])

    def conditional_on(self, given: np.ndarray) -> Basis:
        """The same covariance, of a whole matrix, in which the `given` coordinates depend on their own z alone.

        Their widest direction comes first. Each other z stays as near to its own coordinate as it can.
        """
        directions = np.linalg.svd(self.matrix[given], full_matrices=False)[2]
        matrix = np.zeros(self.matrix.shape)
        matrix[:, given] = self.matrix @ directions.T
        rest = self.matrix[~given] - matrix[np.ix_(~given, given)] @ directions
        variances, axes = np.linalg.eigh(rest @ rest.T)
        matrix[np.ix_(~given, ~given)] = (axes * np.sqrt(variances)) @ axes.T
        return Basis(matrix)


def _along_last(function: Any, vectors: Floats) -> Floats:
    return function(vectors.reshape(-1, vectors.shape[-1]).T).T.reshape(vectors.shape)
