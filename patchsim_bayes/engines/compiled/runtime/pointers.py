"""The few pointer operations that let compiled code find its memory from one address."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Pointer = Any  # to float64 or intp, inside compiled code
Record = Any  # a row of a `RecordType`, inside compiled code

FLOATS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.intp)


def _reader(result: Any, item_size: int = 0) -> Any:
    def cast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = args[0]
        if item_size:
            address = builder.add(address, builder.mul(args[1], address.type(item_size)))
        return builder.inttoptr(address, context.get_value_type(result))

    if item_size:
        return intrinsic(lambda _, address, index: (result(types.intp, types.intp), cast))
    return intrinsic(lambda _, address: (result(types.intp), cast))


# Each turns an address into a pointer.
floats = _reader(FLOATS)
integers = _reader(INTEGERS)
short_integers = _reader(types.CPointer(types.uint32))


def records_of(dtype: np.dtype) -> Any:
    """A compiled function from (address, index) to that record of an array."""
    return _reader(numba.from_dtype(dtype), dtype.itemsize)


@intrinsic
def at(_: Any, pointer: Any, offset: Any) -> Any:
    """The pointer `offset` items further on."""
    return pointer(pointer, types.intp), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Asks for memory that will soon be needed. Any address will do, even one that is not ours."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = [args[0], *map(ir.IntType(32), (0, 2, 1))]  # for reading, into the second cache, as data
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), values)

    return types.void(pointer), generate


def _caller(result: Any) -> Any:
    def typed(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.extract_value(args[1], index) for index in range(len(arguments))]
            returned = ir.VoidType() if result is types.void else context.get_value_type(result)
            kind = ir.FunctionType(returned, [value.type for value in values])
            answer = builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
            return context.get_dummy_value() if result is types.void else answer

        return result(types.intp, arguments), generate

    return intrinsic(typed)


# Each calls the function at an address with a tuple of arguments.
call, call_for_status = _caller(types.void), _caller(types.intp)
