"""Values at knots. A `levels` node adds up steps, and a `walk` node reads the level of the present knot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.schedule import ROUNDING
from patchsim_bayes.model.expressions.tiling import tile


class Knots(NamedTuple):
    """A walk is 0 until t = `every`, and takes a step then and at each multiple of that."""

    every: float
    number: int
    size: int  # of the strata

    @property
    def times(self) -> np.ndarray:
        return self.every * np.arange(1, self.number + 1)

    def row_at(self, held: np.ndarray) -> np.ndarray:
        """The number of steps taken."""
        return np.minimum(np.floor((held + ROUNDING) / self.every), self.number).astype(np.intp)


class Cycle(NamedTuple):
    """Which coefficient is read at each time: that of the latest knot, or of one `shift` knots after it."""

    every: float
    number: int
    size: int  # of the strata
    phase: float  # the days from the cycle's first knot to t = 0
    shift: int

    @property
    def times(self) -> np.ndarray:
        return self.every * np.arange(1, 2 * MAX_DAYS / self.every) - self.phase % self.every

    def row_at(self, held: np.ndarray) -> np.ndarray:
        """Counted from 1, like a walk's."""
        return (np.floor((held + self.phase + ROUNDING) / self.every).astype(np.intp) + self.shift) % self.number + 1


def levels(knots: Knots, joined: Callable[[list[Any]], Any], steps: Any, persistence: Any) -> Any:
    """The walk's value after each step."""
    by_knot = []
    level = 0.0
    for first in range(0, knots.number * knots.size, knots.size):
        level = persistence * level + steps[..., first : first + knots.size]
        by_knot.append(level)
    return joined(by_knot)


def steps_of(values: np.ndarray, persistence: np.ndarray, strata: int) -> np.ndarray:
    """The inverse of `levels`."""
    before = np.concatenate([0 * values[..., :strata], values[..., :-strata]], axis=-1)
    return values - tile(values.shape[-1], persistence) * before


def level_at(knots: Knots, array: Callable[[Any], Any], values: Any, held: np.ndarray) -> Any:
    """`held` is one time, or is (time, 1), and then the values have a time axis of length 1 if they have any others."""
    taken = knots.row_at(held)
    values = values[..., 0, :] if held.ndim > 1 and values.ndim > 1 else values
    return values[..., np.maximum(taken - 1, 0) * knots.size + np.arange(knots.size)] * array(np.minimum(taken, 1))
