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
        noise = (
            f"its log-likelihood has an sd of {self.sd:.1f}" if self.sd < np.inf else "it often loses every particle"
        )
        return f"The {'block' if self.by_patch else 'plain'} particle filter collapses: {noise}."

    def work(self, system: System) -> float:
        return self.particles * len(system.stops) * system.size


class LikelihoodEstimator:
    def __init__(self, coordinates: Coordinates, filtering: FilterSettings | None, threads: int = 0) -> None:
        self.coordinates, self.filtering = coordinates, filtering
        system, self._own = coordinates.system, local()
        if filtering:
            self._for_thread: Callable[..., Any] = partial(
                make_filters(system, coordinates), filtering.particles, filtering.by_patch
            )
        else:
            self._for_thread = partial(make_engine("compiled", system, coordinates).evaluator, _TOLERANCE)
        self.tally = np.zeros(2, dtype=int)  # the filters that gave a likelihood, without and with invalid particles
        self._lock = Lock()
        self._pool = ThreadPoolExecutor(threads or cores())

    def each(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        running = [self._pool.submit(copy_context().run, work, item) for item in items]  # it holds the deadline
        try:
            return [each.result() for each in running]
        finally:
            for each in running:
                each.cancel()

    def one(self, point: Floats, seed: int) -> tuple[float, float]:
        """The log prior and the log-likelihood, in the calling thread."""
        if not hasattr(self._own, "run"):
            self._own.run = self._for_thread()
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

    def many_in_time(self, points: Floats, seeds: Integers) -> Floats:
        """As `many`, for as many of the first points as the deadline allows, and at least two."""
        at_once, parts = max(cores(), 2) if has_deadline() else len(points), []
        for first in range(0, len(points), at_once):
            parts.append(self.many(points[first : first + at_once], seeds[first : first + at_once]))
            if out_of_time():
                break
        return np.hstack(parts)

    def paths(self, points: Floats, seeds: Integers, stops: Integers) -> Floats:
        """Runs again the very filter that each draw was accepted with, so that its path belongs to the posterior."""

        def share_of(share: Integers) -> list[Floats]:
            run, found = self._for_thread(stops), list[Floats]()
            for index in share:
                if not found or seeds[index] != seeds[index - 1] or (points[index] != points[index - 1]).any():
                    run(points[index], int(seeds[index]))  # a chain that stays put keeps its filter
                found.append(run.path(np.random.default_rng([seeds[index], index])))
            return found

        shares = np.array_split(np.arange(len(points)), max(len(points) // 25, 1))
        return np.array([path for share in self.each(share_of, shares) for path in share])
