"""The invertible layers of a transport map. Every array of points or gradients is (coordinate, draw).

`inward` takes points and the gradients of their log density towards the standard normal, and `outward` takes points
back. Each also returns its own reverse-mode derivative. Points are x, y or z, and their gradients g or h. A name that
ends in `_bar` is an adjoint.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.model.expressions.graph import Floats, Integers

# The results, and a function from their adjoints to those of the points, the gradients and the `FITTED` fields.
Inward = tuple[Floats, Floats, Callable[[Floats, Floats], tuple[Floats, Floats, list[Floats]]]]
# The points, the log of the Jacobian determinant, and a function from a gradient there to one that includes it.
Outward = tuple[Floats, Floats | float, Callable[[Floats], Floats]]

_MOST_SKEW = 0.9


def _row_sums(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)[:, None]


@dataclass(frozen=True)
class Warp:
    """Each coordinate alone: y = shift + scale (u + a (sqrt(u^2 + 1) - 1)), where u = (x - centre) / width."""

    FITTED: ClassVar = ("skew", "log_scale", "shift")
    centre: Floats  # (coordinate, 1), like the rest
    width: Floats
    skew: Floats  # unbounded, where a is not
    log_scale: Floats
    shift: Floats

    @classmethod
    def identity(cls, centre: Floats, width: Floats) -> Warp:
        """Apart from taking off the centre."""
        zeros = np.zeros((len(centre), 1))
        return cls(centre[:, None], width[:, None], zeros, zeros, zeros)

    @cached_property
    def a(self) -> Floats:
        return _MOST_SKEW * np.tanh(self.skew)

    @cached_property
    def scale(self) -> Floats:
        return self.width * np.exp(self.log_scale)

    def inward(self, x: Floats, g: Floats) -> Inward:
        a, width, scale = self.a, self.width, self.scale
        u = (x - self.centre) * (1 / width)
        root = np.sqrt(u * u + 1)
        inverse = 1 / root
        sine = u * inverse
        rise = root - 1
        slope = 1 + a * sine
        flat = 1 / slope
        bend = inverse * inverse * inverse * flat
        y = scale * (u + a * rise)
        h = (g * width - a * bend) * flat * (1 / scale)

        def reverse(y_bar: Floats, h_bar: Floats) -> tuple[Floats, Floats, list[Floats]]:
            top_bar = h_bar * flat * (1 / scale)
            bent = top_bar * bend
            slope_bar = (a * bent - h_bar * h) * flat
            u_bar = scale * y_bar * slope + a * (slope_bar * bend * slope + 3 * bent * sine * inverse)
            a_bar = scale * _row_sums(y_bar, rise) + _row_sums(slope_bar, sine) - bent.sum(axis=1, keepdims=True)
            skew_bar = a_bar * (_MOST_SKEW - a * a / _MOST_SKEW)
            log_scale_bar = _row_sums(y_bar, y) - _row_sums(h_bar, h)
            shift_bar = y_bar.sum(axis=1, keepdims=True)
            return u_bar * (1 / width), top_bar * width, [skew_bar, log_scale_bar, shift_bar]

        return y + self.shift, h, reverse

    def outward(self, y: Floats) -> Outward:
        a = self.a
        ratio = self.width / self.scale
        v = (y - self.shift) / self.scale + a
        u = (v - a * np.sqrt(v * v + 1 - a * a)) / (1 - a * a)
        root = np.sqrt(u * u + 1)
        slope = 1 + a * u / root

        def pull_back(g: Floats) -> Floats:
            return (g - a / (self.width * root**3 * slope)) * ratio / slope

        return self.centre + self.width * u, np.log(ratio / slope).sum(axis=0), pull_back


@dataclass(frozen=True)
class Linear:
    """z = matrix @ whitening @ x. The whitening is fixed, so that the matrix stays near the identity."""

    FITTED: ClassVar = ("matrix",)
    whitening: Floats
    matrix: Floats

    @cached_property
    def _product(self) -> Floats:
        return self.matrix @ self.whitening

    @cached_property
    def basis(self) -> Basis:
        return Basis(np.linalg.inv(self._product).astype(float))

    def inward(self, x: Floats, g: Floats) -> Inward:
        z = self._product @ x
        h = self.basis.matrix.T @ g

        def reverse(z_bar: Floats, h_bar: Floats) -> tuple[Floats, Floats, list[Floats]]:
            g_bar = self.basis.matrix @ h_bar
            matrix_bar = (z_bar @ x.T - h @ g_bar.T) @ self.whitening.T
            return self._product.T @ z_bar, g_bar, [matrix_bar]

        return z, h, reverse

    def outward(self, z: Floats) -> Outward:
        return Whitening(self.basis).outward(z)


@dataclass(frozen=True)
class Whitening:
    """In place of `Linear`, where there are too many coordinates to fit a whole matrix."""

    FITTED: ClassVar = ()
    basis: Basis

    def inward(self, x: Floats, g: Floats) -> Inward:
        def reverse(z_bar: Floats, h_bar: Floats) -> tuple[Floats, Floats, list[Floats]]:
            return self.basis.solve_transposed(z_bar.T).T, self.basis.times(h_bar.T).T, []

        return self.basis.solve(x.T).T, self.basis.pulled_back(g.T).T, reverse

    def outward(self, z: Floats) -> Outward:
        return self.basis.times(z.T).T, self.basis.log_volume, lambda g: self.basis.pulled_back(g.T).T


class _Hidden(NamedTuple):
    """A coupling's hidden layer, each (unit, draw)."""

    for_shift: Floats  # the root, less its typical value
    for_scale: Floats  # the sine, likewise
    root: Floats  # sqrt(u^2 + 1)
    sine: Floats  # its derivative
    bend: Floats  # and the derivative of that


