"""Draws from the normal distribution at the posterior's mode, with no check against the posterior itself."""

import numpy as np
from threadpoolctl import threadpool_limits

from patchsim_bayes.inference.preconditioning.modes import conditional_mode
from patchsim_bayes.inference.preconditioning.starts import find_starts, spread_mask
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.problems import Problem

_MOST_DISTANCE = 1.0  # from the mode, in standard deviations, as the gradient shows it


def normal_draws(
    system: System, engine: str, count: int, generator: np.random.Generator
) -> tuple[Floats, list[Problem]]:
    """(draw, input). The spreads of walks and hierarchies have no useful mode, and stay at their priors' centres."""
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        posterior, starts = find_starts(system, engine, generator)
        held = spread_mask(posterior.coordinates)
        posterior, mode = conditional_mode(posterior, np.where(held, 0, starts[0]), held)
        basis, point = mode.curvature.given(held), mode.optimum.point
        _, gradient, _ = posterior.density()(point)
        distance = np.linalg.norm(basis.pulled_back(gradient)[~held])
        offsets = basis.times(np.where(held, 0, generator.normal(size=(count // 2, posterior.size))))
        values = posterior.coordinates.to_values(point + np.vstack([offsets, -offsets]))
    if distance < _MOST_DISTANCE:
        return values, []
    cause = "The search did not reach the posterior's mode. Remove `approximate`, or narrow vague priors."
    return values, [Problem("modes", cause)]
