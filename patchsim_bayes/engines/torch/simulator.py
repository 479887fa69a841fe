"""The differentiable metapopulation model, batched over draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.engines.torch.distributions import Sites
from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.engines.torch.transfers import transferred
from patchsim_bayes.model.equations.checks import NEGLIGIBLE
from patchsim_bayes.model.equations.measurement import SCALE, Measurement
from patchsim_bayes.model.equations.resolver import LENGTH
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import Program
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Integers, state
from patchsim_bayes.model.expressions.traversal import invariants_of, nodes_of

Slope = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Run:
    """Leading axes, written `...`, are those of the inputs. A failed draw stays at its last good state."""

    states: Tensor  # (..., time, compartment, stratum)
    flows: Tensor  # (..., interval, flow, stratum)
    status: Tensor  # (...)
    reached: Tensor  # (...), the last stop with a good state
    steps: Integers  # (interval,)
    inputs: Mapping[Expr, Tensor]
    shortfalls: Tensor  # (...), how many events asked for more than their source held


def simulate(
    system: System,
    inputs: Mapping[Expr, Tensor],
    steps: Integers | Tolerance,
    noise: Tensor | None = None,
    batch: tuple[int, ...] = (),
) -> Run:
    """The last axis of each input is the stratum, or has length 1. The axes before it broadcast to the draws.

    So do `batch`, and the axes of a relaxed system's `noise` before its own three.
    """
    noise_batch = () if noise is None else noise.shape[:-3]
    batch = torch.broadcast_shapes(batch, noise_batch, *(value.shape[:-1] for value in inputs.values()))
    inputs = {leaf: value.expand(*batch, value.shape[-1] if value.dim() else 1) for leaf, value in inputs.items()}
    run = _Simulation(system, inputs, steps, noise, batch).run()
    status = run.status
    for value in inputs.values():
        if value.requires_grad:  # a failed draw's NaN must not reach a value that it shares with other draws
            value.register_hook(lambda bar: bar if bar is None else torch.where(status[..., None] == 0, bar, 0))
    return run


class _Simulation:
    """One run of a batch, from stop to stop. Counts are (..., variable, stratum), and any flows follow as more rows."""

    def __init__(
        self,
        system: System,
        inputs: Mapping[Expr, Tensor],
        steps: Integers | Tolerance,
        noise: Tensor | None,
        batch: tuple[int, ...],
    ) -> None:
        self._system, self._inputs, self._steps, self._noise, self._batch = system, inputs, steps, noise, batch
        self._variables = len(system.initial)
        self._tensors = Tensors.like(inputs.values())
        self._sites = Sites(self._tensors, (*batch, system.size))
        of_state = partial(_of_state, system, inputs=inputs, tensors=self._tensors, sites=self._sites)
        self._advance_at = of_state(system.advance)
        self._start_at = of_state(system.step.start)
        self._settle_at = of_state(system.step.settle)
        self._jumps_at = [of_state(jump.outputs) for jump in system.step.jumps]
        self._event_places = {t: place for place, t in enumerate(system.stops[system.event_stops])}
        self._shortfalls = self._tensors.array(np.zeros(batch))

    def run(self) -> Run:
        system, variables = self._system, self._variables
        counts, status = self._start()
        no_flows = counts.new_zeros(*self._batch, len(system.flows), system.size)
        states, flows = [counts], [no_flows]
        steps_taken = [1]
        reached = torch.zeros_like(status)
        for interval, end in enumerate(system.stops[1:]):
            # Flows start from 0 in each interval: a difference of running totals would lose a late, small flow.
            before = torch.cat([counts, no_flows], -2)
            if system.stepwise:
                after, steps = self._step(interval, counts), 1
            else:
                after, steps = self._integrate(interval, before, status == 0, steps_taken[-1])
            status = self._updated(status, after)
            if end in self._event_places:
                after = torch.cat([self._after_events(after, end), after[..., variables:, :]], -2)
                status = self._updated(status, after)
            reached = reached + (status == 0)
            last_good = torch.where(status[..., None, None] == 0, after, before)
            counts, flowed = last_good.split([variables, len(system.flows)], -2)
            states.append(counts)
            flows.append(flowed)
            steps_taken.append(steps)
        return Run(
            states=torch.stack(states, -3),
            flows=torch.stack(flows, -3)[..., 1:, :, :],
            status=status,
            reached=reached,
            steps=np.array(steps_taken[1:], dtype=np.intp),
            inputs=self._inputs,
            shortfalls=self._shortfalls,
        )

    def _start(self) -> tuple[Tensor, Tensor]:
        """The counts after any events at t = 0, and their status."""
        system = self._system
        initial = self._tensors.evaluate(system.initial, self._inputs)
        counts = torch.stack([count.expand(*self._batch, system.size) for count in initial], -2)
        if system.step.start:
            counts = self._start_at(0.0)(self._tensors.array(0.0), counts)
        failed = _status_of(system, counts) != 0
        if 0.0 in self._event_places:
            counts = self._after_events(counts, 0.0)
            failed = failed | (_status_of(system, counts) != 0)
        status = torch.where(failed, int(Status.IMPOSSIBLE_START), int(Status.SOLVED))
        return torch.where(failed[..., None, None], 0, counts), status

    def _step(self, interval: int, counts: Tensor) -> Tensor:
        start = self._system.stops[interval]
        t, rows = self._tensors.array(start), [counts]
        if self._noise is not None:
            rows.append(self._noise[..., interval, :, :].expand(*self._batch, -1, -1))
        after = self._advance_at(start)(t, torch.cat(rows, -2))
        if self._system.step.settle:
            after = torch.cat([self._settle_at(start)(t, after), after[..., self._variables :, :]], -2)
        return after

    def _integrate(self, interval: int, before: Tensor, alive: Tensor, last_steps: int) -> tuple[Tensor, int]:
        """With the number of steps that it took."""
        system, steps = self._system, self._steps
        start, end = system.stops[interval : interval + 2]
        crossing = _Crossing(self._advance_at(0.5 * (start + end)), before, start, end, system.longest_step < math.inf)
        if not isinstance(steps, Tolerance):
            return crossing.in_steps(int(steps[interval])), int(steps[interval])
        floors = self._tensors.array(steps.floor * system.scales[:, None])
        fewest = max(last_steps // 2, math.ceil((end - start) / system.longest_step - 1e-9), 1)
        return crossing.within(steps, floors, alive, fewest)

    def _after_events(self, counts: Tensor, t: float) -> Tensor:
        system, place = self._system, self._event_places[t]
        for jump, jump_at in zip(system.step.jumps, self._jumps_at, strict=True):
            counts, factors, short = jump_at(t)(self._tensors.array(t), counts).split([self._variables, 1, 1], -2)
            self._shortfalls.add_(short.detach().sum((-2, -1)))
            if jump.transfer:
                rows = range(*system.first_rows(jump.transfer)[place : place + 2])
                counts, short = transferred(system, jump.transfer, rows, counts, factors[..., 0, :], self._sites)
                self._shortfalls.add_(short)
        return counts

    def _updated(self, status: Tensor, rows: Tensor) -> Tensor:
        """A draw keeps the status of its first failure."""
        return torch.where(status == 0, _status_of(self._system, rows[..., : self._variables, :]), status)


def _of_state(
    system: System, roots: Sequence[Expr], inputs: Mapping[Expr, Tensor], tensors: Tensors, sites: Sites
) -> Callable[[float], Slope]:
    """Expressions as a function from the held time, to one from the time and the state."""
    invariants = invariants_of(roots)
    fixed = dict(zip(invariants, tensors.evaluate(invariants, inputs), strict=True))
    states = [*(state(index) for index in range(len(system.initial))), *system.step.noise]
    program = Program(roots, [*fixed, *states, TIME, HELD_TIME], tensors, sites)

    def slope_at(held: float) -> Slope:
        given = fixed | {HELD_TIME: tensors.array(held)}

        def slope(t: Tensor, y: Tensor) -> Tensor:
            rows = y.unbind(-2)
            values = program(given | dict(zip(states, rows, strict=False)) | {TIME: t})
            return torch.stack(torch.broadcast_tensors(*values, rows[0])[:-1], -2).to(y)

        return slope

    return slope_at


def _status_of(system: System, counts: Tensor) -> Tensor:
    counts = counts.detach()
    people = counts[..., : len(system.model.compartments), :].flatten(-2)
    negative = torch.where((people < -NEGLIGIBLE * system.people).any(-1), int(Status.NEGATIVE), int(Status.SOLVED))
    return torch.where(counts.flatten(-2).isfinite().all(-1), negative, int(Status.UNSOLVED))


@dataclass(frozen=True)
class _Crossing:
    """The way across one interval between stops."""

    slope: Slope
    before: Tensor
    start: float
    end: float
    forced: bool  # whether the rates change with time

    def in_steps(self, steps: int) -> Tensor:
        grid = torch.linspace(self.start, self.end, steps + 1, dtype=torch.float64, device=self.before.device)
        options = {"grid_constructor": lambda *_: grid}
        return odeint(self.slope, self.before, grid[[0, -1]], method="rk4", options=options)[-1]

    def within(self, tolerance: Tolerance, floors: Tensor, alive: Tensor, steps: int) -> tuple[Tensor, int]:
        """Doubles the steps until that changes no living draw. Draws that never settle come back as NaN."""
        with torch.no_grad():
            alive = alive & self.slope(self.before.new_tensor(self.start), self.before).isfinite().flatten(-2).all(-1)
            coarse = self.in_steps(steps)
        while True:
            finer = 2 * steps + 1 if self.forced else 2 * steps  # grids with no time in common cannot both miss a cycle
            fine = self.in_steps(finer)
            coarse_state, fine_state = (rows.detach()[..., : len(floors), :] for rows in (coarse, fine))
            allowed = tolerance.relative * (torch.minimum(coarse_state.abs(), fine_state.abs()) + floors)
            error = (coarse_state - fine_state).abs()
            settled = (error <= allowed * steps).flatten(-2).all(-1)  # the tolerance is for each step
            if (settled | ~alive).all() or steps >= tolerance.most_steps_a_day * max(self.end - self.start, 1):
                return torch.where(settled[..., None, None], fine, torch.nan), steps
            coarse, steps = fine, finer


def measure(system: System, measurement: Measurement, run: Run) -> list[Tensor]:
    """A stream's mean and arguments, each (..., report, unit)."""
    tensors = Tensors(run.states.device)
    given = {leaf: value.unsqueeze(-2) for leaf, value in run.inputs.items()}
    stream, shares = measurement.stream, tensors.tiling(measurement.shares, run.inputs)
    given |= {TIME: tensors.array(stream.times[:, None]), HELD_TIME: tensors.array(stream.held[:, None])}
    if measurement.scale:
        given[SCALE] = tensors.tiling(measurement.scale, run.inputs)
    given[LENGTH] = tensors.array((stream.ends - stream.begins)[:, None])
    for leaf in nodes_of("state", *measurement.outputs):
        given[leaf] = (run.states[..., leaf.payload, :][..., measurement.at, :] * shares.unsqueeze(-3)).sum(-2)
    reports, lags, intervals = _intervals_read(measurement)
    zeros = run.states.new_zeros(*run.status.shape, len(stream.times), system.size)
    for index, leaf in enumerate(system.flows):
        flows = run.flows[..., intervals, index, :] * shares[..., lags, :]
        given[leaf] = zeros.index_add(-2, tensors.indices(reports), flows)
    values = [value.expand_as(zeros) for value in tensors.evaluate(measurement.outputs, given)]
    firsts = range(0, len(values), measurement.categories)
    return [torch.cat(values[first : first + measurement.categories], -1)[..., measurement.strata] for first in firsts]


def _intervals_read(measurement: Measurement) -> tuple[Integers, Integers, Integers]:
    """The report, the lag and the interval of every flow that a report adds up."""
    lengths = (measurement.last - measurement.first).ravel()
    reports, lags = np.divmod(np.repeat(np.arange(len(lengths)), lengths), measurement.shares.rows)
    intervals = np.arange(len(reports)) + np.repeat(measurement.last.ravel() - np.cumsum(lengths), lengths)
    return reports, lags, intervals
