"""A posterior as inference sees it: a log density over coordinates, on a step grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Density, Engine, Status
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.parallel import Item, Outcome, cores, parallel_map


class PosteriorDensity(Protocol):
    """All that a method may know of a posterior. A point has `size` coordinates, and then `rest` more."""

    @property
    def coordinates(self) -> Coordinates:
        """They turn points into the named values that are diagnosed and reported."""

    @property
    def size(self) -> int:
        """The coordinates that a transport map covers."""

    @property
    def rest(self) -> int:
        """Those that are about standard normal already."""

    @property
    def fingerprint(self) -> np.ndarray:
        """It tells apart the densities of one fit, so that none takes up another's checkpoint."""

    @property
    def is_parallel(self) -> bool:
        """Whether several threads can evaluate it at once."""

    @property
    def is_native(self) -> bool:
        """Whether `density` gives the compiled engine's own, which C can call."""

    @property
    def gradient_cost(self) -> float:
        """In strata times compartments times steps of the compiled engine. It is infinite for code in Python."""

    def density(self) -> Density:
        """A new function from a point to its log density, gradient and status, for one thread."""

    def evaluated(self, points: Floats) -> tuple[Floats, Floats]:
        """The log densities and their gradients, which are NaN where the density is 0."""

    def log_densities(self, points: Floats) -> tuple[Floats, Integers]:
        """With each point's status."""


@dataclass(frozen=True)
class Posterior:
    """The `PosteriorDensity` of a model on an engine.

    A point is the parameters' coordinates, then the noise along each `informed` direction, then `rest` more.

    Those last are a whole vector of noise, which supplies every other direction and may be left off to mean 0. Its
    own parts along the informed directions go unused, and are standard normal.
    """

    kind: str  # of engine
    coordinates: Coordinates
    engine: Engine
    steps: Integers
    informed: Floats | None = None  # (direction, noise), orthonormal

    @property
    def system(self) -> System:
        return self.engine.system

    @property
    def size(self) -> int:
        return self.system.layout.size + (0 if self.informed is None else len(self.informed))

    @property
    def rest(self) -> int:
        return 0 if self.informed is None else self.system.noise_size

    @property
    def fingerprint(self) -> np.ndarray:
        return self.steps

    @property
    def is_parallel(self) -> bool:
        return self.engine.threads

    @property
    def is_native(self) -> bool:
        return self.kind == "compiled" and not self.system.step.noise

    @property
    def gradient_cost(self) -> float:
        if self.kind == "torch":
            return math.inf
        return self.system.size * len(self.system.initial) * int(self.steps.sum())

    def _has_rest(self, points: Floats) -> bool:
        return points.shape[-1] > self.size

    def _unused(self, points: Floats) -> Floats:
        assert self.informed is not None
        return points[..., self.size :] @ self.informed.T if self._has_rest(points) else np.zeros(len(self.informed))

    def expanded(self, points: Floats, unused: Floats | None = None) -> Floats:
        """As the engine takes them."""
        if self.informed is None:
            return points
        if unused is None:
            unused = self._unused(points)
        count = self.system.layout.size
        noise = (points[..., count : self.size] - unused) @ self.informed
        if self._has_rest(points):
            noise = noise + points[..., self.size :]
        return np.concatenate([points[..., :count], noise], axis=-1)

    def density(self) -> Density:
        density = self.engine.density(self.steps)
        informed = self.informed
        if informed is None:
            return density
        count = self.system.layout.size

        def with_noise(point: Floats) -> tuple[float, Floats, Status]:
            unused = self._unused(point)
            value, gradient, status = density(self.expanded(point, unused))
            along = informed @ gradient[count:]
            parts = [gradient[:count], along]
            if self._has_rest(point):
                parts.append(gradient[count:] - (along + unused) @ informed)
            return value - 0.5 * float(unused @ unused), np.concatenate(parts), status

        return with_noise

    @cached_property
    def _idle(self) -> list[Density]:
        """Densities that no thread is using. Each has its own workspace, which is slow to make."""
        return []

    def gradients(self, points: Floats) -> Floats:
        return self.evaluated(points)[1]

    def evaluated(self, points: Floats) -> tuple[Floats, Floats]:
        shares = self.map(self._evaluated_in_turn, np.array_split(points, self.threads))
        pairs = [pair for share in shares for pair in share]
        return np.array([value for value, _ in pairs]), np.array([gradient for _, gradient in pairs])

    def _evaluated_in_turn(self, points: Floats) -> list[tuple[float, Floats]]:
        try:
            density = self._idle.pop()
        except IndexError:
            density = self.density()
        pairs = []
        for value, gradient, _ in map(density, points):
            pairs.append((value, gradient if value > -np.inf else gradient * np.nan))
        self._idle.append(density)
        return pairs

    def log_densities(self, points: Floats) -> tuple[Floats, Integers]:
        solutions = self.engine.solve(self.expanded(points), self.steps)
        spare = 0 if self.informed is None else 0.5 * (self._unused(points) ** 2).sum(axis=-1)
        return solutions.log_density - spare, solutions.status

    def paths(self, points: Floats, stops: Integers) -> Floats:
        """(point, stop, row, stratum): the variables, then the running totals of the flows."""
        chunks = np.array_split(points, max(len(points) // 50, 1))
        solutions = (self.engine.solve(self.expanded(chunk), self.steps, keep=True) for chunk in chunks)
        return np.concatenate([solution.paths(stops) for solution in solutions])

    def recentred(self, centring: Floats) -> Posterior:
        coordinates = Coordinates(self.system, centring)
        return replace(self, coordinates=coordinates, engine=make_engine(self.kind, self.system, coordinates))

    def converted(self, points: Floats, other: Posterior) -> Floats:
        """Points in the coordinates of the same posterior with another centring."""
        parameters = other.coordinates.from_values(self.coordinates.to_values(points))
        return np.concatenate([parameters, points[..., parameters.shape[-1] :]], axis=-1)

    @property
    def threads(self) -> int:
        """All cores, if a gradient lasts long enough to outweigh passing the GIL."""
        is_slow = self.system.size * int(self.steps.sum()) > 400
        return cores() if self.is_parallel and is_slow else 1

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Side by side, where that helps."""
        return list(parallel_map(work, items, self.threads))
