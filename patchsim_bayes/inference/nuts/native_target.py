"""A `Target` on the compiled engine as C callbacks, so that chains never wait for the GIL."""

from collections import Counter, deque
from typing import Any

import numpy as np
from numba import types

from patchsim_bayes.engines.compiled.engine import CompiledDensity
from patchsim_bayes.engines.compiled.kernels.density import compiled_reverse, forward
from patchsim_bayes.engines.compiled.runtime.buffers import zeros
from patchsim_bayes.engines.compiled.runtime.cache import callback
from patchsim_bayes.engines.compiled.runtime.calls import copy
from patchsim_bayes.engines.compiled.runtime.fields import (
    FLAG,
    FLOAT_ARRAY,
    FUNCTION,
    INTEGER,
    INTEGER_ARRAY,
    NUMBER,
    Memory,
    RecordType,
)
from patchsim_bayes.engines.compiled.runtime.pointers import FLOATS, Pointer, at, call_for_status, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import PLAN, plan_at
from patchsim_bayes.engines.interface import Status
from patchsim_bayes.inference.nuts.integrator import Integrator
from patchsim_bayes.inference.nuts.native_map import LAYER, layer_at, layer_records, outward, pull_back
from patchsim_bayes.inference.sampling.target import KEPT, Rejections, Target

_TARGET = RecordType(
    "target",
    {
        "plan": PLAN.array,
        "forward": FUNCTION,
        "reverse": FUNCTION,
        "layer_count": INTEGER,
        "layers": LAYER.array,
        "log_volume": NUMBER,
        "point": FLOAT_ARRAY,
        "counts": INTEGER_ARRAY,  # of the gradients, by status
        "rejected": FLOAT_ARRAY,  # (KEPT, coordinate)
        "wants_unit_mass": FLAG,
        "gradient_factor": NUMBER,
    },
    state={"rejections": INTEGER, "draws": INTEGER},
)
_target_at = _TARGET.at


class NativeTarget:
    def __init__(self, target: Target, integrator: Integrator | None = None) -> None:
        assert isinstance(target.density, CompiledDensity)
        self._memory = Memory()
        self._density = target.density  # which owns the memory that the record points to
        self._counts = zeros(len(Status), dtype=np.intp)
        self._rejected = zeros(KEPT, target.size)
        layers, log_volume = layer_records(target.transport, self._memory)
        fields: dict[str, Any] = {
            "layer_count": len(layers),
            "layers": layers,
            "log_volume": log_volume,
            "plan": target.density.space.plan,
            "forward": forward,
            "reverse": compiled_reverse(),
            "point": np.zeros(target.size),
            "counts": self._counts,
            "rejected": self._rejected,
            "wants_unit_mass": integrator is not None,
            "gradient_factor": integrator.gradient_factor if integrator else 1,
        }
        self.record = self._memory.records(_TARGET, [fields])

    @property
    def draws(self) -> int:
        return int(self.record["draws"][0])

    @property
    def gradients(self) -> int:
        return int(self._counts.sum())

    @property
    def rejections(self) -> Rejections:
        causes = [status for status in Status if status != Status.SOLVED and self._counts[status]]
        counts = Counter({status.name.lower(): int(self._counts[status]) for status in causes})
        return Rejections(counts, deque(self._rejected[: self.record["rejections"][0]].copy(), KEPT))


def _log_density(size: int, z: Pointer, z_bar: Pointer, value: Pointer, address: int) -> int:
    """nutpie takes a positive status for a rejected point."""
    target = _target_at(address, 0)
    point = floats(target.point)
    copy(point, z, size)
    log_jacobian = target.log_volume
    for index in range(target.layer_count - 1, -1, -1):
        log_jacobian += outward(layer_at(target.layers, index), point, size)
    status = call_for_status(target.forward, (target.plan, target.point))
    if status == 0:
        status = call_for_status(target.reverse, (target.plan, z_bar))
    integers(target.counts)[status] += 1
    if status != 0:
        copy(at(floats(target.rejected), target.rejections % KEPT * size), point, size)
        target.rejections += 1
        return status
    value[0] = plan_at(target.plan, 0).log_prior + plan_at(target.plan, 0).log_likelihood + log_jacobian
    for index in range(target.layer_count):
        pull_back(layer_at(target.layers, index), z_bar, size)
    for j in range(size):  # nutpie makes its mass matrix from the first gradient, and uses that for nothing else
        z_bar[j] = 1.0 if target.wants_unit_mass else target.gradient_factor * z_bar[j]
    target.wants_unit_mass = 0
    return 0


def _record_draw(size: int, _recorded_size: int, z: Pointer, recorded: Pointer, address: int) -> int:
    copy(recorded, z, size)
    _target_at(address, 0).draws += 1
    return 0


log_density = callback(_log_density, types.intp(types.intp, FLOATS, FLOATS, FLOATS, types.intp))
record_draw = callback(_record_draw, types.intp(types.intp, types.intp, FLOATS, FLOATS, types.intp))
