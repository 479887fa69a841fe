"""The records that describe a workspace to compiled code. All are sizes or addresses, apart from named floats.

An array's last axis is the stratum, and its rows are quantities. A name ending in `_bar` is an adjoint.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from patchsim_bayes.engines.compiled.pointers import records_of

Fields = dict[str, Any]


class Memory:
    """Makes records, and keeps alive the arrays of which they hold only the addresses."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def records(self, dtype: np.dtype, rows: Sequence[Fields]) -> Any:
        packed = np.zeros(len(rows), dtype)
        for index, fields in enumerate(rows):
            for field, value in fields.items():
                if isinstance(value, np.ndarray):
                    assert value.flags.c_contiguous and (value.dtype.names or value.dtype in (float, np.intp))
                    self._kept.append(value)
                packed[field][index] = value.ctypes.data if isinstance(value, np.ndarray) else value
        return packed


def record_type(integers: str, floats: str = "") -> np.dtype:
    return np.dtype(
        [(each, np.intp) for each in integers.split()] + [(each, float) for each in floats.split()], align=True
    )


# A generated function and its reverse. Its frame starts with its inputs, and has room for what it couples.
BLOCK = record_type("forward reverse size frame_size out_size fixed fixed_bar matrices")

# Compressed sparse rows, and the function that multiplies by them.
MATRIX = record_type("multiply size starts columns weights")

# One stream's operator. `windows` is (report, 3): the marks first, last and at. `sources` lists the frame's rows as
# compartments, and after those as flows.
READOUT = record_type("block reports times windows source_count sources frames frame_bar outputs outputs_bar")

# A sum of log-likelihood terms. Its block gives each term, then its derivative in each value gathered from `outputs`.
TERMS = record_type("block gathered stride positions outputs outputs_bar frame out")

PLAN = record_type(
    # The block that turns a point into `fixed`: invariants, then initial counts, then the log prior.
    "prepare point_size input_count positions inputs inputs_bar fixed fixed_bar initial_row"
    # The dynamics. States are kept at each mark, flows for each interval, and stages on the tape.
    " change size state_size flow_size intervals marks steps states states_bar flows flows_bar"
    " tape tape_stride slopes stage_bars spare"
    " readout_count readouts terms_count terms",
    "tolerance floor most_steps negative log_prior log_likelihood",
)

block_at, matrix_at, readout_at, terms_at, plan_at = map(records_of, (BLOCK, MATRIX, READOUT, TERMS, PLAN))
