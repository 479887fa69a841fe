"""The marks: the times at which a solver must stop, because something is read or jumps there."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.derivatives import pull_back
from patchsim_bayes.model.evaluation import evaluate, value_of
from patchsim_bayes.model.expression import HELD_TIME, ONE, Expr, Floats, Integers, Varies, nodes_of

_DECIMALS = 9  # times closer than this are one mark
_SCANS_A_DAY = 16


def marks_for(times: Iterable[ArrayLike], dynamics: Iterable[Expr]) -> Floats:
    wanted = np.concatenate([[0.0], *(np.ravel(each) for each in times)])
    switches = [each.args[0] for each in nodes_of("at_least", *dynamics)]
    timed = [x for x in switches if nodes_of("held_time", x) and not x.varies & (Varies.STATE | Varies.INPUT)]
    jumps = np.concatenate([[], *(_crossings(x, wanted.max()) for x in timed)])
    return np.unique(np.round(np.concatenate([wanted, jumps[(jumps > 0) & (jumps < wanted.max())]]), _DECIMALS))


def index_of(marks: Floats, times: ArrayLike) -> Integers:
    return np.searchsorted(marks, np.round(np.asarray(times, dtype=float), _DECIMALS))


def _crossings(x: Expr, end: float) -> Floats:
    """The times at which x changes sign, in any stratum."""
    if not nodes_of("where", x) and not nodes_of("couple", x):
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
        unchanged = (value_of(x, {HELD_TIME: middle[:, None]}) >= 0)[np.arange(len(low)), stratum] == on[
            before, stratum
        ]
        low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
    return high
