"""A posterior as inference sees it: a log density over coordinates, on a step grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Density, Engine, Status
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.parallel import Item, Outcome, cores, parallel_map


@dataclass(frozen=True)
class Posterior:
    """A point is the parameters' coordinates, then the noise along each `informed` direction, then `rest` more.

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

    def _unused(self, points: Floats) -> Floats:
        assert self.informed is not None
        has_rest = points.shape[-1] > self.size
        return points[..., self.size :] @ self.informed.T if has_rest else np.zeros(len(self.informed))

    def expanded(self, points: Floats, unused: Floats | None = None) -> Floats:
        """As the engine takes them."""
        if self.informed is None:
            return points
        count, unused = self.system.layout.size, self._unused(points) if unused is None else unused
        noise = (points[..., count : self.size] - unused) @ self.informed
        return np.concatenate(
            [points[..., :count], noise + points[..., self.size :] if points.shape[-1] > self.size else noise], -1
        )

    def density(self) -> Density:
        density, informed, count = self.engine.density(self.steps), self.informed, self.system.layout.size
        if informed is None:
            return density

        def with_noise(point: Floats) -> tuple[float, Floats, Status]:
            unused = self._unused(point)
            value, gradient, status = density(self.expanded(point, unused))
            along = informed @ gradient[count:]
            rest = [gradient[count:] - (along + unused) @ informed] if len(point) > self.size else []
            return value - 0.5 * float(unused @ unused), np.concatenate([gradient[:count], along, *rest]), status

        return with_noise

    @cached_property
    def _idle(self) -> list[Density]:
        return []

    def gradients(self, points: Floats) -> Floats:
        return self.evaluated(points)[1]

    def evaluated(self, points: Floats) -> tuple[Floats, Floats]:
        """The log densities and their gradients, which are NaN where the density is 0."""

        def at_some(share: Floats) -> list[tuple[float, Floats]]:
            try:
                density = self._idle.pop()
            except IndexError:
                density = self.density()
            found = [(value, slope if value > -np.inf else slope * np.nan) for value, slope, _ in map(density, share)]
            self._idle.append(density)
            return found

        rows = [row for rows in self.each(at_some, np.array_split(points, self.threads)) for row in rows]
        return np.array([value for value, _ in rows]), np.array([slope for _, slope in rows])

    def log_densities(self, points: Floats) -> tuple[Floats, Integers]:
        """With each point's status."""
        solutions = self.engine.solve(self.expanded(points), self.steps)
        spare = 0 if self.informed is None else 0.5 * (self._unused(points) ** 2).sum(axis=-1)
        return solutions.log_density - spare, solutions.status

    def paths(self, points: Floats, stops: Integers) -> Floats:
        """(point, stop, row, stratum): the variables, then the running totals of the flows."""
        chunks = np.array_split(points, max(len(points) // 50, 1))
        return np.concatenate([self.engine.solve(self.expanded(e), self.steps, keep=True).paths(stops) for e in chunks])

    def recentred(self, centring: Floats) -> Posterior:
        coordinates = Coordinates(self.system, centring)
        return replace(self, coordinates=coordinates, engine=make_engine(self.kind, self.system, coordinates))

    def converted(self, points: Floats, other: Posterior) -> Floats:
        """Points in the coordinates of the same posterior with another centring."""
        own = other.coordinates.from_values(self.coordinates.to_values(points))
        return np.concatenate([own, points[..., own.shape[-1] :]], axis=-1)

    @property
    def threads(self) -> int:
        """All cores, if a gradient lasts long enough to outweigh passing the GIL."""
        return cores() if self.engine.threads and self.system.size * int(self.steps.sum()) > 400 else 1

    def each(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Maps over items, side by side where that helps."""
        return list(parallel_map(work, items, self.threads))
