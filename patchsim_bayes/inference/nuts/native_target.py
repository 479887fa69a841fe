"""A `Target` on the compiled engine as C callbacks, so that chains never wait for the GIL."""

from collections import Counter, deque
from typing import Any

import numpy as np
from numba import types

from patchsim_bayes.engines.compiled.engine import CompiledDensity
from patchsim_bayes.engines.compiled.kernels.density import forward, reverse
from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.calls import add, copy, fill
from patchsim_bayes.engines.compiled.runtime.pointers import (
    FLOATS,
    Pointer,
    Record,
    at,
    call_for_status,
    floats,
    integers,
    records_of,
)
from patchsim_bayes.engines.compiled.runtime.records import Memory, aligned, plan_at, record_type
from patchsim_bayes.engines.interface import Status
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.sampling.target import KEPT, Rejections, Target

# `outward` and `inward` are a basis and its transpose. Each array of rows is stored as it is multiplied from the left.
_TARGET = record_type(
    "plan forward reverse origin outward inward pieces breaks coefficients point gradient sheared slope"
    " counts rejected rejections draws"
)
_MAP = record_type("rank into matrix back inner changed starts columns weights between")
_map_at = records_of(_MAP)
_target_at = records_of(_TARGET)


class NativeTarget:
    def __init__(self, target: Target) -> None:
        assert isinstance(target.density, CompiledDensity)
        self._memory, geometry = Memory(), target.geometry
        self._density = target.density  # which owns the memory that the record points to
        self._counts, self._rejected = np.zeros(len(Status), dtype=np.intp), np.zeros((KEPT, target.size))
        fields: dict[str, Any] = {each: np.zeros(target.size) for each in ("point", "gradient", "sheared", "slope")}
        fields |= {"plan": target.density.space.address, "forward": forward.address, "reverse": reverse.address}
        fields |= {
            "origin": np.ascontiguousarray(geometry.origin),
            "outward": self._map(geometry.basis, False),
            "inward": self._map(geometry.basis, True),
            "pieces": len(geometry.curve.x) - 1,
            "breaks": np.ascontiguousarray(geometry.curve.x),
            "coefficients": np.ascontiguousarray(geometry.curve.c.transpose(1, 0, 2)),
            "counts": self._counts,
            "rejected": self._rejected,
        }
        self.record = self._memory.records(_TARGET, [fields])

    def _map(self, basis: Basis, transposed: bool) -> np.ndarray:
        matrix, rank = basis.matrix if transposed else basis.matrix.T, len(basis.matrix)
        fields: dict[str, Any] = {"rank": rank, "matrix": aligned(matrix)}
        if basis.subspace is not None:
            scaling = (basis.scaling.T if transposed else basis.scaling).tocsr()
            fields |= {"matrix": aligned(matrix - np.eye(rank)), "between": np.zeros(scaling.shape[0])}
            fields |= {"into": aligned(basis.subspace.T), "back": aligned(basis.subspace)}
            fields |= {"inner": np.zeros(rank), "changed": np.zeros(rank), "weights": scaling.data}
            fields |= {"starts": scaling.indptr.astype(np.intp), "columns": scaling.indices.astype(np.intp)}
        return self._memory.records(_MAP, [fields])

    @property
    def draws(self) -> int:
        return int(self.record["draws"][0])

    @property
    def gradients(self) -> int:
        return int(self._counts.sum())

    @property
    def rejections(self) -> Rejections:
        counts = {each.name.lower(): int(self._counts[each]) for each in Status if each and self._counts[each]}
        return Rejections(Counter(counts), deque(self._rejected[: self.record["rejections"][0]].copy(), KEPT))


@helper
def _add_rows(result: Pointer, weights: Pointer, rows: Pointer, count: int, size: int) -> None:
    for row in range(count):
        weight, values = weights[row], at(rows, row * size)
        for j in range(size):
            result[j] += weight * values[j]


@helper
def _change(own: Record, source: Pointer, result: Pointer, size: int) -> None:
    """By the matrix, in its subspace if it has one."""
    if not own.into:
        fill(result, size, 0.0)
        _add_rows(result, source, floats(own.matrix), size, size)
        return
    fill(floats(own.inner), own.rank, 0.0)
    fill(floats(own.changed), own.rank, 0.0)
    copy(result, source, size)
    _add_rows(floats(own.inner), source, floats(own.into), size, own.rank)
    _add_rows(floats(own.changed), floats(own.inner), floats(own.matrix), own.rank, own.rank)
    _add_rows(result, floats(own.changed), floats(own.back), own.rank, size)


@helper
def _scale(own: Record, values: Pointer, size: int) -> None:
    if own.into:
        copy(floats(own.between), values, size)
        for row in range(size):
            values[row] = 0.0
            for place in range(integers(own.starts)[row], integers(own.starts)[row + 1]):
                values[row] += floats(own.weights)[place] * floats(own.between)[integers(own.columns)[place]]


def _log_density(size: int, z: Pointer, z_bar: Pointer, value: Pointer, address: int) -> int:
    """nutpie takes a positive status for a rejected point."""
    target = _target_at(address, 0)
    point = floats(target.point)
    sheared = floats(target.sheared)
    slope = floats(target.slope)
    breaks = floats(target.breaks)
    piece = 0
    while piece < target.pieces - 1 and z[0] >= breaks[piece + 1]:
        piece += 1
    x, c = z[0] - breaks[piece], at(floats(target.coefficients), 4 * piece * size)
    for j in range(size):
        sheared[j] = z[j] + ((c[j] * x + c[size + j]) * x + c[2 * size + j]) * x + c[3 * size + j]
        slope[j] = (3 * c[j] * x + 2 * c[size + j]) * x + c[2 * size + j]
    _change(_map_at(target.outward, 0), sheared, point, size)
    _scale(_map_at(target.outward, 0), point, size)
    add(point, floats(target.origin), size)
    status = call_for_status(target.forward, (target.plan, target.point))
    if status == 0:
        status = call_for_status(target.reverse, (target.plan, target.gradient))
    integers(target.counts)[status] += 1
    if status != 0:
        copy(at(floats(target.rejected), target.rejections % KEPT * size), point, size)
        target.rejections += 1
        return status
    value[0] = plan_at(target.plan, 0).log_prior + plan_at(target.plan, 0).log_likelihood
    _scale(_map_at(target.inward, 0), floats(target.gradient), size)
    _change(_map_at(target.inward, 0), floats(target.gradient), z_bar, size)
    along = 0.0
    for j in range(size):
        along += z_bar[j] * slope[j]
    z_bar[0] += along
    return 0


def _record_draw(size: int, _recorded_size: int, z: Pointer, recorded: Pointer, address: int) -> int:
    copy(recorded, z, size)
    _target_at(address, 0).draws += 1
    return 0


log_density = callback(_log_density, types.intp(types.intp, FLOATS, FLOATS, FLOATS, types.intp))
record_draw = callback(_record_draw, types.intp(types.intp, types.intp, FLOATS, FLOATS, types.intp))
