"""The differentiable metapopulation model, batched over draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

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
    tensors, count = Tensors.like(inputs.values()), len(system.initial)
    batch = torch.broadcast_shapes(
        batch, () if noise is None else noise.shape[:-3], *(value.shape[:-1] for value in inputs.values())
    )
    inputs = {leaf: value.expand(*batch, value.shape[-1] if value.dim() else 1) for leaf, value in inputs.items()}
    sites, step = Sites(tensors, (*batch, system.size)), system.step
    parts = (system.advance, step.start, step.settle, *(each.outputs for each in step.jumps))
    advance_at, start_at, settle_at, *jumps_at = (_of_state(system, roots, inputs, tensors, sites) for roots in parts)
    jumps, shortfalls = (
        {t: place for place, t in enumerate(system.stops[system.event_stops])},
        tensors.array(np.zeros(batch)),
    )

    def jumped(counts: Tensor, t: float) -> Tensor:
        for jump, jump_at in zip(step.jumps, jumps_at, strict=True) if t in jumps else ():
            counts, factors, short = jump_at(t)(tensors.array(t), counts).split([count, 1, 1], -2)
            shortfalls.add_(short.detach().sum((-2, -1)))
            if jump.transfer:
                rows = range(*system.first_rows(jump.transfer)[jumps[t] : jumps[t] + 2])
                counts, short = transferred(system, jump.transfer, rows, counts, factors[..., 0, :], sites)
                shortfalls.add_(short)
        return counts

    counts = torch.stack([each.expand(*batch, system.size) for each in tensors.evaluate(system.initial, inputs)], -2)
    counts = start_at(0.0)(tensors.array(0.0), counts) if step.start else counts
    no_flows = counts.new_zeros(*batch, len(system.flows), system.size)
    status = (_status_of(system, counts) + _status_of(system, counts := jumped(counts, 0.0))).clamp(
        max=Status.IMPOSSIBLE_START
    )
    counts = torch.where(status[..., None, None] == 0, counts, 0)
    states, flows, taken, reached = [counts], [no_flows], [1], torch.zeros_like(status)
    for interval, (start, end) in enumerate(zip(system.stops[:-1], system.stops[1:], strict=True)):
        # Flows start from 0 in each interval: a difference of running totals would lose a late, small flow.
        before = torch.cat([counts, no_flows], -2)
        crossing = _Crossing(advance_at(0.5 * (start + end)), before, start, end, system.longest_step < math.inf)
        if system.stepwise:
            t = tensors.array(start)
            rows = [counts] if noise is None else [counts, noise[..., interval, :, :].expand(*batch, -1, -1)]
            after, needed = advance_at(start)(t, torch.cat(rows, -2)), 1
            if step.settle:
                after = torch.cat([settle_at(start)(t, after), after[..., count:, :]], -2)
        elif isinstance(steps, Tolerance):
            floors = tensors.array(steps.floor * system.scales[:, None])
            fewest = max(taken[-1] // 2, math.ceil((end - start) / system.longest_step - 1e-9), 1)
            after, needed = crossing.within(steps, floors, status == 0, fewest)
        else:
            after, needed = crossing.in_steps(int(steps[interval])), int(steps[interval])
        status = torch.where(status == 0, _status_of(system, after[..., :count, :]), status)
        if end in jumps:
            after = torch.cat([jumped(after, end), after[..., count:, :]], -2)
            status = torch.where(status == 0, _status_of(system, after[..., :count, :]), status)
        reached = reached + (status == 0)
        counts, flowed = torch.where(status[..., None, None] == 0, after, before).split([count, len(system.flows)], -2)
        states.append(counts)
        flows.append(flowed)
        taken.append(needed)
    for value in inputs.values():
        if value.requires_grad:  # a failed draw's NaN must not reach a value that it shares with other draws
            value.register_hook(lambda bar: bar if bar is None else torch.where(status[..., None] == 0, bar, 0))
    by_interval = torch.stack(flows, -3)[..., 1:, :, :]
    return Run(
        torch.stack(states, -3), by_interval, status, reached, np.array(taken[1:], dtype=np.intp), inputs, shortfalls
    )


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
            one, other = coarse.detach()[..., : len(floors), :], fine.detach()[..., : len(floors), :]
            allowed = tolerance.relative * (torch.minimum(one.abs(), other.abs()) + floors)
            settled = ((one - other).abs() <= allowed * steps).flatten(-2).all(-1)  # the tolerance is for each step
            if (settled | ~alive).all() or steps >= tolerance.most_steps_a_day * max(self.end - self.start, 1):
                return torch.where(settled[..., None, None], fine, torch.nan), steps
            coarse, steps = fine, finer


def measure(system: System, measurement: Measurement, run: Run) -> list[Tensor]:
    """A stream's mean and arguments, each (..., report, unit)."""
    tensors = Tensors(run.states.device)
    given = {leaf: value.unsqueeze(-2) for leaf, value in run.inputs.items()}
    stream, shares = measurement.stream, tensors.tiling(measurement.shares, run.inputs)
    given |= {TIME: tensors.array(stream.times[:, None]), HELD_TIME: tensors.array(stream.held[:, None])}
    given |= {SCALE: tensors.tiling(measurement.scale, run.inputs)} if measurement.scale else {}
    given[LENGTH] = tensors.array((stream.ends - stream.begins)[:, None])
    for leaf in nodes_of("state", *measurement.outputs):
        given[leaf] = (run.states[..., leaf.payload, :][..., measurement.at, :] * shares.unsqueeze(-3)).sum(-2)
    lengths = (measurement.last - measurement.first).ravel()
    reports, lags = np.divmod(np.repeat(np.arange(len(lengths)), lengths), measurement.shares.rows)
    intervals = np.arange(len(reports)) + np.repeat(measurement.last.ravel() - np.cumsum(lengths), lengths)
    zeros = run.states.new_zeros(*run.status.shape, len(stream.times), system.size)
    for index, leaf in enumerate(system.flows):
        flows = run.flows[..., intervals, index, :] * shares[..., lags, :]
        given[leaf] = zeros.index_add(-2, tensors.indices(reports), flows)
    found = iter(tensors.evaluate(measurement.outputs, given))
    return [
        torch.cat([next(found).expand_as(zeros) for _ in own], -1)[..., measurement.strata]
        for own in measurement.by_output
    ]
