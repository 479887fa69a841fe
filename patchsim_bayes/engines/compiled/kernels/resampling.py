"""A filter's record, the choice of each particle's ancestor, and the copying of that ancestor into its pack."""

import math

from numba import types

from patchsim_bayes.engines.compiled.random.streams import next_draw, start_stage, uniform_at
from patchsim_bayes.engines.compiled.runtime.cache import callback, helper
from patchsim_bayes.engines.compiled.runtime.calls import fill
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import plan_at, record_type, records_of
from patchsim_bayes.engines.compiled.simd.elementary import exp
from patchsim_bayes.engines.compiled.simd.loops import Rows, Strata, swept
from patchsim_bayes.engines.compiled.simd.vectors import Vector, where

FILTER = record_type(
    # `capacity` counts the lanes of all packs. `buffers` is (2, pack, width), and the stages take turns with the two.
    "plan seed particles capacity packs strata rows width buffers offsets"
    # `orders` is (order, 5), and `order_starts` gives each stop's first. `history_of` is a stop's place in `history`.
    " stage_ends orders order_starts history history_of"
    " blocks block_of log_weights ancestors ancestor_stride invalid increments ess"
    # For points of their own: each coordinate's block, and the matrix that makes a perturbation, by compressed rows.
    " coordinates owners step_starts step_columns steps noise normal"
)
filter_at = records_of(FILTER)


@swept
def _exponentiate(particles: Strata, weights: Rows, highest: Vector) -> None:
    for i in particles.together():
        weights[0, i] = where(highest >= weights[0, i], exp(weights[0, i] - highest), 0)


def _resample(address: int, stage: int) -> int:
    """Systematically, in each block. Returns 1 if some block has no particle with any weight.

    Particles with points of their own then all go on as they are, since a perturbation may yet save them.
    """
    own = filter_at(address, 0)
    count, random = own.particles, plan_at(own.plan, 0).random
    increments, floats(own.ess)[stage] = at(floats(own.increments), stage * own.blocks), count
    fill(increments, own.blocks, 0.0)
    start_stage(random, own.seed, -1 - stage, 0, 1, 1)
    for block in range(own.blocks):
        weights, highest = at(floats(own.log_weights), block * own.capacity), -math.inf
        for index in range(count):
            highest = weights[index] if highest < weights[index] < math.inf else highest
        if highest == -math.inf:
            increments[block], floats(own.ess)[stage], highest = -math.inf, 0.0, 0.0
            if not own.coordinates:
                return 1
            fill(weights, count, 0.0)
        _exponentiate((count, 0, count), (weights, highest))
        total, squares, final = 0.0, 0.0, 0
        for index in range(count):
            weight = weights[index]
            total, squares, final = total + weight, squares + weight * weight, index if weight > 0 else final
            weights[index] = total
        increments[block] += highest + math.log(total / count)
        floats(own.ess)[stage] = min(floats(own.ess)[stage], total * total / squares)
        ancestors = at(integers(own.ancestors), stage * own.ancestor_stride + block * own.capacity)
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
        ancestors[index] = latest = max(latest, ancestors[index])


resample = callback(_resample, types.intp(types.intp, types.intp))


@helper
def _gather(target: Pointer, source: Pointer, offsets: Pointer, lanes: int) -> None:
    for lane in range(lanes):
        target[lane] = source[offsets[lane]]


@helper
def inherit(own: Record, plan: Record, stage: int, first: int, pack: Pointer) -> None:
    lanes, old = plan.lanes, at(floats(own.buffers), (1 - stage % 2) * own.packs * own.width)
    ancestors, offsets = at(integers(own.ancestors), (stage - 1) * own.ancestor_stride + first), integers(own.offsets)
    for block in range(own.blocks):
        for lane in range(lanes):
            number, place = divmod(ancestors[block * own.capacity + lane], lanes)
            offsets[block * lanes + lane] = number * own.width + place
    for row in range(own.rows):
        for stratum in range(own.strata):
            cell = row * plan.size + stratum * lanes
            _gather(at(pack, cell), at(old, cell), at(offsets, integers(own.block_of)[stratum] * lanes), lanes)
    for coordinate in range(own.coordinates):
        cell = own.rows * plan.size + coordinate * lanes
        _gather(at(pack, cell), at(old, cell), at(offsets, integers(own.owners)[coordinate] * lanes), lanes)
