"""Exact stochastic models on the compiled engine: replicates, and the particle filter."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.kernels import particle_filter
from patchsim_bayes.engines.compiled.kernels.particle_filter import ADD, SCORE, SUBTRACT
from patchsim_bayes.engines.compiled.runtime.records import Fields, Memory
from patchsim_bayes.engines.compiled.workspace import Workspace
from patchsim_bayes.engines.interface import Estimate
from patchsim_bayes.limits import check_memory
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.parallel import cores

_WORK_A_THREAD = 5000  # particle-steps times strata in a stage, below which a second thread only costs


class CompiledFilter:
    def __init__(
        self,
        blocks: Blocks,
        particles: int,
        by_patch: bool = False,
        kept_stops: Integers | None = None,
        threads: int = 1,
    ) -> None:
        system, plan, self._memory = blocks.system, plan_orders(blocks), Memory()
        self.system, self.particles, self.stage_ends = system, particles, plan.stage_ends
        self._kept = np.zeros(0, dtype=np.intp) if kept_stops is None else kept_stops
        self._block_of = system.model.strata.unit_of(Varies.PATCH if by_patch else Varies.NEVER)
        count, stages, n = int(self._block_of.max()) + 1, len(plan.stage_ends), system.size
        rows = len(system.initial) + len(system.flows)
        check_memory(particles * n * (2 * plan.rows + len(self._kept) * rows), "the particles")
        self.history = np.zeros((len(self._kept), particles, rows, n))
        self._ancestors = np.zeros((stages if len(self._kept) else 1, count, particles), dtype=np.intp)
        self._increments, self._ess = np.zeros((2, stages))
        history_of = np.full(len(system.stops), -1, dtype=np.intp)
        history_of[self._kept] = np.arange(len(self._kept))
        buffers = np.zeros((2, particles, plan.rows, n))
        shared: Fields = {"particles": particles, "width": plan.rows * n, "buffers": buffers}
        shared |= {"stages": stages, "stage_ends": plan.stage_ends, "orders": plan.orders, "order_starts": plan.starts}
        shared |= {"blocks": count, "block_of": self._block_of, "log_weights": np.zeros((count, particles))}
        shared |= {"ancestors": self._ancestors, "ancestor_stride": count * particles if len(self._kept) else 0}
        shared |= {"history": self.history, "history_of": history_of, "increments": self._increments, "ess": self._ess}
        work = particles * n * len(system.stops) // stages
        steps = np.ones(len(system.stops) - 1, dtype=np.intp)
        self._spaces = [
            Workspace(blocks, steps, False) for _ in range(max(min(threads, work // _WORK_A_THREAD, particles), 1))
        ]
        own = [shared | {"plan": space.address} for space in self._spaces]
        self._records = self._memory.records(particle_filter.FILTER, own)
        self._addresses = [self._records[index:].ctypes.data for index in range(len(own))]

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
        if len(self._spaces) == 1:
            reached = particle_filter.run_filter.ctypes(
                self._addresses[0], particle_filter.propagate.address, particle_filter.resample.address
            )
        else:
            with ThreadPoolExecutor(len(self._spaces) - 1) as pool:
                for reached in range(1, len(self.stage_ends) + 1):
                    self._propagate(pool, reached - 1, -1)
                    if particle_filter.resample.ctypes(self._addresses[0], reached - 1):
                        break
        log_prior, invalid = self._spaces[0].plan["log_prior"].item(), int(self._records["invalid"].sum())
        return Estimate(log_prior, float(self._increments[:reached].sum()), self._ess[:reached].copy(), invalid)

    def _propagate(self, pool: ThreadPoolExecutor, stage: int, first_stop: int) -> None:
        ends = np.linspace(0, self.particles, len(self._spaces) + 1).astype(int).tolist()
        own, *others = [(each, stage, *ends[i : i + 2], first_stop) for i, each in enumerate(self._addresses)]
        running = [pool.submit(particle_filter.propagate.ctypes, *each) for each in others]
        particle_filter.propagate.ctypes(*own)
        for each in running:
            each.result()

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
        assert len(self.stage_ends) == 1
        if not self._prepared(point, seed):
            return np.full(self.history.swapaxes(0, 1).shape, np.nan)
        if start is not None:
            for space in self._spaces:
                space.states[0] = start[1]
        with ThreadPoolExecutor(cores()) as pool:
            self._propagate(pool, 0, start[0] if start else -1)
        return self.history.swapaxes(0, 1).copy()


@dataclass(frozen=True)
class Orders:
    orders: Integers  # (order, 5)
    starts: Integers  # (stop + 1,)
    stage_ends: Integers  # the stops at which something is scored, and the last
    rows: int  # of a particle


def plan_orders(blocks: Blocks) -> Orders:
    """A slot is used again once its report is scored, so a particle's size does not grow with the days."""
    system = blocks.system
    rows = len(system.initial) + len(system.flows)
    timed: list[tuple[int, ...]] = []
    for stream, (measurement, sources) in enumerate(zip(system.measurements, blocks.sources, strict=True)):
        busy_until: dict[int, int] = {}
        for report in np.unique(measurement.stream.report).tolist():
            windows = np.column_stack([measurement.first[report], measurement.last[report], measurement.at[report]])
            slot = next((each for each, until in busy_until.items() if until <= windows.min()), None)
            if slot is None:
                slot, rows = rows, rows + len(sources)
            busy_until[slot] = windows.max()
            for row, source in enumerate(sources, start=slot):
                for lag, (first, last, at) in enumerate(windows.tolist()):
                    if source < len(system.initial):
                        timed.append((at, ADD, stream, row, source, lag))
                    elif first < last:
                        timed += [(first, SUBTRACT, stream, row, source, lag), (last, ADD, stream, row, source, lag)]
            timed.append((windows.max(), SCORE, stream, slot, report, 0))
    table = np.array(sorted(timed, key=lambda order: order[0]), dtype=np.intp).reshape(-1, 6)
    starts = np.searchsorted(table[:, 0], np.arange(len(system.stops) + 1))
    stage_ends = np.union1d(table[table[:, 1] == SCORE, 0], [len(system.stops) - 1])
    return Orders(np.ascontiguousarray(table[:, 1:]), starts, stage_ends, rows)
