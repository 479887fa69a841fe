"""The fixed path from a point to its log density: prepare, integrate, read out, score; and the same path back."""

import math
from functools import cache
from typing import Any

from numba import types

from patchsim_bayes.engines.compiled.kernels.measurement import measure, measure_back, score, score_back
from patchsim_bayes.engines.compiled.kernels.preparation import prepare, prepare_back
from patchsim_bayes.engines.compiled.kernels.stepping import SOLVED, integrate, integrate_back
from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.calls import fill
from patchsim_bayes.engines.compiled.runtime.pointers import Record, floats
from patchsim_bayes.engines.compiled.runtime.records import block_at, measurement_at, plan_at, preparation_at, terms_at
from patchsim_bayes.engines.interface import Status

_IMPOSSIBLE_START, _IMPOSSIBLE_DATA = int(Status.IMPOSSIBLE_START), int(Status.IMPOSSIBLE_DATA)
_LOG_TAU = math.log(2 * math.pi)
_NO_GRADIENT = int(Status.NO_GRADIENT)


def _forward(address: int, point_address: int) -> int:
    """Leaves the log prior and log-likelihood in the plan, and returns a status."""
    plan = plan_at(address, 0)
    if not prepare(plan, floats(point_address)):
        return _IMPOSSIBLE_START
    plan.noise = point_address + 8 * plan.point_size
    for j in range(plan.intervals * plan.noise_size):
        noise = floats(plan.noise)[j]
        plan.log_prior -= 0.5 * (noise * noise + _LOG_TAU)
    status = integrate(plan)
    if status != SOLVED:
        return status
    for index in range(plan.measurement_count):
        measure(plan, measurement_at(plan.measurements, index))
    plan.log_likelihood = 0.0
    for index in range(plan.terms_count):
        plan.log_likelihood += _sum_of(terms_at(plan.terms, index))
    return SOLVED if abs(plan.log_likelihood) < math.inf else _IMPOSSIBLE_DATA


def _reverse(address: int, gradient_address: int) -> int:
    """The gradient of the log density at the point that `_forward` has just solved on a fixed grid."""
    plan, gradient = plan_at(address, 0), floats(gradient_address)
    for index in range(plan.preparation_count):
        preparation = preparation_at(plan.preparations, index)
        fill(floats(preparation.out_bar), block_at(preparation.block, 0).out_size, 0.0)
    if plan.keeps_states:
        fill(floats(plan.states_bar), (plan.intervals + 1) * plan.state_size, 0.0)
    fill(floats(plan.flows_bar), plan.intervals * plan.flow_size, 0.0)
    for index in range(plan.terms_count):
        score_back(terms_at(plan.terms, index))
    for index in range(plan.measurement_count):
        measure_back(plan, measurement_at(plan.measurements, index))
    plan.noise_bar = gradient_address + 8 * plan.point_size
    for j in range(plan.intervals * plan.noise_size):
        floats(plan.noise_bar)[j] = -floats(plan.noise)[j]
    integrate_back(plan)
    prepare_back(plan, gradient)
    finite = True
    for index in range(plan.point_size + plan.intervals * plan.noise_size):
        finite &= abs(gradient[index]) < math.inf
    return SOLVED if finite else _NO_GRADIENT


@helper
def _sum_of(terms: Record) -> float:
    count, out = block_at(terms.block, 0).size, floats(terms.out)
    score(terms)
    total = 0.0
    for j in range(count):
        total += out[j]
    return total


_SIGNATURE = types.intp(types.intp, types.intp)
forward = callback(_forward, _SIGNATURE)


@cache
def compiled_reverse() -> Any:
    """Only once it is needed, which gives another process the time to compile it."""
    return callback(_reverse, _SIGNATURE)
