"""Choosing a particle filter and its size, and judging it once it has run."""

from dataclasses import replace
from typing import Any

import numpy as np

from patchsim_bayes.inference.deadline import nothing_in_time, out_of_time
from patchsim_bayes.inference.particle.likelihood import FilterSettings, LikelihoodEstimator
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inputs.options.inference import Inference, can_block, check_filter
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.problems import Problem

_AIM, _STICKY, _COLLAPSE = 1.1, 1.7, 2.5  # on the sd of the log-likelihood estimate
_FEWEST = 12  # particles
QUICK_WORK, MOST_WORK = 1e5, 1e6  # particles times steps times strata, in one filter
_TRIALS = 40
HOPELESS, _TOKEN_WORK = 6.0, 2e4  # an sd that no chain survives, and the work then spent on showing it
_MOST_INVALID = 0.01


def tune_filter(
    coordinates: Coordinates,
    point: Floats,
    options: Inference,
    generator: np.random.Generator,
    most_work: float = MOST_WORK,
) -> FilterSettings:
    """The plain filter with enough particles for an sd near 1 at the point, or the block filter if it collapses."""
    system = coordinates.system
    check_filter(system, options)
    allowed = most_work * (10 if options.filter == "plain" else 1)  # asked for by name, it is worth waiting for
    most = options.particles or max(int(allowed / len(system.stops) / system.size), _FEWEST)

    def tuned(by_patch: bool) -> FilterSettings:
        filtering = FilterSettings(options.particles or _FEWEST, by_patch, np.inf)
        while True:
            seeds = generator.integers(2**62, size=_TRIALS)
            found = LikelihoodEstimator(coordinates, filtering).many_in_time(np.tile(point, (_TRIALS, 1)), seeds)[1]
            filtering = replace(filtering, sd=float(found.std(ddof=1)) if np.isfinite(found).all() else np.inf)
            if filtering.sd <= _AIM or filtering.particles >= most or out_of_time():
                return filtering
            filtering = replace(
                filtering, particles=min(int(filtering.particles * np.clip(filtering.sd**2, 1.5, 4)), most)
            )

    filtering = tuned(options.filter == "block" and can_block(system))
    if filtering.sd <= _STICKY or most_work < MOST_WORK or out_of_time():
        return filtering
    if options.filter is None and can_block(system):
        logger.warning(f"{filtering.collapse} The block filter is used instead, so the result is approximate.")
        filtering = tuned(True)
    if filtering.sd > HOPELESS and options.particles is None and not out_of_time():
        logger.warning(f"{filtering.collapse} `loglik` tells at which time; look for a mistyped count there.")
        return replace(filtering, particles=max(int(_TOKEN_WORK / len(system.stops) / system.size), _FEWEST))
    return filtering


def setup_from_priors(system: System, generator: np.random.Generator) -> Setup | None:
    """For data that only process noise can explain, on which the model without its noise cannot be fitted."""
    coordinates, size = Coordinates(system), system.layout.size
    points = generator.normal(size=(200, size))
    estimator = LikelihoodEstimator(coordinates, FilterSettings(300, False, np.inf))
    found = estimator.many_in_time(points, generator.integers(2**62, size=200)).sum(axis=0)
    if not np.isfinite(found).any():
        if out_of_time():
            raise nothing_in_time()
        return None
    return Setup.around(system, points[found.argmax()], 0.1)


def estimated_draws(
    estimator: LikelihoodEstimator,
    points: Floats,
    seeds: Integers,
    diagnostics: dict[str, Any],
    problems: list[Problem],
    convergence: Floats | None = None,
) -> Draws:
    """`seeds`, by chain and draw, are those of the filters that the draws were accepted with."""
    draws = Draws(estimator.coordinates, points, diagnostics, problems, convergence=convergence)
    if (filtering := estimator.filtering) is None:
        return draws
    if filtering.sd > _COLLAPSE:
        remedy = "Raise Inference.particles, allow the counts more noise, or use `method: nuts`."
        problems = [*problems, Problem("filter", f"{filtering.collapse} {remedy}")]
    if (share := estimator.share_with_invalid_particles) > _MOST_INVALID:
        cause = f"In {share:.0%} of the filters a rate turned negative or infinite in some runs."
        remedy = "Dropping those biases the posterior: guard the rate with max(0, ...)."
        problems = [*problems, Problem("filter", f"{cause} {remedy}")]
    kind = "block" if filtering.by_patch else "plain"
    record = {"particles": filtering.particles, "kind": kind, "log_likelihood_sd": filtering.sd}
    flat = points.reshape(-1, points.shape[-1])
    diagnostics = diagnostics | {"filter": record}
    draws = replace(draws, diagnostics=diagnostics, problems=problems, approximate=filtering.by_patch)
    return replace(draws, paths=lambda chosen, stops: estimator.paths(flat[chosen], seeds.ravel()[chosen], stops))
