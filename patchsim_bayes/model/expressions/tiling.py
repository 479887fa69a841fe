"""Expressions tiled over a second axis before the stratum: a walk's knots, a delay's lags, or a stream's reports.

The two axes are kept as one, so that the last axis of an array is still all that is not the draw.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.expressions.graph import Expr, Varies, constant, node
from patchsim_bayes.model.expressions.traversal import ordered, substitute


def tiled(value: Expr, rows: int, width: int) -> Expr:
    """The same in every row."""
    return node("tile", (value,), rows * width) if value.varies & Varies.STRATUM and width > 1 else value


def untiled(root: Expr) -> Expr:
    """For code that repeats its inputs by itself."""
    return substitute(root, {current: current.args[0] for current in ordered([root]) if current.op == "tile"})


@dataclass(frozen=True, eq=False)
class Tiling:
    value: Expr
    rows: int
    width: int  # the number of strata, or 1 if they all agree

    @classmethod
    def of(cls, formula: Callable[..., Expr], by_row: Sequence[ArrayLike], args: Sequence[Expr], size: int) -> "Tiling":
        """The formula is given a list of what differs by row, and then the arguments."""
        rows = np.size(by_row[0])
        width = size if any(arg.varies & Varies.STRATUM for arg in args) else 1
        columns = [constant(np.repeat(column, width), Varies.STRATUM) for column in by_row]
        return cls(formula(columns, *(tiled(arg, rows, width) for arg in args)), rows, width)

    def shaped(self, values: Any, ones: Any) -> Any:
        """(..., row, width). `ones` is a vector of them in the values' own library."""
        values = values * ones
        return values.reshape(*values.shape[:-1], self.rows, self.width)


def tile(size: int, values: Any) -> Any:
    return values[..., np.arange(size) % values.shape[-1]] if values.shape else values
