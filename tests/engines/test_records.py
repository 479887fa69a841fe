"""The checks on what Python hands to compiled code."""

import ctypes
import gc

import numpy as np
import pytest

from patchsim_bayes.engines.compiled.runtime import fields
from patchsim_bayes.engines.compiled.runtime.fields import Memory, RecordType

INNER = RecordType("inner", {"count": fields.INTEGER})
EXAMPLE = RecordType(
    "sample",
    {"count": fields.INTEGER, "values": fields.FLOAT_ARRAY},
    optional=[
        {"scale": fields.NUMBER, "places": fields.INTEGER_ARRAY},
        {"scale": fields.NUMBER, "signed": fields.FLAG},
        {"inner": INNER.array},
        {"run": fields.FUNCTION},
    ],
    state={"total": fields.NUMBER},
)
GOOD = {"count": 3, "values": np.zeros(3)}


def test_a_record_holds_its_numbers_and_keeps_its_arrays_alive():
    memory = Memory()
    (record,) = memory.records(EXAMPLE, [{"count": 3, "values": np.arange(3.0), "scale": 0.5, "signed": True}])
    gc.collect()
    np.full(3, 7.0)  # which would take the place of an array that had been freed
    assert list((ctypes.c_double * 3).from_address(int(record["values"]))) == [0, 1, 2]
    assert [record[field] for field in ("count", "scale", "signed", "places", "total")] == [3, 0.5, 1, 0, 0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"count": 3}, "sample record needs values"),
        (GOOD | {"cuont": 3}, "takes no cuont"),
        (GOOD | {"total": 1.0}, "takes no total"),
        (GOOD | {"places": np.arange(3)}, "with places also needs scale"),
        (GOOD | {"count": 2.5}, "count of a sample record must be an integer, not 2.5"),
        (GOOD | {"count": np.arange(1)}, "must be an integer"),
        (GOOD | {"values": None}, "not None"),
        (GOOD | {"values": 0}, "contiguous array of float64, not 0"),
        (GOOD | {"values": np.zeros(3, np.int64)}, "not an array of int64"),
        (GOOD | {"values": np.zeros(6)[::2]}, "not a strided array"),
        (GOOD | {"values": np.zeros((2, 3)).T}, "not a strided array"),
        (GOOD | {"scale": 1, "places": np.zeros(3, np.int32)}, "not an array of int32"),
        (GOOD | {"scale": 1, "signed": 1}, "must be a truth value"),
        (GOOD | {"inner": np.zeros(1, EXAMPLE.dtype)}, "array of inner records"),
        (GOOD | {"run": 4096}, "must be a compiled function"),
    ],
)
def test_a_field_that_is_omitted_unknown_or_of_the_wrong_type_is_refused(given, message):
    with pytest.raises(TypeError, match=message):
        Memory().records(EXAMPLE, [given])
