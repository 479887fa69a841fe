"""A change of variables in which an epidemic posterior, a thin curved ridge, is close to a standard normal.

    point = origin + basis @ (z + curve(z[0])),

where the curve's own first component is 0. That is a shear followed by a linear map, so its Jacobian is constant and
the posterior is exactly the same however well or badly the curve is chosen.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from patchsim_bayes.inference.modes import Mode
from patchsim_bayes.inference.optimise import climb
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.model.expression import Floats

_KNOT_SPACING = 0.7  # in standard deviations along the ridge
_MOST_KNOTS = 12  # on each side
_DEPTH = 8.0  # the fall in log density at which the ridge is no longer followed


@dataclass(frozen=True)
class Geometry:
    origin: Floats
    basis: Floats
    knots: Floats
    offsets: Floats  # (knot, coordinate), the curve at each knot

    @classmethod
    def linear(cls, origin: Floats, covariance: Floats) -> Geometry:
        """The first axis is the leading eigenvector of the correlations: the way the ridge runs."""
        scales = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
        basis = (scales[:, None] * axes * np.sqrt(np.maximum(variances, 1e-16)))[:, ::-1].copy()
        return cls(origin, basis, np.array([-1.0, 1.0]), np.zeros((2, len(origin))))

    @cached_property
    def curve(self) -> PPoly:
        """A natural cubic spline, continued as straight lines."""
        spline = CubicSpline(self.knots, self.offsets, bc_type="natural")
        first, last = self.knots[[0, -1]]
        zeros = np.zeros((2, len(self.origin)))
        left = np.vstack([zeros, spline(first, 1), spline(first) - spline(first, 1)])
        right = np.vstack([zeros, spline(last, 1), spline(last)])
        return PPoly(
            np.concatenate([left[:, None], spline.c, right[:, None]], axis=1), [first - 1, *self.knots, last + 1]
        )

    # Coordinates beyond the geometry's own are already standard normal, and pass through.

    def points(self, z: Floats) -> Floats:
        points, size = z.copy(), len(self.origin)
        points[..., :size] = self.origin + (z[..., :size] + self.curve(z[..., 0])) @ self.basis.T
        return points

    def whitened(self, points: Floats) -> Floats:
        z, size = points.copy(), len(self.origin)
        sheared = np.linalg.solve(self.basis, (points[..., :size] - self.origin).T).T
        z[..., :size] = sheared - self.curve(sheared[..., 0])
        return z

    def pulled_back(self, z: Floats, gradient: Floats) -> Floats:
        """A gradient in the coordinates, as one in z."""
        result, size = gradient.copy(), len(self.origin)
        result[:size] = gradient[:size] @ self.basis
        result[0] += result[:size] @ self.curve(z[0], 1)
        return result


def straightened(posterior: Posterior, mode: Mode) -> Geometry:
    """Whitens by the Laplace approximation, and runs the curve through the peaks of slices across the ridge."""
    linear = Geometry.linear(mode.peak.point, np.linalg.inv(mode.precision).astype(float))

    def follow(direction: float) -> list[Floats]:
        density, found = posterior.density(), [mode.peak.point]
        for _ in range(_MOST_KNOTS):
            guess = found[-1] + (found[-1] - found[-2] if len(found) > 1 else direction * linear.basis[:, 0])
            peak = climb(density, guess, linear.basis[:, 1:], most=80)
            fall = mode.peak.log_density - peak.log_density
            if not -3 < fall < 4 * _DEPTH:  # off the ridge: up a funnel, or against a wall
                break
            found.append(peak.point)
            if fall > _DEPTH:
                break
        return found[1:]

    below, above = posterior.each(follow, [-_KNOT_SPACING, _KNOT_SPACING])
    if not below and not above:
        return linear
    ridge = linear.whitened(np.array([*below[::-1], mode.peak.point, *above]))
    return Geometry(linear.origin, linear.basis, ridge[:, 0].copy(), ridge * (np.arange(posterior.size) > 0))


def learnt(points: Floats, known: Geometry | None) -> Geometry:
    """A geometry fitted to draws, (draw, coordinate). Where they are too few to say, it stays as `known` has it."""
    count, size = points.shape
    jitter = 1e-12 * np.eye(size)
    start = known or Geometry.linear(points.mean(axis=0), np.atleast_2d(np.cov(points.T)) + jitter)
    z = start.whitened(points)
    centre, scale = z[:, 0].mean(), z[:, 0].std() + 1e-6
    knots = centre + scale * np.linspace(-3, 3, 13)
    # The curve gains a regression on a stiff spline of the position along the ridge.
    stiff = CubicSpline(centre + scale * np.linspace(-2, 2, 5), np.eye(5))
    design = stiff(np.clip(z[:, 0], knots[0], knots[-1]))
    weights = np.linalg.solve(design.T @ design + np.eye(5), design.T @ z[:, 1:])
    residuals = z[:, 1:] - design @ weights
    trust = count / (count + 10 * size) if known else count / (count + size)
    variances = residuals.var(axis=0) + 1e-6
    across = trust * (residuals.T @ residuals) / count + (1 - trust) * np.diag(variances) + 1e-6 * np.eye(size - 1)
    root = np.zeros((size, size))
    root[0, 0], root[1:, 1:] = scale, np.linalg.cholesky(across)
    offsets = start.curve(knots)
    offsets[:, 1:] += stiff(knots) @ weights
    origin = start.origin + centre * start.basis[:, 0]
    return Geometry(origin, start.basis @ root, (knots - centre) / scale, np.linalg.solve(root, offsets.T).T)
