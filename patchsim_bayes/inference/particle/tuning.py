"""Choosing a particle filter and its size, and judging it once it has run."""

from dataclasses import replace
from typing import Any

import numpy as np

from patchsim_bayes.inference.deadline import nothing_in_time, out_of_time
from patchsim_bayes.inference.particle.likelihood import FilterReplay, FilterSettings, LikelihoodEstimator
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.setup import ModelSetup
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
HOPELESS = 6.0  # an sd that no chain survives
_TOKEN_WORK = 2e4  # which is then spent on showing it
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
    most = options.particles or _particles_for(allowed, system)

    def tuned(by_patch: bool) -> FilterSettings:
        filtering = FilterSettings(options.particles or _FEWEST, by_patch, np.inf)
        while True:
            seeds = generator.integers(2**62, size=_TRIALS)
            _, estimates = LikelihoodEstimator(coordinates, filtering).many_in_time(np.tile(point, (_TRIALS, 1)), seeds)
            sd = float(estimates.std(ddof=1)) if np.isfinite(estimates).all() else np.inf
            filtering = replace(filtering, sd=sd)
            if filtering.sd <= _AIM or filtering.particles >= most or out_of_time():
                return filtering
            growth = np.clip(sd**2, 1.5, 4)
            filtering = replace(filtering, particles=min(int(filtering.particles * growth), most))

    filtering = tuned(by_patch=options.filter == "block" and can_block(system))
    if filtering.sd <= _STICKY or most_work < MOST_WORK or out_of_time():
        return filtering
    if options.filter is None and can_block(system):
        logger.warning(f"{filtering.collapse} The block filter is used instead, so the result is approximate.")
        filtering = tuned(by_patch=True)
    if filtering.sd > HOPELESS and options.particles is None and not out_of_time():
        logger.warning(f"{filtering.collapse} `loglik` tells at which time; look for a mistyped count there.")
        return replace(filtering, particles=_particles_for(_TOKEN_WORK, system))
    return filtering


def _particles_for(work: float, system: System) -> int:
    return max(int(work / len(system.stops) / system.size), _FEWEST)


def setup_from_priors(system: System, generator: np.random.Generator) -> ModelSetup | None:
    """For data that only process noise can explain, on which the model without its noise cannot be fitted."""
    points = generator.normal(size=(200, system.layout.size))
    estimator = LikelihoodEstimator(Coordinates(system), FilterSettings(300, by_patch=False, sd=np.inf))
    log_densities = estimator.many_in_time(points, generator.integers(2**62, size=200)).sum(axis=0)
    if not np.isfinite(log_densities).any():
        if out_of_time():
            raise nothing_in_time()
        return None
    return ModelSetup.around(system, points[log_densities.argmax()], 0.1)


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
    filtering = estimator.filtering
    if filtering is None:
        return draws
    kind = "block" if filtering.by_patch else "plain"
    record = {"particles": filtering.particles, "kind": kind, "log_likelihood_sd": filtering.sd}
    return replace(
        draws,
        diagnostics=diagnostics | {"filter": record},
        problems=problems + _filter_problems(filtering, estimator.share_with_invalid_particles),
        approximate=filtering.by_patch,
        replay=FilterReplay(filtering, seeds.ravel()),
    )


def _filter_problems(filtering: FilterSettings, invalid_share: float) -> list[Problem]:
    problems = []
    if filtering.sd > _COLLAPSE:
        remedy = "Raise Inference.particles, allow the counts more noise, or use `method: nuts`."
        problems.append(Problem("filter", f"{filtering.collapse} {remedy}"))
    if invalid_share > _MOST_INVALID:
        cause = f"In {invalid_share:.0%} of the filters a rate turned negative or infinite in some runs."
        remedy = "Dropping those biases the posterior: guard the rate with max(0, ...)."
        problems.append(Problem("filter", f"{cause} {remedy}"))
    return problems
