"""A posterior as inference sees it: a log density over coordinates, on a step grid."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

from patchsim_bayes.engines.choice import make_engine
from patchsim_bayes.engines.interface import Density, Engine
from patchsim_bayes.model.coordinates import Coordinates
from patchsim_bayes.model.expression import Floats, Integers
from patchsim_bayes.model.limits import cores
from patchsim_bayes.model.system import System

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Posterior:
    kind: str  # of engine
    coordinates: Coordinates
    engine: Engine
    steps: Integers

    @property
    def system(self) -> System:
        return self.engine.system

    @property
    def size(self) -> int:
        return self.system.layout.size

    def density(self) -> Density:
        return self.engine.density(self.steps)

    def recentred(self, centring: Floats) -> Posterior:
        coordinates = Coordinates(self.system, centring)
        return replace(self, coordinates=coordinates, engine=make_engine(self.kind, self.system, coordinates))

    def converted(self, points: Floats, other: Posterior) -> Floats:
        """Points in the coordinates of the same posterior with another centring."""
        return other.coordinates.from_values(self.coordinates.to_values(points))

    @property
    def threads(self) -> int:
        """All cores, if a gradient lasts long enough to outweigh passing the GIL."""
        return cores() if self.engine.threads and self.system.size * int(self.steps.sum()) > 400 else 1

    def each(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Maps over items, side by side where that helps."""
        if self.threads == 1:
            return [work(item) for item in items]
        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
