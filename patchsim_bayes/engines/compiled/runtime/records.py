"""The records that describe a workspace and a particle filter to compiled code.

An array's rows are quantities, and its last axis is the cell: a stratum, or in a pack of particles, a stratum of one
particle. The pack's `lanes` particles lie side by side within each stratum. A name ending in `_bar` is an adjoint.
"""

from patchsim_bayes.engines.compiled.runtime.fields import (
    FLAG,
    FLOAT_ARRAY,
    FUNCTION,
    INTEGER,
    INTEGER_ARRAY,
    NUMBER,
    SHORT_ARRAY,
    RecordType,
)

_PRODUCT = {"multiply": FUNCTION, "size": INTEGER}

# What a block looks up: a schedule, a walk, a matrix or a sampler.
TABLE = RecordType(
    "table",
    {"random": INTEGER_ARRAY},
    optional=[
        # Values that change at known times, as in `Schedule`. For a matrix they are its packed weights.
        {"levels": INTEGER, "times": FLOAT_ARRAY, "rows": INTEGER_ARRAY, "width": INTEGER, "values": FLOAT_ARRAY},
        # A walk's adjoint.
        {"values_bar": FLOAT_ARRAY},
        # A dense matrix, and a sparse one.
        _PRODUCT,
        _PRODUCT | {"starts": INTEGER_ARRAY, "packed_rows": INTEGER_ARRAY, "packed_columns": SHORT_ARRAY},
        # A pack's matrix, which multiplies `vectors` rows at once.
        _PRODUCT | {"starts": INTEGER_ARRAY, "lanes": INTEGER, "column_cells": INTEGER_ARRAY, "vectors": INTEGER},
        # A random product.
        _PRODUCT | {"starts": INTEGER_ARRAY, "lanes": INTEGER, "targets": INTEGER_ARRAY},
        # The edges of a matrix whose weights are fitted.
        {"edges": INTEGER, "targets": INTEGER_ARRAY, "columns": INTEGER_ARRAY, "values_bar": FLOAT_ARRAY},
        {"sampler": FUNCTION},
    ],
)

# A generated function, and its reverse. Its frame starts with its inputs, and has room for what it couples.
BLOCK = RecordType(
    "block",
    {
        "forward": FUNCTION,
        "size": INTEGER,  # of a row
        "frame_size": INTEGER,
        "out_size": INTEGER,
        "fixed": FLOAT_ARRAY,
        "fixed_bar": FLOAT_ARRAY,
        "tables": TABLE.array,
    },
    optional=[{"reverse": FUNCTION}],
)

# A block of the point.
PREPARATION = RecordType(
    "preparation",
    {
        "block": BLOCK.array,
        "count": INTEGER,
        "positions": INTEGER_ARRAY,  # in the point, of the block's `count` inputs
        "inputs": FLOAT_ARRAY,
        "inputs_bar": FLOAT_ARRAY,
        "out": FLOAT_ARRAY,
        "out_bar": FLOAT_ARRAY,
    },
    optional=[
        # A walk's `out` is its steps, persistence and log prior at each knot. Its levels follow a row of zeros.
        {"levels": FLOAT_ARRAY, "levels_bar": FLOAT_ARRAY},
        # The network's `out` is its weights, which are copied to `packed` in the order of `packed_edges`.
        {"packed_count": INTEGER, "packed_edges": INTEGER_ARRAY, "packed": FLOAT_ARRAY},
    ],
)

# From the trajectory to one stream's means and arguments.
MEASUREMENT = RecordType(
    "measurement",
    {
        "block": BLOCK.array,
        "reports": INTEGER,
        "times": FLOAT_ARRAY,
        "held": FLOAT_ARRAY,
        "lags": INTEGER,
        "windows": INTEGER_ARRAY,  # (report, lag, 3): the stops first, last and at
        "shares": FLOAT_ARRAY,  # (lag, shares_width)
        "shares_width": INTEGER,
        "source_count": INTEGER,
        "sources": INTEGER_ARRAY,  # the frame's first rows, numbered as compartments and after those as flows
        "frames": FLOAT_ARRAY,  # (report, row, cell): the sources, and then any scale and length of the report
        "frame_bar": FLOAT_ARRAY,
        "outputs": FLOAT_ARRAY,
        "outputs_bar": FLOAT_ARRAY,
        "first_terms": INTEGER,  # the range of its terms among the plan's
        "last_terms": INTEGER,
    },
    optional=[
        {"lengths": FLOAT_ARRAY},
        {"scale": FLOAT_ARRAY, "scale_width": INTEGER},
        # Shares and scales have an adjoint only if they are fitted.
        {"shares_bar": FLOAT_ARRAY},
        {"scale": FLOAT_ARRAY, "scale_width": INTEGER, "scale_bar": FLOAT_ARRAY},
    ],
)

