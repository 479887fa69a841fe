"""Exact stochastic models on the compiled engine: replicates, and the particle filter."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.kernels import particle_filter, resampling
from patchsim_bayes.engines.compiled.orders import plan_orders
from patchsim_bayes.engines.compiled.random.samplers import sampler
from patchsim_bayes.engines.compiled.runtime.records import Fields, Memory, aligned
from patchsim_bayes.engines.compiled.simd.vectors import UNROLLED
from patchsim_bayes.engines.compiled.workspace import Workspace
from patchsim_bayes.engines.interface import Estimate
from patchsim_bayes.limits import check_memory
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.parallel import cores

_CELLS, _MOST_STRATA = 128, 256  # of a pack, which should stay in a fast cache
_WORK_A_THREAD = 20_000  # particle-steps times strata in a stage, below which a second thread only costs


def _lanes(blocks: Blocks, particles: int) -> int:
    """The particles in a pack. Where that is 1, vectors run across the strata."""
    system = blocks.system
    one_point_a_pack = blocks.weights or blocks.tilings
    if blocks.hold or particles < 4 or system.size > _MOST_STRATA or (blocks.by_particle and one_point_a_pack):
        return 1
    packs = math.ceil(particles / max(_CELLS // system.size // UNROLLED * UNROLLED, UNROLLED))
    return UNROLLED * math.ceil(particles / packs / UNROLLED)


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
        system, plan, self._memory = blocks.system, plan_orders(blocks), Memory()
        self.system, self.particles, self.stage_ends = system, particles, plan.stage_ends
        self._kept = np.zeros(0, dtype=np.intp) if kept_stops is None else kept_stops
        self._block_of = system.model.strata.unit_of(Varies.PATCH if by_patch else Varies.NEVER)
        count, stages, n = int(self._block_of.max()) + 1, len(plan.stage_ends), system.size
        self._lanes = lanes = _lanes(blocks, particles)
        self._packs = packs = math.ceil(particles / lanes)
        rows, width, capacity = len(system.initial) + len(system.flows), plan.rows * n + coordinates, packs * lanes
        check_memory(capacity * (2 * width + len(self._kept) * rows * n), "the particles")
        self.history = np.zeros((len(self._kept), particles, rows, n))
        self._ancestors = np.zeros((stages if len(self._kept) else 1, count, capacity), dtype=np.intp)
        self._increments, self._ess = np.zeros((stages, count)), np.zeros(stages)
        history_of = np.full(len(system.stops), -1, dtype=np.intp)
        history_of[self._kept] = np.arange(len(self._kept))
        self._buffers = aligned(np.zeros((2, packs, width, lanes)))
        shared: Fields = {"particles": particles, "capacity": capacity, "packs": packs, "strata": n, "rows": plan.rows}
        shared |= {"width": width * lanes, "buffers": self._buffers, "coordinates": coordinates}
        shared |= {"stage_ends": plan.stage_ends, "orders": plan.orders, "order_starts": plan.starts}
        shared |= {"blocks": count, "block_of": self._block_of, "log_weights": np.zeros((count, capacity))}
        shared |= {"ancestors": self._ancestors, "ancestor_stride": count * capacity if len(self._kept) else 0}
        shared |= {"history": self.history, "history_of": history_of, "increments": self._increments, "ess": self._ess}
        threads = max(min(threads, particles * n * len(system.stops) // stages // _WORK_A_THREAD, packs), 1)
        self._spaces = [Workspace(blocks, np.ones(0, dtype=np.intp), False, lanes) for _ in range(threads)]
        own = [
            {
                "plan": space.address,
                "offsets": np.zeros((count, lanes), np.intp),
                "noise": np.zeros((coordinates, lanes)),
            }
            for space in self._spaces
        ]
        self._records = self._memory.records(resampling.FILTER, [shared | each for each in own])
        self._addresses = [self._records[index:].ctypes.data for index in range(threads)]

    def _run(self, first: int, last: int) -> int:
        """These stages. Returns the one after the last that was reached."""
        if len(self._spaces) == 1:
            kernels = particle_filter.propagate.address, resampling.resample.address
            return int(particle_filter.run_stages.ctypes(self._addresses[0], first, last, *kernels))
        with ThreadPoolExecutor(len(self._spaces) - 1) as pool:
            for stage in range(first, last):
                self._propagate(pool, stage, -1)
                if resampling.resample.ctypes(self._addresses[0], stage):
                    return stage + 1
        return last

    def _propagate(self, pool: ThreadPoolExecutor, stage: int, first_stop: int) -> None:
        ends = [self._packs * index // len(self._spaces) for index in range(len(self._spaces) + 1)]
        own, *others = [(each, stage, *ends[i : i + 2], first_stop) for i, each in enumerate(self._addresses)]
        running = [pool.submit(particle_filter.propagate.ctypes, *each) for each in others]
        particle_filter.propagate.ctypes(*own)
        for each in running:
            each.result()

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
        point = np.ascontiguousarray(point, dtype=float)
        self._records["seed"], self._records["invalid"] = seed, 0
        return not any(particle_filter.begin_run.ctypes(space.address, point.ctypes.data) for space in self._spaces)

    def __call__(self, point: Floats, seed: int) -> Estimate:
        if not self._prepared(point, seed):
            return Estimate(-np.inf, -np.inf, np.zeros(0))
        reached = self._run(0, len(self.stage_ends))
        log_prior, invalid = self._spaces[0].plan["log_prior"].item(), int(self._records["invalid"].sum())
        by_block = self._increments[:reached].sum(axis=0)
        return Estimate(log_prior, float(by_block.sum()), self._ess[:reached].copy(), invalid, by_block)

    def path(self, generator: np.random.Generator) -> Floats:
        lineage = np.full(self._ancestors.shape[1], generator.integers(self.particles))
        stage_of, path = np.searchsorted(self.stage_ends, self._kept), np.zeros(self.history[:, 0].shape)
        strata = np.arange(self.system.size)
        for stage in reversed(range(len(self.stage_ends))):
            lineage = self._ancestors[stage, np.arange(len(lineage)), lineage]
            for place in np.flatnonzero(stage_of == stage):
                path[place] = self.history[place, lineage[self._block_of], :, strata].T
        return path

    def replicates(self, point: Floats, seed: int, start: tuple[int, Floats] | None = None) -> Floats:
        if not self._prepared(point, seed):
            return np.full(self.history.swapaxes(0, 1).shape, np.nan)
        if start is not None:
            for space in self._spaces:
                space.states[0] = start[1].repeat(self._lanes, axis=-1)
        return self._replicates(start[0] if start else -1)


class CompiledSwarm(_Packs):
    def __init__(
        self, blocks: Blocks, particles: int, owners: Integers, kept_stops: Integers | None = None, threads: int = 1
    ) -> None:
        super().__init__(blocks, particles, bool(owners.any()), kept_stops, threads, len(owners))
        self._owners = np.ascontiguousarray(owners, dtype=np.intp)
        self._records["owners"], self._records["normal"] = self._owners.ctypes.data, sampler("normal").address

    def start(self, points: Floats, steps: Any, seed: int) -> None:
        self._steps = [steps.indptr.astype(np.intp), steps.indices.astype(np.intp), steps.data.astype(float)]
        for field, values in zip(("step_starts", "step_columns", "steps"), self._steps, strict=True):
            self._records[field] = values.ctypes.data
        self._records["seed"], self._records["invalid"], self._reached = seed, 0, 0
        self._points(0)[:] = np.resize(points, (self._packs, self._lanes, len(self._owners))).swapaxes(1, 2)

    def _points(self, stage: int) -> Floats:
        """(pack, coordinate, lane), as they were weighed."""
        return self._buffers[stage % 2, :, -len(self._owners) :]

    def advance(self, stages: int) -> tuple[Floats, float]:
        first, self._reached = self._reached, self._run(self._reached, stages)
        weighed = self._points(stages - 1).swapaxes(0, 1).reshape(len(self._owners), -1)
        chosen = np.take_along_axis(weighed, self._ancestors[0, self._owners, : self.particles], axis=1)
        return chosen.T, float(self._increments[first:stages].sum())

    def shift(self, by: Floats) -> None:
        self._points(self._reached - 1)[:] += by[:, None]

    def replicates(self, points: Floats, seed: int) -> Floats:
        self.start(points, sparse.csr_array((len(self._owners),) * 2), seed)
        return self._replicates(-1)
