"""The stops: the times at which a solver must end a step, because something is read or jumps there."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.evaluation import evaluate, value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, ONE, Expr, Floats, Integers, Varies
from patchsim_bayes.model.expressions.traversal import nodes_of

_DECIMALS = 9  # times closer than this are one stop
_SCANS_A_DAY = 16


def stops_for(times: Iterable[ArrayLike], dynamics: Iterable[Expr]) -> Floats:
    """For an ODE: the times asked for, and those at which a rate jumps."""
    wanted = np.concatenate([[0.0], *map(np.ravel, times)])
    dynamics = list(dynamics)
    end = wanted.max()
    lookups = nodes_of("schedule", *dynamics) + nodes_of("walk", *dynamics)
    changes = [lookup.payload.times for lookup in lookups]
    if any(floor.args[0] is HELD_TIME for floor in nodes_of("floor", *dynamics)):
        changes.append(np.arange(end))
    for switch in nodes_of("at_least", *dynamics):
        x = switch.args[0]
        if nodes_of("held_time", x) and not nodes_of("floor", x) and not x.varies & (Varies.STATE | Varies.INPUT):
            changes.append(_crossings(x, end))
    jumps = np.concatenate([[], *changes])
    return np.unique(np.round(np.concatenate([wanted, jumps[(jumps > 0) & (jumps < end)]]), _DECIMALS))


def off_grid(times: ArrayLike, step: float) -> np.ndarray:
    """Which times fall inside a step."""
    steps = np.asarray(times, dtype=float) / step
    return np.abs(steps - np.round(steps)) > 1e-6


def stops_of_steps(times: Iterable[ArrayLike], step: float) -> Floats:
    """For a stepwise solver: every step, up to the last of the times."""
    end = max((np.max(wanted_times, initial=0) for wanted_times in times), default=0)
    return np.round(np.arange(round(end / step) + 1) * step, _DECIMALS)


def index_of(stops: Floats, times: ArrayLike) -> Integers:
    return np.searchsorted(stops, np.asarray(times, dtype=float) - 0.6 * 10.0**-_DECIMALS)


def _crossings(x: Expr, end: float) -> Floats:
    """The times at which x changes sign, in any stratum."""
    if not any(nodes_of(op, x) for op in ("where", "couple", "schedule")):
        (slope,) = pull_back([(x, ONE)], [HELD_TIME])
        if not slope.varies & Varies.TIME:
            return np.ravel(evaluate([-x / slope], {HELD_TIME: np.zeros(1)})[0])
    scans = np.linspace(0, end, int(end * _SCANS_A_DAY) + 2)
    return np.concatenate([_bisected(x, scans[first : first + 257]) for first in range(0, len(scans) - 1, 256)])


def _bisected(x: Expr, scans: Floats) -> Floats:
    on = value_of(x, {HELD_TIME: scans[:, None]}) >= 0
    before, stratum = np.nonzero(on[1:] != on[:-1])
    low, high = scans[before], scans[before + 1]
    for _ in range(45 if len(before) else 0):
        middle = 0.5 * (low + high)
        is_on = (value_of(x, {HELD_TIME: middle[:, None]}) >= 0)[np.arange(len(low)), stratum]
        unchanged = is_on == on[before, stratum]
        low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
    return high
