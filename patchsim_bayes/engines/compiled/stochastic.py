"""Exact stochastic models on the compiled engine: replicates, and the particle filter."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.kernels import particle_filter, resampling
from patchsim_bayes.engines.compiled.orders import Orders, plan_orders
from patchsim_bayes.engines.compiled.random.samplers import sampler
from patchsim_bayes.engines.compiled.runtime.buffers import aligned, as_integers, zeros
from patchsim_bayes.engines.compiled.runtime.fields import Fields, Memory
from patchsim_bayes.engines.compiled.runtime.records import FILTER
from patchsim_bayes.engines.compiled.simd.vectors import UNROLLED
from patchsim_bayes.engines.compiled.workspace import Workspace
from patchsim_bayes.engines.interface import Estimate
from patchsim_bayes.limits import check_memory
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.parallel import cores

_CELLS, _MOST_STRATA = 128, 256  # of a pack, which should stay in a fast cache
_WORK_A_THREAD = 20_000  # particle-steps times strata in a stage, below which a second thread only costs
_BEFORE_EVENTS = -1  # as a first stop: at the start, and before its events


def _lanes(blocks: Blocks, particles: int) -> int:
    """The particles in a pack. Where that is 1, vectors run across the strata."""
    strata = blocks.system.size
    one_point_a_pack = blocks.weights or blocks.tilings
    if blocks.hold or particles < 4 or strata > _MOST_STRATA or (blocks.by_particle and one_point_a_pack):
        return 1
    most_lanes = max(_CELLS // strata // UNROLLED, 1) * UNROLLED
    packs = math.ceil(particles / most_lanes)
    return UNROLLED * math.ceil(particles / packs / UNROLLED)


def _step_fields(steps: Any) -> Fields:
    return {
        "step_starts": steps.indptr.astype(np.intp),
        "step_columns": steps.indices.astype(np.intp),
        "steps": steps.data.astype(float),
    }


class _Packs:
    """Particles in memory, and the threads that carry them."""

    def __init__(
        self,
        blocks: Blocks,
        particles: int,
        by_patch: bool,
        kept_stops: Integers | None,
        threads: int,
        coordinates: int = 0,
    ) -> None:
        system, orders = blocks.system, plan_orders(blocks)
        self.system, self.particles, self.stage_ends = system, particles, orders.stage_ends
        self._kept = np.zeros(0, dtype=np.intp) if kept_stops is None else kept_stops
        self._block_of = as_integers(system.model.strata.unit_of(Varies.PATCH if by_patch else Varies.NEVER))
        self._block_count = int(self._block_of.max()) + 1
        self._lanes = _lanes(blocks, particles)
        self._packs = math.ceil(particles / self._lanes)
        shared = self._allocate(orders, coordinates)
        work = particles * system.size * len(system.stops) // len(self.stage_ends)
        threads = max(min(threads, work // _WORK_A_THREAD, self._packs), 1)
        self._spaces = [Workspace(blocks, np.ones(0, dtype=np.intp), False, self._lanes) for _ in range(threads)]
        self._memory = Memory()
        self._records = self._memory.records(FILTER, [shared | self._thread_fields(space) for space in self._spaces])
        self._addresses = [self._records[thread:].ctypes.data for thread in range(threads)]

    def _allocate(self, orders: Orders, coordinates: int) -> Fields:
        """What the threads share."""
        system, kept, stages = self.system, len(self._kept), len(self.stage_ends)
        kept_rows = len(system.initial) + len(system.flows)
        particle_size = orders.rows * system.size + coordinates
        capacity = self._packs * self._lanes
        check_memory(capacity * (2 * particle_size + kept * kept_rows * system.size), "the particles")
        self.history = zeros(kept, self.particles, kept_rows, system.size)
        self._ancestors = zeros(stages if kept else 1, self._block_count, capacity, dtype=np.intp)
        self._increments = zeros(stages, self._block_count)
        self._ess = zeros(stages)
        self._buffers = aligned(np.zeros((2, self._packs, particle_size, self._lanes)))
        history_of = np.full(len(system.stops), -1, dtype=np.intp)
        history_of[self._kept] = np.arange(kept)
        return {
            "particles": self.particles,
            "packs": self._packs,
            "capacity": capacity,
            "strata": system.size,
            "rows": orders.rows,
            "coordinates": coordinates,
            "width": particle_size * self._lanes,
            "buffers": self._buffers,
            "stage_ends": orders.stage_ends,
            "orders": orders.orders,
            "order_starts": orders.starts,
            "history": self.history,
            "history_of": history_of,
            "blocks": self._block_count,
            "block_of": self._block_of,
            "log_weights": zeros(self._block_count, capacity),
            "ancestors": self._ancestors,
            "ancestor_stride": self._block_count * capacity if kept else 0,
            "increments": self._increments,
            "ess": self._ess,
        }

    def _thread_fields(self, space: Workspace) -> Fields:
        return {"plan": space.plan, "offsets": zeros(self._block_count, self._lanes, dtype=np.intp)}

    def _reseed(self, seed: int) -> None:
        self._records["seed"] = seed
        self._records["invalid"] = 0

    def _run(self, first: int, last: int) -> int:
        """These stages. Returns the one after the last that was reached."""
        if len(self._spaces) == 1:
            kernels = particle_filter.propagate.address, resampling.resample.address
            return int(particle_filter.run_stages.ctypes(self._addresses[0], first, last, *kernels))
        with ThreadPoolExecutor(len(self._spaces) - 1) as pool:
            for stage in range(first, last):
                self._propagate(pool, stage, _BEFORE_EVENTS)
                if resampling.resample.ctypes(self._addresses[0], stage):
                    return stage + 1
        return last

    def _propagate(self, pool: ThreadPoolExecutor, stage: int, first_stop: int) -> None:
        threads = len(self._spaces)

        def carry(thread: int) -> None:
            first_pack, last_pack = self._packs * thread // threads, self._packs * (thread + 1) // threads
            particle_filter.propagate.ctypes(self._addresses[thread], stage, first_pack, last_pack, first_stop)

        others = [pool.submit(carry, thread) for thread in range(1, threads)]
        carry(0)
        for future in others:
            future.result()

    def _replicates(self, first_stop: int) -> Floats:
        assert len(self.stage_ends) == 1
        with ThreadPoolExecutor(cores()) as pool:
            self._propagate(pool, 0, first_stop)
        return self.history.swapaxes(0, 1).copy()


class CompiledFilter(_Packs):
    def __init__(
        self,
        blocks: Blocks,
        particles: int,
        by_patch: bool = False,
        kept_stops: Integers | None = None,
        threads: int = 1,
    ) -> None:
        super().__init__(blocks, particles, by_patch, kept_stops, threads)

    @property
    def shortfalls(self) -> float:
        return sum(space.plan["shortfalls"].item() for space in self._spaces)

    def _prepared(self, point: Floats, seed: int) -> bool:
        """Whether the point is possible."""
        self._reseed(seed)
        for space in self._spaces:
            space.set_point(point[: self.system.layout.size])
            if particle_filter.begin_run.ctypes(space.address, space.point_address):
                return False
        return True

    def __call__(self, point: Floats, seed: int) -> Estimate:
        if not self._prepared(point, seed):
            return Estimate(-np.inf, -np.inf, np.zeros(0))
        reached = self._run(0, len(self.stage_ends))
        by_block = self._increments[:reached].sum(axis=0)
        return Estimate(
            log_prior=self._spaces[0].plan["log_prior"].item(),
            log_likelihood=float(by_block.sum()),
            ess=self._ess[:reached].copy(),
            invalid=int(self._records["invalid"].sum()),
            by_block=by_block,
        )

    def path(self, generator: np.random.Generator) -> Floats:
        blocks, strata = np.arange(self._block_count), np.arange(self.system.size)
        lineage = np.full(self._block_count, generator.integers(self.particles))
        stage_of = np.searchsorted(self.stage_ends, self._kept)
        path = np.zeros(self.history[:, 0].shape)
        for stage in reversed(range(len(self.stage_ends))):
            lineage = self._ancestors[stage, blocks, lineage]
            for place in np.flatnonzero(stage_of == stage):
                path[place] = self.history[place, lineage[self._block_of], :, strata].T
        return path

    def replicates(self, point: Floats, seed: int, start: tuple[int, Floats] | None = None) -> Floats:
        if not self._prepared(point, seed):
            return np.full(self.history.swapaxes(0, 1).shape, np.nan)
        if start is None:
            return self._replicates(_BEFORE_EVENTS)
        first_stop, state = start
        for space in self._spaces:
            space.states[0] = state.repeat(self._lanes, axis=-1)
        return self._replicates(first_stop)


class CompiledSwarm(_Packs):
    def __init__(
        self, blocks: Blocks, particles: int, owners: Integers, kept_stops: Integers | None = None, threads: int = 1
    ) -> None:
        self._owners = as_integers(owners)
        self._no_steps = sparse.csr_array((len(owners), len(owners)))
        self._reached = 0
        super().__init__(blocks, particles, bool(owners.any()), kept_stops, threads, len(owners))

    def _thread_fields(self, space: Workspace) -> Fields:
        fields = {"owners": self._owners, "normal": sampler("normal"), "noise": zeros(len(self._owners), self._lanes)}
        return super()._thread_fields(space) | fields | _step_fields(self._no_steps)

    def start(self, points: Floats, steps: Any, seed: int) -> None:
        self._memory.replace(FILTER, self._records, _step_fields(steps))
        self._reseed(seed)
        self._reached = 0
        self._points(0)[:] = np.resize(points, (self._packs, self._lanes, len(self._owners))).swapaxes(1, 2)

    def _points(self, stage: int) -> Floats:
        """(pack, coordinate, lane), as they were weighed."""
        return self._buffers[stage % 2, :, -len(self._owners) :]

    def advance(self, stages: int) -> tuple[Floats, float]:
        first = self._reached
        self._reached = self._run(first, stages)
        weighed = self._points(stages - 1).swapaxes(0, 1).reshape(len(self._owners), -1)
        chosen = np.take_along_axis(weighed, self._ancestors[0, self._owners, : self.particles], axis=1)
        return chosen.T, float(self._increments[first:stages].sum())

    def shift(self, by: Floats) -> None:
        self._points(self._reached - 1)[:] += by[:, None]

    def replicates(self, points: Floats, seed: int) -> Floats:
        self.start(points, self._no_steps, seed)
        return self._replicates(_BEFORE_EVENTS)
