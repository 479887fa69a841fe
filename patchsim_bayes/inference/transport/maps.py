"""A smooth one-to-one map from standard normal z to a posterior's coordinates.

A sampler works in z, on the posterior's density times the map's Jacobian determinant. So the posterior is exactly the
same however well or badly the map fits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.transport.layers import Coupling, Layer, Linear, Warp, Whitening
from patchsim_bayes.model.expressions.graph import Floats, Integers

_UNITS, _MOST_LEADING = 12, 6
_WIDTH = 1.5  # of a warp's bend, in standard deviations
_TOO_NARROW = 1.15  # over three standard errors of an sd from 250 points
_MOST_FITTED = 80  # coordinates, beyond which a whole matrix would fit the noise of a few hundred points
FEW = 50  # coordinates, up to which a matrix also follows each coupling


@dataclass(frozen=True)
class TransportMap:
    """Arrays are (..., coordinate). Coordinates beyond the map's own are standard normal already, and pass through."""

    size: int
    layers: tuple[Layer, ...]  # from the posterior's side

    @classmethod
    def normal(
        cls, mean: Floats, root: Basis, sds: Floats | float = 0, shared: np.ndarray | None = None
    ) -> TransportMap:
        """That of a normal distribution, with layers that do nothing until they are fitted.

        The leading coordinates are the directions that are widest on the priors' scale. Along them an epidemic
        posterior is free, and across them it is thin and bent. A bend makes the `sds` larger than the normal's.
        In a large model they are taken from the `shared` coordinates, which set the scale of each patch's own.
        """
        size = len(mean)
        generator = np.random.default_rng(0)
        whitening, leading = _whitening(root, shared)
        layers: list[Layer] = [Warp.identity(mean, _WIDTH * np.maximum(np.sqrt(root.variances), sds)), whitening]
        counts = [len(leading), len(leading) // 2] if size <= FEW else [len(leading)]
        for count in counts:
            if count:
                layers.append(Coupling.identity(size, leading[:count], _UNITS, generator))
                if size <= FEW and root.subspace is None:
                    layers.append(Linear(np.eye(size), np.eye(size)))
        layers.append(Warp.identity(np.zeros(size), np.full(size, _WIDTH)))
        return cls(size, tuple(layers))

    @cached_property
    def parameters(self) -> Floats:
        return np.concatenate([getattr(layer, field).ravel() for layer in self.layers for field in layer.FITTED])

    def with_parameters(self, parameters: Floats) -> TransportMap:
        layers = []
        end = 0
        for layer in self.layers:
            fields: dict[str, Any] = {}
            for field in layer.FITTED:
                old = getattr(layer, field)
                start, end = end, end + old.size
                fields[field] = parameters[start:end].reshape(old.shape)
            layers.append(replace(layer, **fields) if fields else layer)
        return TransportMap(self.size, tuple(layers))

    def widened(self, points: Floats, sd: float = 1.0) -> TransportMap:
        """Wide enough that no z has clearly more than this sd among the points.

        Where a bend is left, the Fisher divergence is least for a map that is too narrow, and chains cross it slowly.
        """
        *layers, last = self.layers
        assert isinstance(last, Warp)
        excess = self.whitened(points)[:, : self.size].std(axis=0)[:, None] / sd
        excess = np.where(excess > _TOO_NARROW, excess, 1)
        last = replace(last, log_scale=last.log_scale - np.log(excess), shift=last.shift / excess)
        return TransportMap(self.size, (*layers, last))

    def _columns(self, rows: Floats) -> Floats:
        """The coordinates that the map covers, as the layers take them."""
        return np.ascontiguousarray(rows[..., : self.size].reshape(-1, self.size).T)

    def _joined(self, columns: Floats, rows: Floats) -> Floats:
        return np.concatenate([columns.T.reshape(*rows.shape[:-1], self.size), rows[..., self.size :]], axis=-1)

    def outward(self, z: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
        """The points, the log Jacobians, and a function from the posterior's gradients there to those in z."""
        columns = self._columns(z)
        total = np.zeros(columns.shape[1])
        steps = []
        for layer in reversed(self.layers):
            columns, log_jacobian, step = layer.outward(columns)
            total += log_jacobian
            steps.append(step)

        def pull_back(gradients: Floats) -> Floats:
            slopes = self._columns(gradients)
            for step in reversed(steps):
                slopes = step(slopes)
            return self._joined(slopes, gradients)

        return self._joined(columns, z), total.reshape(z.shape[:-1]), pull_back

    def points(self, z: Floats) -> Floats:
        return self.outward(z)[0]

    def whitened(self, points: Floats) -> Floats:
        columns = self._columns(points)
        z, _, _ = self.inward(columns, columns)  # any gradients will do
        return self._joined(z, points)

    def inward(self, x: Floats, g: Floats) -> tuple[Floats, Floats, Callable[[Floats, Floats], Floats]]:
        """Points and gradients in z, and a function from their adjoints to that of `parameters`.

        These arrays are (coordinate, draw).
        """
        steps = []
        for layer in self.layers:
            x, g, step = layer.inward(x, g)
            steps.append(step)

        def reverse(x_bar: Floats, g_bar: Floats) -> Floats:
            adjoints: list[Floats] = []
            for step in reversed(steps):
                x_bar, g_bar, of_layer = step(x_bar, g_bar)
                adjoints = of_layer + adjoints
            return np.concatenate([adjoint.ravel() for adjoint in adjoints])

        return x, g, reverse


def _whitening(root: Basis, shared: np.ndarray | None) -> tuple[Layer, Integers]:
    """The layer that whitens a normal distribution, and which of its results lead the couplings."""
    if root.subspace is not None:  # whose first directions are whole axes, and are the widest
        return Whitening(root), np.nonzero(np.abs(root.subspace[:_MOST_LEADING]) == 1)[1]
    size = len(root.matrix)
    if size > _MOST_FITTED and shared is not None and shared.any():
        return Whitening(root.conditional_on(shared)), np.flatnonzero(shared)[:_MOST_LEADING]
    axes, widths, _ = np.linalg.svd(root.matrix)
    leading = np.arange(min(max(size - 2, size // 2), _MOST_LEADING))
    if size > _MOST_FITTED:
        return Whitening(Basis(axes * widths)), leading
    return Linear((axes / widths).T, np.eye(size)), leading
