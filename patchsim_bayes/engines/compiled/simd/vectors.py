"""SIMD arithmetic: one instruction for several strata, each in a lane of a vector register.

LLVM does not vectorise our loops by itself: it cannot tell that rows never overlap, and it has no vector `exp`. So the
body of a loop is run once, while Numba compiles, on values that emit an instruction for each operation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

PROCESSOR = cpu_target.target_context.codegen().magic_tuple()  # the triple, name and features that Numba compiles for
HAS_MASKS = "+avx512f" in PROCESSOR[2]  # with which a last, partly filled vector costs no more than a full one
WIDTH = 8 if HAS_MASKS else 4
UNROLLED = 32  # single-precision lanes in several registers, whose long chains of arithmetic then run side by side
FLOAT, WORD, FLAG = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
SINGLE, SHORT = ir.FloatType(), ir.IntType(32)
_ARITHMETIC = ("fadd", "fsub", "fmul", "fdiv")

_emitting: list[tuple[Any, ir.IRBuilder]] = []  # Numba compiles one function at a time


@contextmanager
def emitting(context: Any, into: ir.IRBuilder) -> Iterator[None]:
    _emitting.append((context, into))
    try:
        yield
    finally:
        _emitting.pop()


_modes = [(WIDTH, FLOAT)]


@contextmanager
def unrolled(precision: ir.Type) -> Iterator[None]:
    """Within it, numbers have this precision, and vectors are as large as UNROLLED singles. Rows still hold doubles."""
    _modes.append((UNROLLED if precision is SINGLE else UNROLLED // 2, precision))
    try:
        yield
    finally:
        _modes.pop()


def width() -> int:
    return _modes[-1][0]


def real() -> ir.Type:
    return _modes[-1][1]


def builder() -> ir.IRBuilder:
    return _emitting[-1][1]


def _operator(instruction: str, reflected: bool = False) -> Callable[[Vector, Operand], Vector]:
    def emit(vector: Vector, other: Operand) -> Vector:
        values = _alike(vector, other)
        if reflected:
            values.reverse()
        if instruction in _ARITHMETIC:
            return Vector(getattr(builder(), instruction)(*values, flags=["contract"]))
        return Vector(builder().fcmp_ordered(instruction, *values))

    return emit


class Vector:
    """A float or a truth value in each lane; or just one, which then stands for all."""

    def __init__(self, value: ir.Value) -> None:
        self.value = value

    __add__, __sub__, __mul__, __truediv__ = map(_operator, _ARITHMETIC)
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(instruction, True) for instruction in _ARITHMETIC)
    __lt__, __gt__, __ge__, equals = map(_operator, ("<", ">", ">=", "=="))

    def __neg__(self) -> Vector:
        return Vector(builder().fneg(self.floats(self.wide)))

    @property
    def wide(self) -> bool:
        return isinstance(self.value.type, ir.VectorType)

    @property
    def is_flag(self) -> bool:
        return bool(getattr(self.value.type, "element", self.value.type) == FLAG)

    def floats(self, wide: bool) -> ir.Value:
        value = builder().uitofp(self.value, kind(real(), self.wide)) if self.is_flag else self.value
        return repeated(value) if wide and not self.wide else value

    def with_bits(self, *changes: tuple[str, int]) -> Vector:
        """The floats whose bits are these, after integer instructions such as `("shl", 52)`."""
        words = kind(WORD if real() is FLOAT else SHORT, self.wide)
        bits = builder().bitcast(self.value, words)
        for instruction, operand in changes:
            bits = getattr(builder(), instruction)(bits, words([operand] * width() if self.wide else operand))
        return Vector(builder().bitcast(bits, self.value.type))


Operand = Vector | float


def kind(element: ir.Type, wide: bool = True) -> ir.Type:
    return ir.VectorType(element, width()) if wide else element


def repeated(value: ir.Value) -> ir.Value:
    if isinstance(value, ir.Constant):
        return kind(value.type)([value] * width())
    first = builder().insert_element(kind(value.type)(ir.Undefined), value, WORD(0))
    return builder().shuffle_vector(first, first, kind(ir.IntType(32))(None))


def number(value: Operand) -> Vector:
    return value if isinstance(value, Vector) else Vector(real()(float(value)))


def _alike(*operands: Operand, wide: bool = False) -> list[ir.Value]:
    vectors = [number(operand) for operand in operands]
    wide = wide or any(vector.wide for vector in vectors)
    return [vector.floats(wide) for vector in vectors]


def where(condition: Vector, if_true: Operand, if_false: Operand) -> Vector:
    if not condition.is_flag:  # it has been kept in a row, as 0 or 1
        return where(condition.equals(0), if_false, if_true)
    return Vector(builder().select(condition.value, *_alike(if_true, if_false, wide=condition.wide)))


def lanes_of(flag: Vector) -> ir.Value:
    """A word with a bit for each lane."""
    return builder().zext(builder().bitcast(flag.value, ir.IntType(width())), WORD)


def any_above(x: Vector, limit: float) -> ir.Value:
    """The lanes are folded into one register first, since truth values are dear to move. A NaN may hide others."""
    emit, value = builder(), x.value
    while value.type.count >= 4 * WIDTH:
        half = value.type.count // 2
        halves = (ir.VectorType(SHORT, half)(list(range(first, first + half))) for first in (0, half))
        low, high = (emit.shuffle_vector(value, value, lanes) for lanes in halves)
        value = emit.select(emit.fcmp_ordered(">", low, high), low, high)
    bits = ir.IntType(value.type.count)
    above = emit.fcmp_ordered(">", value, value.type([real()(limit)] * value.type.count))
    return emit.icmp_unsigned("!=", emit.bitcast(above, bits), bits(0))


class Variable:
    """A vector that a branch or a loop may change."""

    def __init__(self, first: Operand) -> None:
        self._address = cgutils.alloca_once(builder(), kind(real()))
        self.set(first)

    def get(self) -> Vector:
        return Vector(builder().load(self._address))

    def set(self, value: Operand) -> None:
        builder().store(number(value).floats(True), self._address)


def called(symbol: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder().call(cgutils.get_or_insert_function(builder().module, signature, symbol), values)


def native(instruction: str, x: Vector) -> Vector:
    """One that processors have, such as `sqrt`."""
    value = x.floats(x.wide)
    lanes = f"v{width()}" if x.wide else ""
    return Vector(called(f"llvm.{instruction}.{lanes}{real().intrinsic_name}", value.type, value))


def singly(function: Callable[..., float] | str, *args: Any) -> Vector:
    """For one stratum, calls what Numba can call, or a symbol in `special`. What is not a vector is an address."""
    values = [arg.floats(False) if isinstance(arg, Vector) else arg for arg in args]
    if isinstance(function, str):  # its last argument is Cython's
        return Vector(called(function, FLOAT, *values, ir.IntType(32)(0)))
    context = _emitting[-1][0]
    given_types = tuple(types.float64 if isinstance(arg, Vector) else types.intp for arg in args)
    callee = context.typing_context.resolve_value_type(function)
    signature = context.typing_context.resolve_function_type(callee, given_types, {})
    casts = zip(values, given_types, signature.args, strict=True)
    values = [context.cast(builder(), value, given, wanted) for value, given, wanted in casts]
    return Vector(context.get_function(callee, signature)(builder(), values))


def outlined(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """Emits a long function once in a module, however often it is used."""

    @wraps(function)
    def call(x: Vector) -> Vector:
        value, module = x.floats(x.wide), builder().module
        symbol = f"simd.{function.__name__}.{width() if x.wide else 1}"
        if symbol not in module.globals:
            definition = ir.Function(module, ir.FunctionType(value.type, [value.type]), symbol)
            definition.linkage = "internal"
            with emitting(_emitting[-1][0], ir.IRBuilder(definition.append_basic_block())):
                builder().ret(function(Vector(definition.args[0])).value)
        return Vector(builder().call(module.globals[symbol], [value]))

    return call