# Terms of a log-likelihood.
TERMS = RecordType(
    "terms",
    {
        "block": BLOCK.array,
        "gathered": INTEGER,  # how many of the frame's rows come from `outputs`. The data follow them
        "sources": INTEGER_ARRAY,  # (gathered, 2): an offset into `outputs`, and one into `positions`
        "positions": INTEGER_ARRAY,  # (member, term)
        "outputs": FLOAT_ARRAY,
        "outputs_bar": FLOAT_ARRAY,
        "frame": FLOAT_ARRAY,
        "out": FLOAT_ARRAY,  # the terms, and then their derivatives in each gathered row
    },
    optional=[
        # A particle filter's frame holds the terms of one report.
        {
            "starts": INTEGER_ARRAY,  # each report's first term
            "count": INTEGER,
            "data_rows": INTEGER,
            "data": FLOAT_ARRAY,  # (data_rows, count)
            "is_constant": FLAG,  # whether the terms are the same in every particle
        }
    ],
    state={"held": INTEGER},  # 1 more than the report whose terms are in `out`
)

_TRANSFER = {
    "transfer": FUNCTION,
    "starts": INTEGER_ARRAY,  # the first row at each stop with events
    "origins": INTEGER_ARRAY,
    "ends": INTEGER_ARRAY,
    "sizes": FLOAT_ARRAY,
    "proportional": INTEGER_ARRAY,
    "binomial": FLAG,
    "member_count": INTEGER,
    "members": INTEGER_ARRAY,  # (member, 2): compartments from and to, or -1
    "tape": FLOAT_ARRAY,  # what the members had before each row of one stop
}

# A block of events, and then any transfer, which changes `out` in place.
JUMP = RecordType(
    "jump",
    {
        "block": BLOCK.array,
        "frames": FLOAT_ARRAY,
        "frame_stride": INTEGER,
        "frame_bar": FLOAT_ARRAY,
        "out": FLOAT_ARRAY,  # the state, a row of factors and a row of shortfalls
        "out_bar": FLOAT_ARRAY,
    },
    optional=[_TRANSFER, _TRANSFER | {"transfer_back": FUNCTION}],
)