@dataclass(frozen=True)
class Coupling:
    """The `leading` coordinates stay, and set the shift and the log scale of each other one.

    They do so through one hidden layer, u = weights @ x[leading] + bias. A shift is linear in sqrt(u^2 + 1), and a log
    scale in u / sqrt(u^2 + 1). So far from the training points a shift grows only linearly, and a scale is bounded.
    """

    FITTED: ClassVar = ("weights", "bias", "shifts", "log_scales")
    leading: Integers
    weights: Floats  # (unit, leading coordinate)
    bias: Floats  # (unit, 1)
    shifts: Floats  # (coordinate, unit), with zeros in the leading rows
    log_scales: Floats  # likewise
    typical: Floats  # (2, unit, 1), which is taken off the two functions of u

    @classmethod
    def identity(cls, size: int, leading: Integers, units: int, generator: np.random.Generator) -> Coupling:
        weights = generator.normal(size=(units, len(leading)))
        weights *= 0.6 / np.linalg.norm(weights, axis=1, keepdims=True)
        bias = 0.7 * generator.normal(size=(units, 1))
        root = np.sqrt(bias * bias + 1)
        zeros = np.zeros((size, units))
        return cls(leading, weights, bias, shifts=zeros, log_scales=zeros, typical=np.array([root, bias / root]))

    def _hidden(self, x: Floats) -> _Hidden:
        u = self.weights @ x[self.leading] + self.bias
        root = np.sqrt(u * u + 1)
        sine = u / root
        return _Hidden(root - self.typical[0], sine - self.typical[1], root, sine, 1 / (root * root * root))

    def regressed(self, x: Floats, g: Floats) -> Coupling:
        """With the shifts that best predict x + g, which is a normal coordinate's mean if its variance is 1."""
        features = self._hidden(x).for_shift
        means = x + g
        means[self.leading] = 0
        shifts = self.shifts
        for _ in range(3):  # reweighted, so that wild points count less
            errors = ((means - shifts @ features) ** 2).sum(axis=0)
            weighted = features / (1 + errors / (4 * np.median(errors) + 1e-12))
            shifts = np.linalg.solve(weighted @ features.T + np.eye(len(features)), weighted @ means.T).T
        return replace(self, shifts=shifts)

    def inward(self, x: Floats, g: Floats) -> Inward:
        leading, shifts, log_scales = self.leading, self.shifts, self.log_scales
        for_shift, for_scale, root, sine, bend = self._hidden(x)
        offset = x - shifts @ for_shift
        scale = np.exp(log_scales @ for_scale)
        z = offset / scale
        scaled = g * scale
        by_scale = g * offset + 1
        shifting = shifts.T @ g
        scaling = log_scales.T @ by_scale
        by_unit = shifting * sine + scaling * bend
        h = scaled.copy()
        h[leading] += self.weights.T @ by_unit

        def reverse(z_bar: Floats, h_bar: Floats) -> tuple[Floats, Floats, list[Floats]]:
            unit_bar = self.weights @ h_bar[leading]
            shifting_bar, scaling_bar = unit_bar * sine, unit_bar * bend
            by_scale_bar = log_scales @ scaling_bar
            x_bar = z_bar / scale + by_scale_bar * g
            log_bar = h_bar * scaled - z_bar * z
            u_bar = (log_scales.T @ log_bar) * bend - (shifts.T @ x_bar) * sine
            u_bar += scaling_bar * (shifting - 3 * scaling * sine / root)
            shifts_bar = g @ shifting_bar.T - x_bar @ for_shift.T
            log_scales_bar = by_scale @ scaling_bar.T + log_bar @ for_scale.T
            shifts_bar[leading] = log_scales_bar[leading] = 0
            weights_bar = u_bar @ x[leading].T + by_unit @ h_bar[leading].T
            bias_bar = u_bar.sum(axis=1, keepdims=True)
            x_bar[leading] += self.weights.T @ u_bar
            g_bar = h_bar * scale + shifts @ shifting_bar + by_scale_bar * offset
            return x_bar, g_bar, [weights_bar, bias_bar, shifts_bar, log_scales_bar]

        return z, h, reverse

    def outward(self, z: Floats) -> Outward:
        hidden = self._hidden(z)
        logs = self.log_scales @ hidden.for_scale
        scale = np.exp(logs)
        offset = z * scale

        def pull_back(g: Floats) -> Floats:
            by_unit = self.shifts.T @ g * hidden.sine + self.log_scales.T @ (g * offset + 1) * hidden.bend
            h = g * scale
            h[self.leading] += self.weights.T @ by_unit
            return h

        return offset + self.shifts @ hidden.for_shift, logs.sum(axis=0), pull_back


Layer = Warp | Linear | Whitening | Coupling
