"""Maximising a log density, by L-BFGS-B."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize

from patchsim_bayes.engines.interface import Density, Status
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.model.expressions.graph import Floats


@dataclass(frozen=True)
class Optimum:
    point: Floats
    log_density: float
    cut_short: bool = False  # whether the search for it ran out of evaluations


def tilted(density: Density, slope: Floats | None) -> Density:
    if slope is None:
        return density

    def with_slope(point: Floats) -> tuple[float, Floats, Status]:
        value, gradient, status = density(point)
        return value + float(slope @ point), gradient + slope, status

    return with_slope


def maximise(
    density: Density, start: Floats, basis: Basis | None, reach: Floats, most: int, gain: float = 1e-5
) -> Optimum:
    """The highest point found among `start + basis.times(z)`, where each |z| is within its `reach`, which may be 0.

    It stops when a step would bring less than `gain`.
    """
    moving = np.flatnonzero(reach)
    best, best_z = Optimum(start, -np.inf), np.zeros(len(moving))
    whole = np.zeros(len(start))

    def objective(z: Floats) -> tuple[float, Floats]:
        nonlocal best, best_z
        whole[moving] = z
        point = start + (basis.times(whole) if basis else whole)
        value, gradient, _ = density(point)
        if value > best.log_density:
            best, best_z = Optimum(point, value), z.copy()
        # L-BFGS-B gives up at an infinity or a very steep wall, but backs off from a high shelf.
        shelf = -best.log_density + 1e3 + abs(best.log_density)
        if not -value < shelf:
            return shelf, np.zeros(len(z))
        return -value, -(basis.pulled_back(gradient) if basis else gradient)[moving]

    objective(best_z)
    bounds = Bounds(-reach[moving], reach[moving]) if np.isfinite(reach[moving]).any() else None
    before = -np.inf
    is_flat = False
    while most > 0 and not is_flat and len(best_z) and best.log_density > before + 0.5:
        before = best.log_density
        options = {
            "maxfun": most,
            "maxiter": most,
            "maxcor": 20,
            "ftol": gain / (abs(before) + 1e3),
            "gtol": 1e-2 * (gain / 1e-5) ** 0.5,
        }
        result = minimize(objective, best_z, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        most -= result.nfev
        is_flat = np.abs(result.jac).max() < 0.1
    return replace(best, cut_short=most <= 0 and not is_flat)
