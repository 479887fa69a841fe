"""The records that describe a workspace to compiled code. All are sizes or addresses, apart from named floats.

An array's last axis is the stratum, and its rows are quantities. A name ending in `_bar` is an adjoint.
"""

import numpy as np

from patchsim_bayes.engines.compiled.pointers import records_of


def _dtype(integers: str, floats: str = "") -> np.dtype:
    return np.dtype([(each, np.intp) for each in integers.split()] + [(each, float) for each in floats.split()], align=True)


# A generated function and its reverse. Its frame starts with its inputs, and has room for what it couples.
BLOCK = _dtype("forward reverse size frame_size out_size fixed fixed_bar matrices")

# Compressed sparse rows, and the function that multiplies by them.
MATRIX = _dtype("multiply size starts columns weights")

# One stream's operator. `windows` is (report, 3): the marks first, last and at. `sources` lists the frame's rows as
# compartments, and after those as flows.
READOUT = _dtype("block reports windows source_count sources frames frame_bar outputs outputs_bar")

# A sum of log-likelihood terms. Its block gives each term, then its derivative in each value gathered from `outputs`.
TERMS = _dtype("block gathered stride positions outputs outputs_bar frame out")

PLAN = _dtype(
    # The block that turns a point into `fixed`: invariants, then initial counts, then the log prior.
    "prepare point_size input_count positions inputs inputs_bar fixed fixed_bar initial_row"
    # The dynamics. States are kept at each mark, flows for each interval, and stages on the tape.
    " change size state_size flow_size intervals marks steps states states_bar flows flows_bar"
    " tape tape_stride slopes stage_bars spare"
    " readout_count readouts terms_count terms",
    "tolerance floor most_steps negative log_prior log_likelihood",
)

block_at, matrix_at, readout_at, terms_at, plan_at = map(records_of, (BLOCK, MATRIX, READOUT, TERMS, PLAN))
