"""One map as plain data, which a worker that draws can load without the rest of the package."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats

Rings = tuple[Floats, ...]  # of one patch, closed and (vertex, 2), to be filled even-odd. A point has none


@dataclass(frozen=True, eq=False)
class MapGeometry:
    """x runs east and y north, in kilometres (or in the units of the x and y of `Distances`)."""

    patches: tuple[str, ...]
    centres: Floats  # (patch, 2), inside the patch's largest part; NaN for a patch that has no place
    rings: tuple[Rings, ...]  # by patch
    bounds: tuple[float, float, float, float]  # the least x and y, then the greatest. Neither extent is 0

    @property
    def is_placed(self) -> np.ndarray:
        """(patch,)"""
        return np.isfinite(self.centres[:, 0])


@dataclass(frozen=True, eq=False)
class MapContent(MapGeometry):
    title: str
    subtitle: str
    unit: str
    values: Floats  # (3, patch): the lower end, the middle and the upper end
    centre: float | None  # of a diverging scale
    is_posterior: bool  # whether the values are quantiles, rather than a mean with its interval
    may_be_log: bool
    routes: list[tuple[int, int, float]]  # source, target and infections, the largest first
    notes: list[str]
