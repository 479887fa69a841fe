"""The compiled engine's face."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.kernels.density import compiled_reverse, forward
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
        system, count = self.system, len(points)
        points = np.pad(
            np.asarray(points, dtype=float), ((0, 0), (0, system.layout.size + system.noise_size - points.shape[1]))
        )
        points = np.ascontiguousarray(points)
        shape = (count, len(system.stops), len(system.initial), system.size)
        check_memory(np.prod(shape, dtype=float) if keep else 0, "the trajectories")
        solutions = Solutions(
            status=np.zeros(count, dtype=np.intp),
            log_prior=np.full(count, -np.inf),
            log_likelihood=np.full(count, -np.inf),
            steps=np.ones((count, len(system.stops) - 1), dtype=np.intp),
            shortfalls=np.zeros(count),
            states=np.full(shape, np.nan) if keep else None,
            flows=np.zeros((count, shape[1] - 1, len(system.flows), system.size)) if keep else None,
            outputs=tuple(
                np.full((count, len(each.at), len(each.by_output), len(each.strata)), np.nan)
                for each in system.measurements
                if keep
            ),
        )
        work = system.size * len(system.stops)
        shares = np.array_split(np.arange(count), max(min(count, count * work // _WORK_AT_ONCE), 1))

        def fill(draws: Integers) -> None:
            with self._borrowed(steps) as space:
                self._fill(solutions, space, points, draws)

        list(parallel_map(fill, shares, min(cores(), len(shares))))
        return solutions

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

    def _fill(self, solutions: Solutions, space: Workspace, points: Floats, draws: Integers) -> None:
        plan = space.plan[0]
        for draw in draws:
            if solutions.states is not None:
                space.states[:], space.flows[:] = np.nan, 0
            solutions.status[draw] = status = forward.ctypes(space.address, points[draw].ctypes.data)
            solutions.shortfalls[draw] = plan["shortfalls"]
            if solutions.states is not None and solutions.flows is not None:
                solutions.states[draw], solutions.flows[draw] = space.states, space.flows
            if status in (Status.SOLVED, Status.IMPOSSIBLE_DATA):
                solutions.log_prior[draw], solutions.steps[draw] = plan["log_prior"], space.steps
                solutions.log_likelihood[draw] = plan["log_likelihood"] if status == Status.SOLVED else -np.inf
                for kept, outputs, measurement in zip(
                    solutions.outputs, space.outputs, self.system.measurements, strict=False
                ):
                    kept[draw] = outputs[..., measurement.strata]

    def density(self, steps: Integers) -> Density:
        return CompiledDensity(
            Workspace(self._blocks, steps, gradients=True), self.system.layout.size + self.system.noise_size
        )

    def evaluator(self, tolerance: Tolerance) -> Callable[[Floats], tuple[float, float]]:
        space = Workspace(self._blocks, tolerance, gradients=False)

        def evaluate(point: Floats) -> tuple[float, float]:
            point = np.ascontiguousarray(point, dtype=float)
            if forward.ctypes(space.address, point.ctypes.data):
                return -np.inf, -np.inf
            return space.plan["log_prior"].item(), space.plan["log_likelihood"].item()

        return evaluate


class CompiledDensity:
    def __init__(self, space: Workspace, size: int) -> None:
        self.space, self._reverse = space, compiled_reverse().ctypes
        self._point, self._gradient = np.zeros(size), np.zeros(size)
        self._point_address, self._gradient_address = self._point.ctypes.data, self._gradient.ctypes.data
        self._log_prior, self._log_likelihood = space.plan["log_prior"], space.plan["log_likelihood"]

    def __call__(self, point: Floats) -> tuple[float, Floats, Status]:
        self._point[: len(point)], self._point[len(point) :] = point, 0
        address = self.space.address
        if status := forward.ctypes(address, self._point_address) or self._reverse(address, self._gradient_address):
            return -np.inf, np.zeros(len(point)), _STATUSES[status]
        return self._log_prior.item() + self._log_likelihood.item(), self._gradient[: len(point)].copy(), Status.SOLVED
