"""Evaluating expressions on arrays whose last axis is the stratum."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from patchsim_bayes.model.expressions.coupling import Matrix, is_scatter
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import Expr, node
from patchsim_bayes.model.expressions.random_draws import DRAWS
from patchsim_bayes.model.expressions.random_walks import level_at, levels
from patchsim_bayes.model.expressions.tiling import Tiling, tile
from patchsim_bayes.model.expressions.traversal import ordered


class Arrays(Protocol):
    """An array library, as evaluation sees it."""

    def array(self, values: Any) -> Any: ...
    def to_numpy(self, values: Any) -> Any: ...
    def joined(self, parts: list[Any]) -> Any: ...
    def function(self, op: str) -> Callable[..., Any]: ...
    def product(self, matrix: Matrix) -> Callable[..., Any]: ...


@cache
def array_function(op: str) -> Callable[..., Any]:
    module, _, attribute = FUNCTIONS[op].array.rpartition(".")
    return getattr(import_module(module), attribute)


class NumpyArrays:
    def array(self, values: Any) -> Any:
        return np.asarray(values, dtype=float)

    to_numpy = array

    def joined(self, parts: list[Any]) -> Any:
        return np.concatenate(parts, axis=-1)

    def function(self, op: str) -> Callable[..., Any]:
        return array_function(op)

    def product(self, matrix: Matrix) -> Callable[..., Any]:
        return matrix.times


class Program:
    """Expressions put in order once, to be evaluated many times for different values of `given`."""

    def __init__(
        self,
        roots: Iterable[Expr],
        given: Iterable[Expr],
        arrays: Arrays,
        random: Callable[[Expr], Callable[..., Any]] | None = None,
    ) -> None:
        self._roots = list(roots)
        self._fixed: dict[Expr, Any] = {}
        self._steps: list[tuple[Expr, Callable[..., Any]]] = []
        known = set(given)
        for current in ordered(self._roots, stop=known):
            if current in known:
                continue
            if current.op in ("literal", "constant"):
                self._fixed[current] = arrays.array(current.payload)
            elif current.op in DRAWS or is_scatter(current):
                assert random is not None
                self._steps.append((current, random(current)))
            else:
                self._steps.append((current, _operation(current, arrays)))

    def __call__(self, given: Mapping[Expr, Any]) -> list[Any]:
        values = {**self._fixed, **given}
        for current, function in self._steps:
            values[current] = function(*[values[arg] for arg in current.args])
        return [values[root] for root in self._roots]


def _operation(current: Expr, arrays: Arrays) -> Callable[..., Any]:
    op, payload = current.op, current.payload
    if op == "couple":
        return arrays.product(payload)
    if op == "schedule":
        values = arrays.array(payload.values)
        return lambda held: values[payload.row_at(arrays.to_numpy(held)), :]
    if op == "walk":
        return lambda values, held: level_at(payload, arrays.array, values, arrays.to_numpy(held))
    if op == "levels":
        return partial(levels, payload, arrays.joined)
    if op == "tile":
        return partial(tile, payload)
    if op == "edges":
        return lambda weights: weights
    return arrays.function(op)


def as_arguments(values: Iterable[Any]) -> dict[Expr, Any]:
    """A leaf for each value, so that a function of expressions can be applied to arrays."""
    return {node("argument", payload=index): value for index, value in enumerate(values)}


def evaluate(roots: Iterable[Expr], given: Mapping[Expr, Any] | None = None) -> list[Any]:
    """Values by NumPy. Overflow and domain errors come back as inf and NaN, for the caller to judge."""
    with np.errstate(all="ignore"):
        return Program(roots, given or {}, NumpyArrays())(given or {})


def tiled_values(tiling: Tiling, given: Mapping[Expr, Any]) -> Any:
    """(..., row, width)"""
    return tiling.shaped(value_of(tiling.value, given), np.ones(tiling.rows * tiling.width))


def value_of(root: Expr, given: Mapping[Expr, Any] | None = None) -> Any:
    return evaluate([root], given)[0]
