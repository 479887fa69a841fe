"""Loops over strata, and the rows of memory that they read and write, for SIMD code."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from patchsim_bayes.engines.compiled.simd.vectors import (
    FLOAT,
    HAS_MASKS,
    WIDTH,
    WORD,
    Vector,
    builder,
    called,
    emitting,
    kind,
    repeated,
    unrolled,
    width,
)

_ALIGNMENT = ir.IntType(32)(8)


@dataclass(frozen=True)
class Place:
    """One stratum, or a vector of them of which `mask` may leave out the last."""

    first: ir.Value
    wide: bool
    mask: ir.Value | None = None

    @classmethod
    def up_to(cls, first: ir.Value, end: ir.Value) -> Place:
        left = repeated(builder().sub(end, first))
        return cls(first, True, builder().icmp_signed("<", kind(WORD)(list(range(WIDTH))), left))


class Rows:
    """`rows[r, i]` is row r at a place, and `rows[r]` a value that all strata share."""

    def __init__(self, pointer: ir.Value, length: ir.Value) -> None:
        self.pointer, self._length = pointer, length

    def _address(self, row: int, place: Place) -> ir.Value:
        start = builder().gep(self.pointer, [builder().mul(WORD(row), self._length)])
        return builder().bitcast(builder().gep(start, [place.first]), kind(FLOAT, place.wide).as_pointer())

    def __getitem__(self, key: int | tuple[int, Place]) -> Vector:
        row, place = key if isinstance(key, tuple) else (key, Place(WORD(0), False))
        address = self._address(row, place)
        if place.mask is None:
            return Vector(builder().load(address, align=8))
        ones = repeated(FLOAT(1))  # in the lanes left out, where any function of them is quick
        return Vector(called(f"llvm.masked.load.v{WIDTH}f64.p0", ones.type, address, _ALIGNMENT, place.mask, ones))

    def __setitem__(self, key: tuple[int, Place], vector: Vector) -> None:
        row, place = key
        address, value = self._address(row, place), vector.floats(place.wide)
        if place.mask is None:
            builder().store(value, address, align=8)
        else:
            called(f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), value, address, _ALIGNMENT, place.mask)


def counted(first: ir.Value, end: ir.Value, step: int = 1) -> Iterator[ir.Value]:
    """Emits a loop around the body of the `for` statement that it is used in."""
    with cgutils.for_range_slice(builder(), first, end, WORD(step)) as (index, _):
        yield index


class Strata:
    def __init__(self, first: ir.Value, end: ir.Value) -> None:
        self.first, self.end = first, end

    def one_by_one(self) -> Iterator[Place]:
        for index in counted(self.first, self.end):
            yield Place(index, False)

    def together(self) -> Iterator[Place]:
        """Vectors, and then singly the strata that are too few to be worth another."""
        emit = builder()
        fewest = 2 if HAS_MASKS else WIDTH
        span = emit.add(emit.sub(self.end, self.first), WORD(WIDTH - fewest))
        covered = emit.add(self.first, emit.and_(span, WORD(-WIDTH)))
        for index in counted(self.first, covered, WIDTH):
            yield Place.up_to(index, self.end) if HAS_MASKS else Place(index, True)
        yield from Strata(covered, self.end).one_by_one()

    def in_groups(self) -> Iterator[Place]:
        """Unrolled vectors, which the strata must fill."""
        with unrolled(FLOAT):
            for index in counted(self.first, self.end, width()):
                yield Place(index, True)


def swept(function: Callable[..., None]) -> Any:
    """Lets compiled code call `function(strata, *arguments)` as `function((n, first, end), arguments)`.

    A pointer arrives as rows of length n, and a float as a vector.
    """

    def typed(_: Any, extent: Any, arguments: Any) -> Any:
        def generate(context: Any, emit: ir.IRBuilder, _signature: Any, args: Any) -> None:
            length, first, end = cgutils.unpack_tuple(emit, args[0], 3)
            values = cgutils.unpack_tuple(emit, args[1], len(arguments))
            given = [_wrapped(value, numba_type, length) for value, numba_type in zip(values, arguments, strict=True)]
            with emitting(context, emit):
                function(Strata(first, end), *given)

        return types.void(extent, arguments), generate

    return intrinsic(typed)


def _wrapped(value: ir.Value, numba_type: Any, length: ir.Value) -> Any:
    if isinstance(numba_type, types.CPointer):
        return Rows(value, length)
    return Vector(value) if numba_type == types.float64 else value
