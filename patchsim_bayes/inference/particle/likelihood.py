"""The likelihood for methods that need no gradient: exact for a deterministic model, else by a particle filter."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from threading import Lock, local
from typing import Any

import numpy as np

from patchsim_bayes.engines.factory import make_engine, make_filters
from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.inference.deadline import has_deadline, out_of_time
from patchsim_bayes.inference.sampling.replay import Paths
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.parallel import cores

_TOLERANCE = Tolerance(1e-6, 1e-9, 200)


@dataclass(frozen=True)
class FilterSettings:
    """How a stochastic model's likelihood is estimated, and how noisy that is at a plausible point."""

    particles: int
    by_patch: bool
    sd: float

    @property
    def collapse(self) -> str:
        kind = "block" if self.by_patch else "plain"
        if self.sd < np.inf:
            return f"The {kind} particle filter collapses: its log-likelihood has an sd of {self.sd:.1f}."
        return f"The {kind} particle filter collapses: it often loses every particle."

    def work(self, system: System) -> float:
        return self.particles * len(system.stops) * system.size


class LikelihoodEstimator:
    def __init__(self, coordinates: Coordinates, filtering: FilterSettings | None, threads: int = 0) -> None:
        self.coordinates, self.filtering = coordinates, filtering
        system = coordinates.system
        self._of_thread = local()
        self._for_thread: Callable[..., Any]
        if filtering:
            self._for_thread = partial(make_filters(system, coordinates), filtering.particles, filtering.by_patch)
        else:
            self._for_thread = partial(make_engine("compiled", system, coordinates).evaluator, _TOLERANCE)
        self.tally = np.zeros(2, dtype=int)  # the filters that gave a likelihood, without and with invalid particles
        self._lock = Lock()
        self._pool = ThreadPoolExecutor(threads or cores())

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        futures = [self._pool.submit(copy_context().run, work, item) for item in items]  # it holds the deadline
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def one(self, point: Floats, seed: int) -> tuple[float, float]:
        """The log prior and the log-likelihood, in the calling thread."""
        if not hasattr(self._of_thread, "run"):
            self._of_thread.run = self._for_thread()
        if self.filtering is None:
            return self._of_thread.run(point)
        estimate = self._of_thread.run(point, seed)
        if estimate.log_likelihood > -np.inf:
            with self._lock:
                self.tally[int(estimate.invalid > 0)] += 1
        return estimate.log_prior, estimate.log_likelihood

    @property
    def share_with_invalid_particles(self) -> float:
        """Of the filters that gave a likelihood. Such particles are dropped, which silently changes the model."""
        return float(self.tally[1] / max(self.tally.sum(), 1))

    def many(self, points: Floats, seeds: Integers) -> Floats:
        """(2, point): the log priors and the log-likelihoods."""
        count = max(len(points) // 20, min(cores(), len(points)), 1)
        shares = np.array_split(np.arange(len(points)), count)
        by_share = self.map(lambda share: [self.one(points[index], int(seeds[index])) for index in share], shares)
        return np.array([pair for pairs in by_share for pair in pairs]).reshape(-1, 2).T

    def many_in_time(self, points: Floats, seeds: Integers) -> Floats:
        """As `many`, for as many of the first points as the deadline allows, and at least two."""
        at_once = max(cores(), 2) if has_deadline() else len(points)
        parts = []
        for first in range(0, len(points), at_once):
            parts.append(self.many(points[first : first + at_once], seeds[first : first + at_once]))
            if out_of_time():
                break
        return np.hstack(parts)

    def paths(self, points: Floats, seeds: Integers, stops: Integers) -> Floats:
        """Runs again the very filter that each draw was accepted with, so that its path belongs to the posterior."""

        def share_of(share: Integers) -> list[Floats]:
            run = self._for_thread(stops)
            paths = []
            for index in share:
                # A chain that stays put keeps its filter.
                is_repeat = seeds[index] == seeds[index - 1] and (points[index] == points[index - 1]).all()
                if index == share[0] or not is_repeat:
                    run(points[index], int(seeds[index]))
                paths.append(run.path(np.random.default_rng([seeds[index], index])))
            return paths

        shares = np.array_split(np.arange(len(points)), max(len(points) // 25, 1))
        return np.array([path for paths in self.map(share_of, shares) for path in paths])


@dataclass(frozen=True)
class FilterReplay:
    filtering: FilterSettings
    seeds: Integers  # for each draw, that of the filter that it was accepted with

    def paths(self, coordinates: Coordinates, points: Floats) -> Paths:
        estimator = LikelihoodEstimator(coordinates, self.filtering)
        return lambda draws, stops: estimator.paths(points[draws], self.seeds[draws], stops)
