"""The likelihood for methods that need no gradient: exact for a deterministic model, else by a particle filter."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import local
from typing import Any

import numpy as np

from patchsim_bayes.engines.compiled.blocks import Blocks
from patchsim_bayes.engines.compiled.engine import CompiledEngine
from patchsim_bayes.engines.compiled.stochastic import ParticleFilter
from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.draws import Draws
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.messages import logger
from patchsim_bayes.model.coordinates import Coordinates
from patchsim_bayes.model.expression import Floats, Integers, Varies
from patchsim_bayes.model.limits import cores
from patchsim_bayes.model.system import System

_TOLERANCE = Tolerance(1e-6, 1e-9, 200)
_AIM, _COLLAPSE = 1.1, 2.5  # on the sd of the log-likelihood estimate
_FEWEST, _MOST_WORK = 32, 4e6  # particles; and particles times steps times strata in one filter
_TRIALS = 40


@dataclass(frozen=True)
class Filtering:
    """How a stochastic model's likelihood is estimated, and how noisy that is at a plausible point."""

    particles: int
    by_patch: bool
    sd: float

    def work(self, system: System) -> float:
        return self.particles * len(system.marks) * system.size


class Estimator:
    def __init__(self, coordinates: Coordinates, filtering: Filtering | None) -> None:
        self.coordinates, self.filtering = coordinates, filtering
        self._blocks, self._own = Blocks(coordinates.system, coordinates), local()
        self._pool = ThreadPoolExecutor(cores())

    def each(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        running = [self._pool.submit(work, item) for item in items]
        try:
            return [each.result() for each in running]
        finally:
            for each in running:
                each.cancel()

    def one(self, point: Floats, seed: int) -> tuple[float, float]:
        """The log prior and the log-likelihood, in the calling thread."""
        if not hasattr(self._own, "run"):
            own = self.filtering
            self._own.run = (
                ParticleFilter(self._blocks, own.particles, own.by_patch)
                if own
                else CompiledEngine(self.coordinates.system, self.coordinates).evaluator(_TOLERANCE)
            )
        if self.filtering is None:
            return self._own.run(point)
        estimate = self._own.run(point, seed)
        return estimate.log_prior, estimate.log_likelihood

    def many(self, points: Floats, seeds: Integers) -> Floats:
        """(2, point)"""
        shares = np.array_split(np.arange(len(points)), max(len(points) // 20, min(cores(), len(points)), 1))
        found = self.each(lambda share: [self.one(points[index], int(seeds[index])) for index in share], shares)
        return np.array([pair for share in found for pair in share]).reshape(-1, 2).T

    def paths(self, points: Floats, seeds: Integers, marks: Integers) -> Floats:
        """Runs again the very filter that each draw was accepted with, so that its path belongs to the posterior."""
        own = self.filtering
        assert own is not None

        def share_of(share: Integers) -> list[Floats]:
            run, found = ParticleFilter(self._blocks, own.particles, own.by_patch, marks), []
            for index in share:
                run(points[index], int(seeds[index]))
                found.append(run.path(np.random.default_rng([seeds[index], index])))
            return found

        shares = np.array_split(np.arange(len(points)), max(len(points) // 25, 1))
        return np.array([path for share in self.each(share_of, shares) for path in share])


def can_block(system: System) -> bool:
    return len(system.model.strata.patches) > 1 and all(each.per & Varies.PATCH for each in system.model.streams)


def check_filter(system: System, options: Inference) -> None:
    if options.filter == "block" and len(system.model.strata.patches) > 1 and not can_block(system):
        cause = "the block filter weighs each patch apart, so it cannot use a total over patches."
        raise InputError("Inference.filter", cause, "Use `filter: plain`, or leave out that stream.")


def choose_filtering(
    coordinates: Coordinates,
    point: Floats,
    options: Inference,
    generator: np.random.Generator,
    most_work: float = _MOST_WORK,
) -> Filtering:
    """The plain filter with enough particles for an sd near 1 at the point, or the block filter if it collapses."""
    system = coordinates.system
    check_filter(system, options)
    most = options.particles or max(int(most_work / len(system.marks) / system.size), _FEWEST)

    def tuned(by_patch: bool) -> Filtering:
        filtering = Filtering(options.particles or _FEWEST, by_patch, np.inf)
        while True:
            seeds = generator.integers(2**62, size=_TRIALS)
            found = Estimator(coordinates, filtering).many(np.tile(point, (_TRIALS, 1)), seeds)[1]
            filtering = replace(filtering, sd=float(found.std(ddof=1)) if np.isfinite(found).all() else np.inf)
            if filtering.sd <= _AIM or filtering.particles >= most:
                return filtering
            filtering = replace(
                filtering, particles=min(int(filtering.particles * np.clip(filtering.sd**2, 1.5, 4)), most)
            )

    filtering = tuned(options.filter == "block" and can_block(system))
    if options.filter is None and filtering.sd > _COLLAPSE and can_block(system) and most_work == _MOST_WORK:
        logger.warning(
            f"the plain particle filter collapses: with {filtering.particles} particles its estimate has an sd of "
            f"{filtering.sd:.1f}. The block filter is used instead, so the result is approximate."
        )
        return tuned(True)
    return filtering


def estimated_draws(
    estimator: Estimator,
    points: Floats,
    seeds: Integers,
    diagnostics: dict[str, Any],
    problems: list[str],
    mixing: Floats | None = None,
) -> Draws:
    """`seeds`, by chain and draw, are those of the filters that the draws were accepted with."""
    draws = Draws(estimator.coordinates, points, diagnostics, problems, mixing=mixing)
    if (filtering := estimator.filtering) is None:
        return draws
    if filtering.sd > _COLLAPSE:
        problems = [
            *problems,
            f"The particle filter collapses: with {filtering.particles} particles its log-likelihood has an sd of "
            f"{filtering.sd:.1f}. Raise Inference.particles, allow the counts more noise, or use `method: nuts`.",
        ]
    record = {
        "particles": filtering.particles,
        "kind": "block" if filtering.by_patch else "plain",
        "log_likelihood_sd": filtering.sd,
    }
    flat = points.reshape(-1, points.shape[-1])
    return replace(
        draws,
        diagnostics=diagnostics | {"filter": record},
        problems=problems,
        approximate=filtering.by_patch,
        paths=lambda chosen, marks: estimator.paths(flat[chosen], seeds.ravel()[chosen], marks),
    )
