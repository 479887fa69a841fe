"""Matrices, schedules and transfers, as the fields of their records."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numba import types

from patchsim_bayes.engines.compiled.codegen.sweeps import Block, has_fitted_weights
from patchsim_bayes.engines.compiled.kernels import transfers
from patchsim_bayes.engines.compiled.kernels.packings import (
    Packing,
    batch_packing_of,
    lane_packing_of,
    packing_of,
    scattering_of,
)
from patchsim_bayes.engines.compiled.random.samplers import sampler
from patchsim_bayes.engines.compiled.runtime.buffers import (
    Buffers,
    aligned,
    as_floats,
    as_integers,
    with_adjoint,
    zeros,
)
from patchsim_bayes.engines.compiled.runtime.cache import callback
from patchsim_bayes.engines.compiled.runtime.fields import Fields
from patchsim_bayes.engines.compiled.simd.costs import BATCH
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.coupling import Matrix, is_scatter
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies
from patchsim_bayes.model.expressions.random_walks import Knots
from patchsim_bayes.model.expressions.schedule import Schedule
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.events import Transfer

# By matrix, packing and weights. Every couple and workspace only reads them.
_known_tables: WeakKeyDictionary[Matrix, dict[tuple[object, ...], list[Fields]]] = WeakKeyDictionary()


def _packing(matrix: Matrix, lanes: int, batched: bool = False) -> Packing:
    if lanes > 1:
        return lane_packing_of(matrix, lanes, BATCH if batched else 1)
    return batch_packing_of(matrix) if batched else packing_of(matrix)


class FittedWeights:
    """The network's weights where they hold parameters. Each solve sets `by_edge`, and packs them both ways round."""

    def __init__(self, matrix: Matrix, lanes: int) -> None:
        self._matrix = matrix
        self._packings = (_packing(matrix, lanes), _packing(matrix.transposed, lanes))
        self.count = len(matrix.rows)
        self.by_edge = with_adjoint(self.count + 1)  # the last stays 0
        self.edges = np.concatenate([packing.edges for packing in self._packings])
        self.packed = aligned(np.zeros(len(self.edges)))

    def table(self, matrix: Matrix) -> Fields:
        """Of the network or of its transpose."""
        way = 0 if matrix.rows is self._matrix.rows else 1
        packed = np.split(self.packed, [len(self._packings[0].edges)])[way]
        edges = {
            "edges": self.count,
            "targets": as_integers(matrix.rows),
            "columns": as_integers(matrix.columns),
            "values_bar": self.by_edge.bar,
        }
        return _schedule(_always(packed)) | self._packings[way].fields | edges


def tables_of(block: Block, fitted: FittedWeights | None, levels: Mapping[str, Buffers], lanes: int) -> list[Fields]:
    """In the block's order. `levels` has those of each walk."""
    tables = []
    for couple in block.couples:
        if fitted and has_fitted_weights(couple):
            tables += [fitted.table(couple.payload), fitted.table(couple.payload.transposed)]
        elif is_scatter(couple):
            tables += [_scatter(couple, lanes), {}]  # it has no reverse
        else:
            tables += _known_both_ways(couple, lanes, couple in block.batched)
    for lookup in block.schedules:
        if lookup.op == "walk":
            steps_leaf = lookup.args[0].args[0]
            tables.append(_walk(lookup.payload, levels[steps_leaf.payload]))
        elif lanes > 1 and lookup.varies & Varies.STRATUM:
            tables.append(_schedule(replace(lookup.payload, values=lookup.payload.values.repeat(lanes, axis=1))))
        else:
            tables.append(_schedule(lookup.payload))
    return tables + [{"sampler": sampler(draw.op)} for draw in block.draws]


def transfer_fields(system: System, transfer: Transfer, gradients: bool) -> Fields:
    row_of = {name: row for row, name in enumerate(system.model.compartments)}
    moves = zip_longest(transfer.members, transfer.destinations)
    members = as_integers([(row_of.get(source, -1), row_of.get(target, -1)) for source, target in moves])
    starts = as_integers(system.first_rows(transfer))
    fields = {
        "transfer": _compiled(transfers.at_random if system.random else transfers.in_proportion),
        "starts": starts,
        "origins": as_integers(transfer.origins),
        "ends": as_integers(transfer.ends),
        "sizes": as_floats(transfer.sizes),
        "proportional": as_integers(transfer.proportional),
        "binomial": transfer.binomial,
        "member_count": len(members),
        "members": members,
        "tape": zeros(np.diff(starts).max(initial=0), len(members)),
    }
    if gradients:
        fields["transfer_back"] = _compiled(transfers.in_proportion_back)
    return fields


@cache
def _compiled(function: Callable[..., None]) -> Any:
    return callback(function, types.void(types.intp, types.intp, types.intp))


def _walk(knots: Knots, levels: Buffers) -> Fields:
    times = np.append(0, knots.times)
    return _schedule(Schedule(times, knots.row_at(times), levels.values)) | {"values_bar": levels.bar}


def _scatter(couple: Expr, lanes: int) -> Fields:
    weights = _weights_of(couple)
    odds = np.expm1(couple.payload.hazards(weights.values))
    return _schedule(replace(weights, values=odds)) | scattering_of(couple.payload, lanes)


def _known_both_ways(couple: Expr, lanes: int, batched: bool) -> list[Fields]:
    matrix, key = couple.payload, (lanes, batched, *couple.args[1:])
    tables = _known_tables.setdefault(matrix, {})
    if key not in tables:
        weights = _weights_of(couple)
        tables[key] = [_known(_packing(way, lanes, batched), weights) for way in (matrix, matrix.transposed)]
    return tables[key]


def _known(packing: Packing, weights: Schedule) -> Fields:
    packed = aligned(np.pad(weights.values, ((0, 0), (0, 1)))[:, packing.edges])
    return _schedule(Schedule(weights.times, weights.rows, packed)) | packing.fields


def _weights_of(couple: Expr) -> Schedule:
    if len(couple.args) == 1:
        return _always(couple.payload.weights)
    if schedules := nodes_of("schedule", couple.args[1]):
        return schedules[0].payload
    return _always(np.resize(value_of(couple.args[1]), len(couple.payload.rows)))


def _always(values: Floats) -> Schedule:
    return Schedule(np.zeros(1), np.zeros(1, dtype=np.intp), values[None])


def _schedule(schedule: Schedule) -> Fields:
    """Values that are already contiguous floats are used where they lie, so a solve can change them."""
    return {
        "levels": len(schedule.times),
        "times": as_floats(schedule.times),
        "rows": as_integers(schedule.rows),
        "width": schedule.values.shape[1],
        "values": as_floats(schedule.values),
    }
