"""A change of variables in which an epidemic posterior, a thin curved ridge, is close to a standard normal.

    point = origin + basis @ (z + curve(z[0])),

where the curve's own first component is 0. That is a shear followed by a linear map, so its Jacobian is constant and
the posterior is exactly the same however well or badly the curve is chosen. Metropolis proposals use it as it is, and
the transport map starts from its draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.preconditioning.modes import Mode
from patchsim_bayes.inference.preconditioning.optimise import maximise, tilted
from patchsim_bayes.model.expressions.graph import Floats

_KNOT_SPACING = 0.7  # in standard deviations along the ridge
_MOST_KNOTS = 12  # on each side
_DEPTH = 8.0  # the fall in log density at which the ridge is no longer followed


@dataclass(frozen=True)
class Geometry:
    origin: Floats
    basis: Basis
    knots: Floats
    offsets: Floats  # (knot, coordinate), the curve at each knot

    @classmethod
    def straight(cls, origin: Floats, root: Basis) -> Geometry:
        return cls(origin, root.along_ridge(), np.array([-1.0, 1.0]), np.zeros((2, len(origin))))

    @classmethod
    def linear(cls, origin: Floats, covariance: Floats) -> Geometry:
        scales = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        return cls.straight(origin, Basis(scales[:, None] * axes * np.sqrt(np.maximum(variances, 1e-16))))

    @property
    def axis(self) -> Floats:
        """One standard deviation along the ridge."""
        return self.basis.times(np.eye(1, len(self.origin))[0])

    @cached_property
    def curve(self) -> PPoly:
        """A natural cubic spline, continued as straight lines."""
        spline = CubicSpline(self.knots, self.offsets, bc_type="natural")
        first, last = self.knots[[0, -1]]
        zeros = np.zeros((2, len(self.origin)))
        left = np.vstack([zeros, spline(first, 1), spline(first) - spline(first, 1)])
        right = np.vstack([zeros, spline(last, 1), spline(last)])
        pieces = np.concatenate([left[:, None], spline.c, right[:, None]], axis=1)
        return PPoly(pieces, [first - 1, *self.knots, last + 1])

    # Coordinates beyond the geometry's own are already standard normal, and pass through.

    def points(self, z: Floats) -> Floats:
        points, size = z.copy(), len(self.origin)
        points[..., :size] = self.origin + self.basis.times(z[..., :size] + self.curve(z[..., 0]))
        return points

    def whitened(self, points: Floats) -> Floats:
        z, size = points.copy(), len(self.origin)
        sheared = self.basis.solve(points[..., :size] - self.origin)
        z[..., :size] = sheared - self.curve(sheared[..., 0])
        return z


def straightened(posterior: Posterior, mode: Mode) -> Geometry:
    """Whitens by the Laplace approximation, and runs the curve through the optima of slices across the ridge."""
    linear = Geometry.straight(mode.optimum.point, mode.curvature.root)
    across = np.where(np.arange(posterior.size) > 0, np.inf, 0)

    def follow(direction: float) -> list[Floats]:
        density = tilted(posterior.density(), mode.tilt)
        path = [mode.optimum.point]
        for _ in range(_MOST_KNOTS):
            stride = path[-1] - path[-2] if len(path) > 1 else direction * linear.axis
            guess = path[-1] + stride
            optimum = maximise(density, guess, linear.basis, across, most=80 if posterior.size <= 1000 else 30)
            fall = mode.optimum.log_density - optimum.log_density
            if not -3 < fall < 4 * _DEPTH:  # off the ridge: up a funnel, or against a wall
                break
            path.append(optimum.point)
            if fall > _DEPTH:
                break
        return path[1:]

    below, above = posterior.map(follow, [-_KNOT_SPACING, _KNOT_SPACING])
    if not below and not above:
        return linear
    ridge = linear.whitened(np.array([*below[::-1], mode.optimum.point, *above]))
    return Geometry(linear.origin, linear.basis, ridge[:, 0].copy(), np.where(across > 0, ridge, 0))


def learnt(points: Floats) -> Geometry:
    """A geometry fitted to draws, (draw, coordinate), for methods that have no gradient."""
    count, size = points.shape
    start = Geometry.linear(points.mean(axis=0), np.cov(points.T) + 1e-12 * np.eye(size))
    z = start.whitened(points)
    centre, scale = z[:, 0].mean(), z[:, 0].std() + 1e-6
    knots = centre + scale * np.linspace(-3, 3, 13)
    # The curve is a regression on a stiff spline of the position along the ridge.
    stiff = CubicSpline(centre + scale * np.linspace(-2, 2, 5), np.eye(5))
    design = stiff(np.clip(z[:, 0], knots[0], knots[-1]))
    weights = np.linalg.solve(design.T @ design + np.eye(5), design.T @ z[:, 1:])
    residuals = z[:, 1:] - design @ weights
    trust = count / (count + size)  # in the residuals' correlations
    variances = residuals.var(axis=0) + 1e-6
    across = trust * (residuals.T @ residuals) / count + (1 - trust) * np.diag(variances) + 1e-6 * np.eye(size - 1)
    root = np.zeros((size, size))
    root[0, 0] = scale
    root[1:, 1:] = np.linalg.cholesky(across)
    offsets = Basis(root).solve(np.pad(stiff(knots) @ weights, ((0, 0), (1, 0))))
    origin = start.origin + centre * start.axis
    return Geometry(origin, Basis(start.basis.matrix @ root), (knots - centre) / scale, offsets)
