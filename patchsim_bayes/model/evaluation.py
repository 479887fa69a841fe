"""Evaluating expressions on arrays whose last axis is the stratum."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from patchsim_bayes.model.chance import RANDOM
from patchsim_bayes.model.coupling import Matrix
from patchsim_bayes.model.expression import Expr, ordered
from patchsim_bayes.model.functions import FUNCTIONS
from patchsim_bayes.model.schedule import Schedule


class Arrays(Protocol):
    """An array library, as evaluation sees it."""

    def array(self, values: Any) -> Any: ...
    def function(self, op: str) -> Callable[..., Any]: ...
    def product(self, matrix: Matrix) -> Callable[..., Any]: ...
    def lookup(self, schedule: Schedule) -> Callable[..., Any]: ...


@cache
def array_function(op: str) -> Callable[..., Any]:
    module, _, attribute = FUNCTIONS[op].array.rpartition(".")
    return getattr(import_module(module), attribute)


class NumpyArrays:
    def array(self, values: Any) -> Any:
        return np.asarray(values, dtype=float)

    def function(self, op: str) -> Callable[..., Any]:
        return array_function(op)

    def product(self, matrix: Matrix) -> Callable[..., Any]:
        return matrix.times

    def lookup(self, schedule: Schedule) -> Callable[..., Any]:
        return schedule.at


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
            elif current.op == "couple":
                self._steps.append((current, arrays.product(current.payload)))
            elif current.op == "schedule":
                self._steps.append((current, arrays.lookup(current.payload)))
            elif current.op in RANDOM:
                assert random is not None
                self._steps.append((current, random(current)))
            elif current.op == "edges":
                self._steps.append((current, lambda weights: weights))
            else:
                self._steps.append((current, arrays.function(current.op)))

    def __call__(self, given: Mapping[Expr, Any]) -> list[Any]:
        values = {**self._fixed, **given}
        for current, function in self._steps:
            values[current] = function(*[values[arg] for arg in current.args])
        return [values[root] for root in self._roots]


def evaluate(roots: Iterable[Expr], given: Mapping[Expr, Any] | None = None) -> list[Any]:
    """Values by NumPy. Overflow and domain errors come back as inf and NaN, for the caller to judge."""
    with np.errstate(all="ignore"):
        return Program(roots, given or {}, NumpyArrays())(given or {})


def value_of(root: Expr, given: Mapping[Expr, Any] | None = None) -> Any:
    return evaluate([root], given)[0]
