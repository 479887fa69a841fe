"""Records with typed fields, by which Python hands numbers, arrays and functions to compiled code.

Compiled code sees only an address and checks nothing, so a wrong field would be a wrong number or a crash. Each record
is therefore checked against its declaration when it is made.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from patchsim_bayes.engines.compiled.runtime.buffers import zeros
from patchsim_bayes.engines.compiled.runtime.pointers import records_of

Fields = dict[str, Any]


@dataclass(frozen=True)
class FieldType:
    description: str
    accepts: Callable[[Any], bool]
    stored: Callable[[Any], Any] = lambda value: value
    dtype: type = np.intp


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _array_of(dtype: DTypeLike, items: str) -> FieldType:
    def accepts(value: Any) -> bool:
        return isinstance(value, np.ndarray) and value.dtype == dtype and value.flags.c_contiguous

    return FieldType(f"a contiguous array of {items}", accepts, lambda array: array.ctypes.data)


INTEGER = FieldType("an integer", _is_integer)
FLAG = FieldType("a truth value", lambda value: isinstance(value, bool | np.bool_))
NUMBER = FieldType("a number", lambda value: isinstance(value, float) or _is_integer(value), dtype=float)
FUNCTION = FieldType("a compiled function", lambda value: hasattr(value, "native_name"), lambda code: code.address)
FLOAT_ARRAY = _array_of(float, "float64")
INTEGER_ARRAY = _array_of(np.intp, "intp")
SHORT_ARRAY = _array_of(np.int32, "int32")

Declaration = Mapping[str, FieldType]


class RecordType:
    """Each group of `optional` fields is given whole or not at all, and is otherwise 0. Groups may share fields.

    The fields of `state` are never given. They start at 0, and change as the code runs.
    """

    def __init__(
        self, name: str, required: Declaration, optional: Sequence[Declaration] = (), state: Declaration | None = None
    ) -> None:
        self.name = name
        self._required = set(required)
        self._groups = [set(group) for group in optional]
        self._types = dict(required)
        for group in optional:
            self._types |= group
        every_type = {**self._types, **(state or {})}
        self.dtype = np.dtype([(field, declared.dtype) for field, declared in every_type.items()], align=True)
        self.array = _array_of(self.dtype, f"{name} records")  # the type of a field that points to some
        self.at = records_of(self.dtype)

    def check_names(self, given: set[str]) -> None:
        if unknown := given - self._types.keys():
            raise TypeError(f"A {self.name} record takes no {_listed(unknown)}.")
        if missing := self._required - given:
            raise TypeError(f"A {self.name} record needs {_listed(missing)}.")
        whole_groups = [group for group in self._groups if group <= given]
        if stray := given.difference(self._required, *whole_groups):
            missing = min((group - given for group in self._groups if group & stray), key=len)
            raise TypeError(f"A {self.name} record with {_listed(stray)} also needs {_listed(missing)}.")

    def stored(self, field: str, value: Any) -> Any:
        """The number or address that stands for a value in a record."""
        declared = self._types[field]
        if not declared.accepts(value):
            raise TypeError(f"{field} of a {self.name} record must be {declared.description}, not {_described(value)}.")
        return declared.stored(value)


class Memory:
    """Makes records, and keeps alive the arrays of which they hold only the addresses."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, int, str], Any] = {}

    def records(self, record_type: RecordType, rows: Sequence[Fields]) -> np.ndarray:
        records = zeros(len(rows), dtype=record_type.dtype)
        for index, fields in enumerate(rows):
            record_type.check_names(set(fields))
            for field, value in fields.items():
                self._store(record_type, records, index, field, value)
        return records

    def replace(self, record_type: RecordType, records: np.ndarray, fields: Fields) -> None:
        """Gives these fields new values in all the records."""
        for index in range(len(records)):
            for field, value in fields.items():
                self._store(record_type, records, index, field, value)

    def _store(self, record_type: RecordType, records: np.ndarray, index: int, field: str, value: Any) -> None:
        records[field][index] = record_type.stored(field, value)
        self._kept[id(records), index, field] = value


def _listed(fields: set[str]) -> str:
    return ", ".join(sorted(fields))


def _described(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return f"{'an' if value.flags.c_contiguous else 'a strided'} array of {value.dtype}"
