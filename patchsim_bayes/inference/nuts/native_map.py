"""The layers of a `TransportMap` in compiled code, for one point. `transport/layers.py` has the mathematics."""

import math

import numpy as np

from patchsim_bayes.engines.compiled.runtime.buffers import aligned
from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import copy, fill
from patchsim_bayes.engines.compiled.runtime.fields import (
    FLOAT_ARRAY,
    INTEGER,
    INTEGER_ARRAY,
    Fields,
    Memory,
    RecordType,
)
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.transport.layers import Coupling, Layer, Warp
from patchsim_bayes.inference.transport.maps import TransportMap

_WARP, _LINEAR, _COUPLING = range(3)
# Each array of rows is stored as it is multiplied from the left.
_BASIS = RecordType(
    "basis",
    {"rank": INTEGER, "matrix": FLOAT_ARRAY},
    optional=[
        # The subspace that the matrix acts in, and a sparse scaling by compressed rows.
        dict.fromkeys(("into", "back", "inner", "changed", "weights", "between"), FLOAT_ARRAY)
        | {"starts": INTEGER_ARRAY, "columns": INTEGER_ARRAY}
    ],
)
# `kept` and `hidden` hold what the gradient needs of the way out.
LAYER = RecordType(
    "layer",
    {"kind": INTEGER, "kept": FLOAT_ARRAY},
    optional=[
        # A warp.
        {"numbers": FLOAT_ARRAY},
        # A linear layer: a basis and its transpose.
        {"outward": _BASIS.array, "inward": _BASIS.array},
        # A coupling.
        {"count": INTEGER, "leading": INTEGER_ARRAY, "units": INTEGER}
        | dict.fromkeys(("numbers", "weights", "hidden", "shifts", "log_scales"), FLOAT_ARRAY),
    ],
)
layer_at, _basis_at = LAYER.at, _BASIS.at


def layer_records(transport: TransportMap, memory: Memory) -> tuple[np.ndarray, float]:
    """With the part of the log Jacobian that is the same everywhere."""
    records, log_volumes = zip(*(_fields(layer, transport.size, memory) for layer in transport.layers), strict=True)
    with_room = [fields | {"kept": np.zeros(2 * transport.size)} for fields in records]
    return memory.records(LAYER, with_room), sum(log_volumes)


def _fields(layer: Layer, size: int, memory: Memory) -> tuple[Fields, float]:
    if isinstance(layer, Warp):
        numbers = np.array([layer.centre, layer.width, layer.a, layer.scale, layer.shift])
        return {"kind": _WARP, "numbers": numbers}, -layer.log_scale.sum()
    if isinstance(layer, Coupling):
        fields = {
            "kind": _COUPLING,
            "count": len(layer.leading),
            "leading": layer.leading.astype(np.intp),
            "units": len(layer.bias),
            "weights": aligned(layer.weights),
            "hidden": np.zeros(2 * len(layer.bias)),
            "shifts": aligned(layer.shifts.T),
            "log_scales": aligned(layer.log_scales.T),
            "numbers": np.array([layer.bias, *layer.typical]),
        }
        return fields, 0.0
    outward = _basis_record(layer.basis, memory, transposed=False)
    inward = _basis_record(layer.basis, memory, transposed=True)
    return {"kind": _LINEAR, "outward": outward, "inward": inward}, layer.basis.log_volume


def _basis_record(basis: Basis, memory: Memory, transposed: bool) -> np.ndarray:
    matrix = basis.matrix if transposed else basis.matrix.T
    rank = len(matrix)
    fields: Fields = {"rank": rank, "matrix": aligned(matrix)}
    if basis.subspace is not None:
        scaling = (basis.scaling.T if transposed else basis.scaling).tocsr()
        fields |= {
            "matrix": aligned(matrix - np.eye(rank)),
            "between": np.zeros(scaling.shape[0]),
            "into": aligned(basis.subspace.T),
            "back": aligned(basis.subspace),
            "inner": np.zeros(rank),
            "changed": np.zeros(rank),
            "weights": scaling.data,
            "starts": scaling.indptr.astype(np.intp),
            "columns": scaling.indices.astype(np.intp),
        }
    return memory.records(_BASIS, [fields])


