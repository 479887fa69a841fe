"""A block's matrices and schedules, as the fields of their records."""

from collections.abc import Mapping

import numpy as np

from patchsim_bayes.engines.compiled.records import Fields
from patchsim_bayes.engines.compiled.runtime import by_edges, by_rows, product
from patchsim_bayes.engines.compiled.sweeps import Block, has_fitted_weights
from patchsim_bayes.model.coupling import Matrix
from patchsim_bayes.model.evaluation import value_of
from patchsim_bayes.model.expression import Expr, Floats, nodes_of
from patchsim_bayes.model.schedule import Schedule
from patchsim_bayes.model.sheets import Knots


def tables_of(block: Block, fitted: Floats, fitted_bar: Floats, levels: Mapping[str, Floats]) -> list[Fields]:
    """Each solve puts the weights that hold parameters in `fitted`. `levels` has each walk's, then their adjoint."""
    tables = []
    for couple in block.couples:
        for matrix in (couple.payload, couple.payload.transposed):
            is_fitted = has_fitted_weights(couple)
            tables.append(_fitted(matrix, fitted, fitted_bar) if is_fitted else _known(matrix, _weights_of(couple)))
    for each in block.schedules:
        is_walk = each.op == "walk"
        tables.append(
            _walk(each.payload, *levels[each.args[0].args[0].payload])
            if is_walk
            else _schedule(each.payload, each.payload.values)
        )
    return tables


def _walk(knots: Knots, values: Floats, bars: Floats) -> Fields:
    schedule = Schedule(np.append(0, knots.times), np.arange(knots.number + 1), values)
    return _schedule(schedule, values) | {"values_bar": bars}


def _always(values: Floats) -> Schedule:
    return Schedule(np.zeros(1), np.zeros(1, dtype=np.intp), values[None])


def _weights_of(couple: Expr) -> Schedule:
    if len(couple.args) == 1:
        return _always(couple.payload.weights)
    schedules = nodes_of("schedule", couple.args[1])
    return schedules[0].payload if schedules else _always(np.resize(value_of(couple.args[1]), len(couple.payload.rows)))


def _schedule(schedule: Schedule, values: Floats) -> Fields:
    return {
        "levels": len(schedule.times),
        "times": np.ascontiguousarray(schedule.times, dtype=float),
        "rows": np.ascontiguousarray(schedule.rows, dtype=np.intp),
        "width": values.shape[1],
        "values": np.ascontiguousarray(values, dtype=float),
    }


def _known(matrix: Matrix, weights: Schedule) -> Fields:
    order = np.lexsort((matrix.columns, matrix.rows))
    return _schedule(weights, weights.values[:, order]) | {
        "multiply": product(by_rows).address,
        "size": matrix.size,
        "starts": np.searchsorted(matrix.rows[order], np.arange(matrix.size + 1)),
        "columns": matrix.columns[order].astype(np.intp),
    }


def _fitted(matrix: Matrix, weights: Floats, weights_bar: Floats) -> Fields:
    return _schedule(_always(weights), weights[None]) | {
        "values": weights,
        "values_bar": weights_bar,
        "multiply": product(by_edges).address,
        "size": matrix.size,
        "targets": matrix.rows.astype(np.intp),
        "columns": matrix.columns.astype(np.intp),
    }
