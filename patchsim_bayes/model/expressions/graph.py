"""Expressions as a graph of immutable nodes, in which equal subexpressions are one object.

Every expression has a value in each stratum. Operations act stratum by stratum, except `couple`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]


class Varies(Flag):
    """What a value can change with."""

    NEVER = 0
    PATCH = auto()
    GROUP = auto()
    TIME = auto()
    STATE = auto()
    INPUT = auto()
    STRATUM = PATCH | GROUP
    DYNAMIC = TIME | STATE


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    op: str
    args: tuple[Expr, ...]
    payload: Any
    varies: Varies

    __array_ufunc__ = None  # makes NumPy's scalars defer to the operators below

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("subtract", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("subtract", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("multiply", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("multiply", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("divide", other, self)

    def __neg__(self) -> Expr:
        return apply("negative", self)


Operand = Expr | float

_nodes: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_interning = threading.RLock()


def node(op: str, args: tuple[Expr, ...] = (), payload: Hashable = None, varies: Varies = Varies.NEVER) -> Expr:
    for arg in args:
        varies |= arg.varies
    with _interning:
        return _nodes.setdefault((op, args, payload, varies), Expr(op, args, payload, varies))


def literal(value: float) -> Expr:
    """A number that belongs to the model's structure, and so appears in generated code."""
    return node("literal", payload=float(value))


def constant(values: ArrayLike, varies: Varies = Varies.NEVER) -> Expr:
    """A number, or one per stratum, that is data: changing it leaves the structure as it was."""
    return Expr("constant", (), np.array(values, dtype=float), varies)


def name(identifier: str) -> Expr:
    return node("name", payload=identifier)


def state(index: int) -> Expr:
    return node("state", payload=index, varies=Varies.STATE | Varies.STRATUM)


ZERO, ONE = literal(0), literal(1)
TIME = node("time", varies=Varies.TIME)
# The middle of the solver's current interval. Whatever jumps in time is read here, so never on the wrong side.
HELD_TIME = node("held_time", varies=Varies.TIME)


def apply(op: str, *operands: Operand) -> Expr:
    args = tuple(operand if isinstance(operand, Expr) else literal(operand) for operand in operands)
    return _simplified(op, args) or node(op, args)


def _simplified(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, last = args[0], args[-1]
    if op in ("add", "subtract") and last is ZERO:
        return first
    if op in ("add", "subtract") and first is ZERO:
        return last if op == "add" else -last
    if op in ("multiply", "divide") and (last is ONE or first is ZERO):
        return first
    if op == "multiply" and (first is ONE or last is ZERO):
        return last
    if op == "negative" and (first is ZERO or first.op == "negative"):
        return ZERO if first is ZERO else first.args[0]
    return None


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def log(x: Operand) -> Expr:
    return apply("log", x)


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def less(a: Operand, b: Operand) -> Expr:
    return apply("less", a, b)


def where(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    return apply("where", condition, if_true, if_false)


def unless_zero(x: Expr, function: Callable[[Expr], Expr], at_zero: Operand = 0.0) -> Expr:
    """`function(x)`, which is never evaluated at 0, so that neither value nor gradient can be NaN there."""
    is_zero = apply("equal", x, 0)
    return where(is_zero, at_zero, function(where(is_zero, 1, x)))