@helper
def _add_rows(result: Pointer, weights: Pointer, rows: Pointer, count: int, size: int) -> None:
    for row in range(count):
        weight, values = weights[row], at(rows, row * size)
        for j in range(size):
            result[j] += weight * values[j]


@helper
def _change(basis: Record, source: Pointer, result: Pointer, size: int) -> None:
    """By the matrix, in its subspace if it has one."""
    if not basis.into:
        fill(result, size, 0.0)
        _add_rows(result, source, floats(basis.matrix), size, size)
        return
    fill(floats(basis.inner), basis.rank, 0.0)
    fill(floats(basis.changed), basis.rank, 0.0)
    copy(result, source, size)
    _add_rows(floats(basis.inner), source, floats(basis.into), size, basis.rank)
    _add_rows(floats(basis.changed), floats(basis.inner), floats(basis.matrix), basis.rank, basis.rank)
    _add_rows(result, floats(basis.changed), floats(basis.back), basis.rank, size)


@helper
def _scale(basis: Record, values: Pointer, size: int) -> None:
    if basis.into:
        copy(floats(basis.between), values, size)
        for row in range(size):
            values[row] = 0.0
            for place in range(integers(basis.starts)[row], integers(basis.starts)[row + 1]):
                values[row] += floats(basis.weights)[place] * floats(basis.between)[integers(basis.columns)[place]]


@helper
def outward(layer: Record, x: Pointer, size: int) -> float:
    """In place. Returns the part of the log Jacobian that depends on the point."""
    kept, numbers, total = floats(layer.kept), floats(layer.numbers), 0.0
    if layer.kind == _WARP:
        for j in range(size):
            width, a, scale = numbers[size + j], numbers[2 * size + j], numbers[3 * size + j]
            v = (x[j] - numbers[4 * size + j]) / scale + a
            u = (v - a * math.sqrt(v * v + 1 - a * a)) / (1 - a * a)
            root = math.sqrt(u * u + 1)
            slope = 1 + a * u / root
            kept[j], kept[size + j] = a / (width * root * root * root * slope), width / (scale * slope)
            x[j] = numbers[j] + width * u
            total -= math.log(slope)
    elif layer.kind == _LINEAR:
        copy(kept, x, size)
        _change(_basis_at(layer.outward, 0), kept, x, size)
        _scale(_basis_at(layer.outward, 0), x, size)
    else:
        units, hidden = layer.units, floats(layer.hidden)
        fill(kept, 2 * size, 0.0)
        for unit in range(units):
            u = numbers[unit]
            for j in range(layer.count):
                u += floats(layer.weights)[unit * layer.count + j] * x[integers(layer.leading)[j]]
            root = math.sqrt(u * u + 1)
            hidden[unit], hidden[units + unit] = u / root, 1 / (root * root * root)
            first, second = root - numbers[units + unit], u / root - numbers[2 * units + unit]
            for j in range(size):
                kept[j] += first * floats(layer.shifts)[unit * size + j]
                kept[size + j] += second * floats(layer.log_scales)[unit * size + j]
        for j in range(size):
            total += kept[size + j]
            scale = math.exp(kept[size + j])
            offset = x[j] * scale
            x[j], kept[j], kept[size + j] = offset + kept[j], offset, scale
    return total


@helper
def pull_back(layer: Record, g: Pointer, size: int) -> None:
    """In place, at the point that last went outward."""
    kept = floats(layer.kept)
    if layer.kind == _WARP:
        for j in range(size):
            g[j] = (g[j] - kept[j]) * kept[size + j]
    elif layer.kind == _LINEAR:
        copy(kept, g, size)
        _scale(_basis_at(layer.inward, 0), kept, size)
        _change(_basis_at(layer.inward, 0), kept, g, size)
    else:
        units, hidden = layer.units, floats(layer.hidden)
        for unit in range(units):
            shifting, scaling = 0.0, 0.0
            for j in range(size):
                shifting += floats(layer.shifts)[unit * size + j] * g[j]
                scaling += floats(layer.log_scales)[unit * size + j] * (g[j] * kept[j] + 1)
            hidden[unit] = shifting * hidden[unit] + scaling * hidden[units + unit]
        for j in range(size):
            g[j] *= kept[size + j]
        for unit in range(units):
            for j in range(layer.count):
                g[integers(layer.leading)[j]] += floats(layer.weights)[unit * layer.count + j] * hidden[unit]
