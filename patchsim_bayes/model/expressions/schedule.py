"""Data that change at known times: covariates, event counts and the weights of changing networks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.expressions.graph import HELD_TIME, Expr, Floats, Integers, Varies, node

ROUNDING = 1e-9  # a time this little before a change counts as after it
_INSTANT = 1e-8


@dataclass(frozen=True, eq=False)
class Schedule:
    """From `times[k]` on, the value is `values[rows[k]]`. The first row also holds before the first time."""

    times: Floats
    rows: Integers
    values: Floats  # (row, stratum or edge or 1)

    @classmethod
    def holding(cls, times: Floats, values: Floats) -> Schedule:
        distinct, rows = np.unique(values, axis=0, return_inverse=True)
        changes = np.append(True, np.diff(rows.ravel()) != 0)
        return cls(np.asarray(times, dtype=float)[changes], rows.ravel()[changes], distinct)

    @classmethod
    def pulses(cls, times: Floats, values: Floats) -> Schedule:
        """Each value at the instant of its time, and 0 between."""
        edges = np.append(-1.0, np.column_stack([times, times + _INSTANT]))
        rows = np.zeros(len(edges), dtype=np.intp)
        rows[1::2] = np.arange(1, len(times) + 1)
        return cls(edges, rows, np.vstack([np.zeros(values.shape[1]), values]))

    def row_at(self, held: Floats) -> Integers:
        """`held` is one time, or has a last axis of length 1."""
        levels = np.searchsorted(self.times, np.atleast_1d(held)[..., 0] + ROUNDING, side="right") - 1
        return self.rows[np.maximum(levels, 0)]


def scheduled(schedule: Schedule, varies: Varies = Varies.NEVER) -> Expr:
    return node("schedule", (HELD_TIME,), schedule, varies)
