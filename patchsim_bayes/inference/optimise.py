"""Climbing a log density, and measuring its curvature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from patchsim_bayes.engines.interface import Density
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.limits import cores

# Priors have a curvature near 1 in these coordinates, so no direction is taken to be much flatter.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True)
class Peak:
    point: Floats
    log_density: float


def climb(density: Density, start: Floats, basis: Floats, reach: Floats | None = None, most: int = 1000) -> Peak:
    """The highest point found among `start + basis @ z`, where each |z| is within `reach`."""
    best = Peak(start, -np.inf)
    best_z = np.zeros(basis.shape[1])

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal best, best_z
        point = start + basis @ z
        value, gradient, _ = density(point)
        if value > best.log_density:
            best, best_z = Peak(point, value), z.copy()
        # L-BFGS-B gives up at an infinity or a very steep wall, but backs off from a high shelf.
        shelf = -best.log_density + 1e3 + abs(best.log_density)
        return (-value, -gradient @ basis) if -value < shelf else (shelf, np.zeros(len(z)))

    objective(best_z)
    bounds = None if reach is None else list(zip(-reach, reach, strict=True))
    before = -np.inf
    while most > 0 and len(best_z) and best.log_density > before + 0.5:
        before = best.log_density
        options = {"maxfun": most, "maxiter": most, "maxcor": 20, "ftol": 1e-5 / (abs(before) + 1e3), "gtol": 1e-2}
        result = minimize(objective, best_z, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        most = 0 if np.abs(result.jac).max() < 0.1 else most - result.nfev
    return best


def precision_at(posterior: Posterior, point: Floats) -> Floats:
    """Minus the Hessian, by differences of the gradient, with its eigenvalues made positive."""

    def rows(indices: np.ndarray) -> list[Floats]:
        density = posterior.density()
        here = density(point)[1]
        return [_difference(density, point, here, index) for index in indices]

    shares = posterior.each(rows, np.array_split(np.arange(len(point)), min(cores(), len(point))))
    hessian = np.array([row for share in shares for row in share])
    curvatures, axes = np.linalg.eigh(-0.5 * (hessian + hessian.T))
    return (axes * np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ axes.T


def _difference(density: Callable, point: Floats, here: Floats, index: int) -> Floats:
    for step in (1e-7, -1e-7):  # the peak may lie against a wall
        moved = point.copy()
        moved[index] += step
        value, gradient, _ = density(moved)
        if value > -np.inf:
            return (gradient - here) / step
    return np.zeros(len(point))


def root_of_inverse(precision: Floats) -> Floats:
    """A matrix B with B @ B.T equal to the covariance."""
    curvatures, axes = np.linalg.eigh(precision)
    return axes / np.sqrt(curvatures)