# A whole workspace.
PLAN = RecordType(
    "plan",
    {
        "size": INTEGER,  # of a row
        "lanes": INTEGER,
        "live": INTEGER,  # how many lanes are particles. The rest fill up the pack
        "random": INTEGER_ARRAY,
        # Preparations turn a point into any fitted weights, and then into `fixed`.
        "point_size": INTEGER,
        "preparation_count": INTEGER,
        "preparations": PREPARATION.array,
        "fixed": FLOAT_ARRAY,  # the invariants, the initial counts and the log prior
        "fixed_bar": FLOAT_ARRAY,
        "initial_row": INTEGER,
        # The dynamics.
        "change": BLOCK.array,
        "stepwise": FLAG,
        "people_size": INTEGER,
        "state_size": INTEGER,
        "flow_size": INTEGER,
        "noise_size": INTEGER,  # of one relaxed step
        "negative": NUMBER,  # a count below this has gone below 0 by more than rounding
        "intervals": INTEGER,
        "stops": FLOAT_ARRAY,
        "steps": INTEGER_ARRAY,
        "keeps_states": FLAG,  # which it does only if something reads them
        "states": FLOAT_ARRAY,  # (stop, row, cell)
        "states_bar": FLOAT_ARRAY,
        "flows": FLOAT_ARRAY,  # (interval, row, cell)
        "flows_bar": FLOAT_ARRAY,
        "tape": FLOAT_ARRAY,  # (stage, tape_stride): what the reverse needs of each stage
        "tape_stride": INTEGER,
        # Room to work in, each (4, stride).
        "stride": INTEGER,
        "frames": FLOAT_ARRAY,
        "slopes": FLOAT_ARRAY,
        "stage_bars": FLOAT_ARRAY,
        "spare": FLOAT_ARRAY,
        # Events.
        "jump_count": INTEGER,
        "jumps": JUMP.array,
        "jump_of": INTEGER_ARRAY,  # each stop's place among those with events, or -1
        # Observation.
        "measurement_count": INTEGER,
        "measurements": MEASUREMENT.array,
        "terms_count": INTEGER,
        "terms": TERMS.array,
    },
    optional=[
        # Correlated priors.
        {
            "correlated_count": INTEGER,
            "correlated": INTEGER_ARRAY,  # their places in the point
            "excess_precision": FLOAT_ARRAY,
            "pull": FLOAT_ARRAY,  # its product with their scores
            "log_normaliser": NUMBER,
        },
        # Error control.
        {"tolerance": NUMBER, "floors": FLOAT_ARRAY, "longest_step": NUMBER, "most_steps": NUMBER},
        # The stochastic solvers.
        {"start": BLOCK.array},
        {"settle": BLOCK.array},
        # Gillespie's events.
        {
            "hold": BLOCK.array,
            "propensities": BLOCK.array,
            "time_step": NUMBER,
            "move_count": INTEGER,
            "moves": INTEGER_ARRAY,  # (move, 2): source and target, or -1
            "rates": FLOAT_ARRAY,
        },
    ],
    state={
        "log_prior": NUMBER,
        "log_likelihood": NUMBER,
        "shortfalls": NUMBER,
        "noise": FLOAT_ARRAY,  # the end of the latest point, and of its gradient
        "noise_bar": FLOAT_ARRAY,
    },
)

# One thread's view of a particle filter.
FILTER = RecordType(
    "filter",
    {
        "plan": PLAN.array,
        "particles": INTEGER,
        "packs": INTEGER,
        "capacity": INTEGER,  # the lanes of all packs
        "strata": INTEGER,
        "rows": INTEGER,  # of a particle
        "coordinates": INTEGER,  # of a particle's point, if it has one
        "width": INTEGER,  # of a pack
        "buffers": FLOAT_ARRAY,  # (2, pack, width), with which the stages take turns
        "stage_ends": INTEGER_ARRAY,
        "orders": INTEGER_ARRAY,  # (order, 5)
        "order_starts": INTEGER_ARRAY,  # each stop's first order
        "history": FLOAT_ARRAY,
        "history_of": INTEGER_ARRAY,  # each stop's place in it, or -1
        # Each block of strata is weighed and resampled apart.
        "blocks": INTEGER,
        "block_of": INTEGER_ARRAY,
        "log_weights": FLOAT_ARRAY,  # (block, capacity)
        "ancestors": INTEGER_ARRAY,  # (stage, block, capacity)
        "ancestor_stride": INTEGER,
        "offsets": INTEGER_ARRAY,  # (block, lane): where one pack's ancestors lie
        "increments": FLOAT_ARRAY,  # (stage, block), of the log-likelihood
        "ess": FLOAT_ARRAY,
    },
    optional=[
        # Particles that each have a point.
        {
            "owners": INTEGER_ARRAY,  # each coordinate's block
            "normal": FUNCTION,
            "noise": FLOAT_ARRAY,  # (coordinate, lane)
            "step_starts": INTEGER_ARRAY,  # the matrix that makes a perturbation of that noise, by compressed rows
            "step_columns": INTEGER_ARRAY,
            "steps": FLOAT_ARRAY,
        }
    ],
    state={"seed": INTEGER, "invalid": INTEGER},
)

table_at = TABLE.at
block_at = BLOCK.at
preparation_at = PREPARATION.at
measurement_at = MEASUREMENT.at
terms_at = TERMS.at
jump_at = JUMP.at
plan_at = PLAN.at
filter_at = FILTER.at
