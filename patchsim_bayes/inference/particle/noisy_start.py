"""A start for PMMH from iterated filtering, where the fit without noise is a poor guide."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from patchsim_bayes.inference.deadline import out_of_time
from patchsim_bayes.inference.maximum_likelihood.iterated_filtering import IteratedFilter, can_split
from patchsim_bayes.inference.maximum_likelihood.space import Space, refusal
from patchsim_bayes.inference.particle.likelihood import FilterSettings, LikelihoodEstimator
from patchsim_bayes.inference.preconditioning.geometry import Geometry
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.messages import logger

_PARTICLES, _ITERATIONS, _TRIALS = 500, 40, 8
_MOST_WORK = 1e5  # stops times strata
_BETTER = 3.0  # in log posterior density, beyond the noise of its estimates


def with_noisy_start(setup: Setup, by_patch: bool, generator: np.random.Generator) -> Setup:
    """The same setup, unless IF2 finds a point that is clearly more probable."""
    coordinates = setup.exact_coordinates
    system, old = coordinates.system, setup.geometry.origin
    if refusal(system) or len(system.stops) * system.size > _MOST_WORK or out_of_time():
        return setup
    space = Space(system)
    start = space.inside(space.coordinates.from_values(coordinates.to_values(old)))
    search = IteratedFilter(space, by_patch and can_split(system)).run(start, None, _PARTICLES, _ITERATIONS, generator)
    if out_of_time():
        return setup
    new = coordinates.from_values(space.coordinates.to_values(search.point))
    one_sd_on = coordinates.from_values(space.coordinates.to_values(search.point + search.sd))
    estimator = LikelihoodEstimator(coordinates, FilterSettings(_PARTICLES, by_patch, np.inf))
    seeds = generator.integers(2**62, size=2 * _TRIALS)
    densities = estimator.many(np.repeat([old, new], _TRIALS, axis=0), seeds).sum(axis=0).reshape(2, -1)
    before, after = logsumexp(densities, axis=1)
    if not after > before + _BETTER:
        return setup
    logger.info("The fit without noise is a poor guide, so the chains start from iterated filtering.")
    variances = 1 / (1 + np.nan_to_num(one_sd_on - new, nan=1.0) ** -2)  # a prior is about a standard normal here
    return replace(setup, geometry=Geometry.linear(new, np.diag(variances)), other_modes=setup.other_modes[:0])
