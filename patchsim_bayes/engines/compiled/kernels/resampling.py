"""The choice of each particle's ancestor, and the copying of that ancestor into its pack."""

import math

from numba import types

from patchsim_bayes.engines.compiled.random.streams import next_draw, start_stage, uniform_at
from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.calls import fill
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import filter_at, plan_at
from patchsim_bayes.engines.compiled.simd.elementary import exp
from patchsim_bayes.engines.compiled.simd.loops import Rows, Strata, swept
from patchsim_bayes.engines.compiled.simd.vectors import Vector, where


@swept
def _exponentiate(particles: Strata, weights: Rows, highest: Vector) -> None:
    for i in particles.together():
        weights[0, i] = where(highest >= weights[0, i], exp(weights[0, i] - highest), 0)


def _resample(address: int, stage: int) -> int:
    """Systematically, in each block. Returns 1 if some block has no particle with any weight.

    Particles with points of their own then all go on as they are, since a perturbation may yet save them.
    """
    filter_ = filter_at(address, 0)
    count, random = filter_.particles, plan_at(filter_.plan, 0).random
    ess, increments = floats(filter_.ess), at(floats(filter_.increments), stage * filter_.blocks)
    ess[stage] = count
    fill(increments, filter_.blocks, 0.0)
    start_stage(random, filter_.seed, -1 - stage, 0, 1, 1)
    for block in range(filter_.blocks):
        weights = at(floats(filter_.log_weights), block * filter_.capacity)
        highest = -math.inf
        for index in range(count):
            highest = weights[index] if highest < weights[index] < math.inf else highest
        if highest == -math.inf:
            increments[block] = -math.inf
            ess[stage] = 0.0
            if not filter_.coordinates:
                return 1
            highest = 0.0
            fill(weights, count, 0.0)
        _exponentiate((count, 0, count), (weights, highest))
        total, squares, final = 0.0, 0.0, 0  # `final` is the last particle with any weight
        for index in range(count):
            weight = weights[index]
            total += weight
            squares += weight * weight
            final = index if weight > 0 else final
            weights[index] = total
        increments[block] += highest + math.log(total / count)
        ess[stage] = min(ess[stage], total * total / squares)
        ancestors = at(integers(filter_.ancestors), stage * filter_.ancestor_stride + block * filter_.capacity)
        _systematic(weights, final, count, uniform_at(random, next_draw(random), 0), ancestors)
    return 0


@helper
def _systematic(running: Pointer, final: int, count: int, offset: float, ancestors: Pointer) -> None:
    """Each parent marks its first child, which a later one may take over. No branch then depends on the weights."""
    scale = count / running[final]
    for index in range(count):
        ancestors[index] = 0
    for parent in range(final):
        child = int(running[parent] * scale + offset)
        if child < count:
            ancestors[child] = parent + 1
    latest = 0
    for index in range(count):
        latest = max(latest, ancestors[index])
        ancestors[index] = latest


resample = callback(_resample, types.intp(types.intp, types.intp))


@helper
def _gather(target: Pointer, source: Pointer, offsets: Pointer, lanes: int) -> None:
    for lane in range(lanes):
        target[lane] = source[offsets[lane]]


@helper
def inherit(filter_: Record, plan: Record, stage: int, first: int, pack: Pointer) -> None:
    """Fills the pack whose first particle is `first` from those of the stage before."""
    lanes, offsets = plan.lanes, integers(filter_.offsets)
    old = at(floats(filter_.buffers), (1 - stage % 2) * filter_.packs * filter_.width)
    ancestors = at(integers(filter_.ancestors), (stage - 1) * filter_.ancestor_stride + first)
    for block in range(filter_.blocks):
        for lane in range(lanes):
            number, place = divmod(ancestors[block * filter_.capacity + lane], lanes)
            offsets[block * lanes + lane] = number * filter_.width + place
    for row in range(filter_.rows):
        for stratum in range(filter_.strata):
            cell = row * plan.size + stratum * lanes
            _gather(at(pack, cell), at(old, cell), at(offsets, integers(filter_.block_of)[stratum] * lanes), lanes)
    for coordinate in range(filter_.coordinates):
        cell = filter_.rows * plan.size + coordinate * lanes
        _gather(at(pack, cell), at(old, cell), at(offsets, integers(filter_.owners)[coordinate] * lanes), lanes)
