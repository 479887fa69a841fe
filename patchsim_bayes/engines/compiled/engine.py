"""The compiled engine's face."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.kernels.density import compiled_reverse, forward
from patchsim_bayes.engines.compiled.runtime.buffers import zeros
from patchsim_bayes.engines.compiled.workspace import Workspace
from patchsim_bayes.engines.interface import Density, Solutions, Status, Tolerance
from patchsim_bayes.limits import check_memory
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.parallel import cores, parallel_map

_STATUSES = tuple(Status)
_WORK_AT_ONCE = 100_000  # strata times stops times draws, of which less does not repay a second thread


class CompiledEngine:
    threads = True

    def __init__(self, system: System, coordinates: Coordinates | None = None) -> None:
        assert not system.random  # such a system runs in `stochastic`
        self.system = system
        self._blocks = Blocks(system, coordinates)
        self._idle: dict[Hashable, list[Workspace]] = {}

    def solve(self, points: Floats, steps: Integers | Tolerance, keep: bool = False) -> Solutions:
        count = len(points)
        solutions = _blank_solutions(self.system, count, keep)
        work = count * self.system.size * len(self.system.stops)
        shares = np.array_split(np.arange(count), max(min(count, work // _WORK_AT_ONCE), 1))

        def solve_share(draws: Integers) -> None:
            with self._borrowed(steps) as space:
                for draw in draws:
                    self._solve_draw(space, points[draw], solutions, draw)

        list(parallel_map(solve_share, shares, min(cores(), len(shares))))
        return solutions

    def density(self, steps: Integers) -> Density:
        space = Workspace(self._blocks, steps, gradients=True)
        return CompiledDensity(space, self.system.layout.size + self.system.noise_size)

    def evaluator(self, tolerance: Tolerance) -> Callable[[Floats], tuple[float, float]]:
        space = Workspace(self._blocks, tolerance, gradients=False)

        def evaluate(point: Floats) -> tuple[float, float]:
            space.set_point(point)
            if forward.ctypes(space.address, space.point_address):
                return -np.inf, -np.inf
            return space.plan["log_prior"].item(), space.plan["log_likelihood"].item()

        return evaluate

    @contextmanager
    def _borrowed(self, steps: Integers | Tolerance) -> Iterator[Workspace]:
        """Those for the latest steps are kept, since to lay one out takes longer than many solves."""
        key = steps if isinstance(steps, Tolerance) else np.asarray(steps, dtype=np.intp).tobytes()
        idle = self._idle.get(key, [])
        self._idle = {key: idle}
        try:
            space = idle.pop()
        except IndexError:
            space = Workspace(self._blocks, steps, gradients=False)
        yield space
        idle.append(space)

    def _solve_draw(self, space: Workspace, point: Floats, solutions: Solutions, draw: int) -> None:
        if solutions.states is not None:  # for what a failed solve does not reach
            space.states[:] = np.nan
            space.flows[:] = 0
        space.set_point(point)
        status = forward.ctypes(space.address, space.point_address)
        plan = space.plan[0]
        solutions.status[draw] = status
        solutions.shortfalls[draw] = plan["shortfalls"]
        if solutions.states is not None and solutions.flows is not None:
            solutions.states[draw] = space.states
            solutions.flows[draw] = space.flows
        if status == Status.SOLVED:
            solutions.log_likelihood[draw] = plan["log_likelihood"]
        if status in (Status.SOLVED, Status.IMPOSSIBLE_DATA):
            solutions.log_prior[draw] = plan["log_prior"]
            solutions.steps[draw] = space.steps
            for stream, kept in enumerate(solutions.outputs):
                kept[draw] = space.outputs[stream][..., self.system.measurements[stream].strata]


def _blank_solutions(system: System, count: int, keep: bool) -> Solutions:
    intervals = len(system.stops) - 1
    states, flows, outputs = None, None, []
    if keep:
        shape = (count, intervals + 1, len(system.initial), system.size)
        check_memory(np.prod(shape, dtype=float), "the trajectories")
        states = np.full(shape, np.nan)
        flows = np.zeros((count, intervals, len(system.flows), system.size))
        for measurement in system.measurements:
            shape = (count, len(measurement.at), len(measurement.by_output), len(measurement.strata))
            outputs.append(np.full(shape, np.nan))
    return Solutions(
        status=np.zeros(count, dtype=np.intp),
        log_prior=np.full(count, -np.inf),
        log_likelihood=np.full(count, -np.inf),
        steps=np.ones((count, intervals), dtype=np.intp),
        shortfalls=np.zeros(count),
        states=states,
        flows=flows,
        outputs=tuple(outputs),
    )


class CompiledDensity:
    def __init__(self, space: Workspace, size: int) -> None:
        self.space = space
        self._reverse = compiled_reverse().ctypes
        self._gradient = zeros(size)
        self._gradient_address = self._gradient.ctypes.data
        self._log_prior, self._log_likelihood = space.plan["log_prior"], space.plan["log_likelihood"]

    def __call__(self, point: Floats) -> tuple[float, Floats, Status]:
        space = self.space
        space.set_point(point)
        status = forward.ctypes(space.address, space.point_address)
        if not status:
            status = self._reverse(space.address, self._gradient_address)
        if status:
            return -np.inf, np.zeros(len(point)), _STATUSES[status]
        return self._log_prior.item() + self._log_likelihood.item(), self._gradient[: len(point)].copy(), Status.SOLVED
