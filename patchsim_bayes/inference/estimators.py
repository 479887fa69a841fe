"""The likelihood for methods that need no gradient: exact for a deterministic model, else by a particle filter."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from threading import Lock, local
from typing import Any

import numpy as np

from patchsim_bayes.engines.compiled.blocks import Blocks
from patchsim_bayes.engines.compiled.engine import CompiledEngine
from patchsim_bayes.engines.compiled.stochastic import ParticleFilter
from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.draws import Draws, Setup
from patchsim_bayes.inference.geometry import Geometry
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.messages import logger
from patchsim_bayes.model.coordinates import Coordinates
from patchsim_bayes.model.expression import Floats, Integers, Varies
from patchsim_bayes.model.limits import cores
from patchsim_bayes.model.system import System, build_system

_TOLERANCE = Tolerance(1e-6, 1e-9, 200)
_AIM, _STICKY, _COLLAPSE = 1.1, 1.7, 2.5  # on the sd of the log-likelihood estimate
_FEWEST = 12  # particles
QUICK_WORK, MOST_WORK = 1e5, 1e6  # particles times steps times strata, in one filter
_TRIALS = 40
HOPELESS, _TOKEN_WORK = 6.0, 2e4  # an sd that no chain survives, and the work then spent on showing it
_MOST_INVALID = 0.01


@dataclass(frozen=True)
class Filtering:
    """How a stochastic model's likelihood is estimated, and how noisy that is at a plausible point."""

    particles: int
    by_patch: bool
    sd: float

    @property
    def collapse(self) -> str:
        noise = (
            f"its log-likelihood has an sd of {self.sd:.1f}" if self.sd < np.inf else "it often loses every particle"
        )
        return f"The {'block' if self.by_patch else 'plain'} particle filter collapses: {noise}."

    def work(self, system: System) -> float:
        return self.particles * len(system.marks) * system.size


class Estimator:
    def __init__(self, coordinates: Coordinates, filtering: Filtering | None) -> None:
        self.coordinates, self.filtering = coordinates, filtering
        self._blocks, self._own = Blocks(coordinates.system, coordinates), local()
        self.tally = np.zeros(2, dtype=int)  # the filters that gave a likelihood, without and with invalid particles
        self._lock = Lock()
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
        if estimate.log_likelihood > -np.inf:
            with self._lock:
                self.tally[int(estimate.invalid > 0)] += 1
        return estimate.log_prior, estimate.log_likelihood

    @property
    def share_with_invalid_particles(self) -> float:
        """Of the filters that gave a likelihood. Such particles are dropped, which silently changes the model."""
        return float(self.tally[1] / max(self.tally.sum(), 1))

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
    return len(system.model.strata.patches) > 1 and all(each.level.per & Varies.PATCH for each in system.model.streams)


def check_filter(system: System, options: Inference) -> None:
    if options.filter == "block" and len(system.model.strata.patches) > 1 and not can_block(system):
        cause = "the block filter weighs each patch apart, so it cannot use a total over patches."
        raise InputError("Inference.filter", cause, "Use `filter: plain`, or leave out that stream.")


def choose_filtering(
    coordinates: Coordinates,
    point: Floats,
    options: Inference,
    generator: np.random.Generator,
    most_work: float = MOST_WORK,
) -> Filtering:
    """The plain filter with enough particles for an sd near 1 at the point, or the block filter if it collapses."""
    system = coordinates.system
    check_filter(system, options)
    allowed = most_work * (10 if options.filter == "plain" else 1)  # asked for by name, it is worth waiting for
    most = options.particles or max(int(allowed / len(system.marks) / system.size), _FEWEST)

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
    if filtering.sd <= _STICKY or most_work < MOST_WORK:
        return filtering
    if options.filter is None and can_block(system):
        logger.warning(f"{filtering.collapse} The block filter is used instead, so the result is approximate.")
        filtering = tuned(True)
    if filtering.sd > HOPELESS and options.particles is None:
        logger.warning(f"{filtering.collapse} `loglik` tells at which time; look for a mistyped count there.")
        return replace(filtering, particles=max(int(_TOKEN_WORK / len(system.marks) / system.size), _FEWEST))
    return filtering


def setup_from_priors(system: System, generator: np.random.Generator) -> Setup | None:
    """For data that only chance can explain, on which the model without its noise cannot be fitted."""
    coordinates, size = Coordinates(system), system.layout.size
    points = generator.normal(size=(200, size))
    found = (
        Estimator(coordinates, Filtering(300, False, np.inf))
        .many(points, generator.integers(2**62, size=200))
        .sum(axis=0)
    )
    if not np.isfinite(found).any():
        return None
    relaxed = Coordinates(build_system(system.model, relax=True))
    posterior = Posterior(
        "compiled", relaxed, CompiledEngine(relaxed.system, relaxed), np.ones(len(system.marks) - 1, np.intp)
    )
    return Setup(posterior, Geometry.linear(points[found.argmax()], 0.1 * np.eye(size)), np.zeros((0, size)))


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
            f"{filtering.collapse} Raise Inference.particles, allow the counts more noise, or use `method: nuts`.",
        ]
    if (share := estimator.share_with_invalid_particles) > _MOST_INVALID:
        problems = [
            *problems,
            f"In {share:.0%} of the filters a rate turned negative or infinite in some runs. Dropping those biases "
            "the posterior: guard the rate with max(0, ...).",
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
