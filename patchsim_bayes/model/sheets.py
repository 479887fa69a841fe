"""Values with a row axis before the stratum: a walk's knots, a delay's lags, or a stream's reports.

The two axes are kept as one, so that the last axis of an array is still all that is not the draw.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.expression import HELD_TIME, Expr, Varies, constant, node, ordered, substitute
from patchsim_bayes.model.schedule import ROUNDING


def tiled(value: Expr, rows: int, width: int) -> Expr:
    """The same in every row."""
    return node("tile", (value,), rows * width) if value.varies & Varies.STRATUM and width > 1 else value


def untiled(root: Expr) -> Expr:
    """For code that repeats its inputs by itself."""
    return substitute(root, {each: each.args[0] for each in ordered([root]) if each.op == "tile"})


@dataclass(frozen=True, eq=False)
class Sheet:
    value: Expr
    rows: int
    width: int  # the number of strata, or 1 if they all agree

    @classmethod
    def of(cls, formula: Callable[..., Expr], by_row: Sequence[ArrayLike], args: Sequence[Expr], size: int) -> "Sheet":
        """The formula is given a list of what differs by row, and then the arguments."""
        rows, width = np.size(by_row[0]), size if any(arg.varies & Varies.STRATUM for arg in args) else 1
        columns = [constant(np.repeat(each, width), Varies.STRATUM) for each in by_row]
        return cls(formula(columns, *(tiled(arg, rows, width) for arg in args)), rows, width)

    def shaped(self, values: Any, ones: Any) -> Any:
        """(..., row, width). `ones` is a vector of them in the values' own library."""
        values = values * ones
        return values.reshape(*values.shape[:-1], self.rows, self.width)


class Knots(NamedTuple):
    """A walk is 0 until t = `every`, and takes a step then and at each multiple of that."""

    every: float
    number: int
    size: int  # of the strata

    @property
    def times(self) -> np.ndarray:
        return self.every * np.arange(1, self.number + 1)


def walk(steps: Expr, persistence: Expr, knots: Knots) -> Expr:
    return node("walk", (node("levels", (steps, persistence), knots), HELD_TIME), knots)


def tile(size: int, values: Any) -> Any:
    return values[..., np.arange(size) % values.shape[-1]] if values.shape else values


def levels(knots: Knots, joined: Callable[[list[Any]], Any], steps: Any, persistence: Any) -> Any:
    """The walk's value after each step."""
    found, level = [], 0.0
    for first in range(0, knots.number * knots.size, knots.size):
        found.append(level := persistence * level + steps[..., first : first + knots.size])
    return joined(found)


def steps_of(knots: Knots, values: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """The inverse of `levels`."""
    before = np.concatenate([0 * values[..., : knots.size], values[..., : -knots.size]], axis=-1)
    return values - tile(values.shape[-1], persistence) * before


def level_at(knots: Knots, array: Callable[[Any], Any], values: Any, held: np.ndarray) -> Any:
    """`held` is one time, or is (time, 1), and then the values have a time axis of length 1 if they have any others."""
    taken = np.minimum(np.floor((held + ROUNDING) / knots.every), knots.number).astype(np.intp)
    values = values[..., 0, :] if held.ndim > 1 and values.ndim > 1 else values
    return values[..., np.maximum(taken - 1, 0) * knots.size + np.arange(knots.size)] * array(taken > 0)
