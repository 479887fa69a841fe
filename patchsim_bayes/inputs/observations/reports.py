"""One stream's values: which was reported for which place and period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import Frequency, is_one_period
from patchsim_bayes.model.spec.strata import Level


@dataclass(frozen=True)
class Revisions:
    """By how much a stream's latest values are expected to rise."""

    rises: Floats  # (period, unit), the latest first: the mean log of the final value over the reported one
    sds: Floats  # (period, unit): of that log
    vintages: int  # the number that they come from


@dataclass(frozen=True)
class Resets:
    """Where running totals start again from 0, in order of unit and time."""

    unit: Integers
    stamps: Floats  # of the first row after each
    baselines: Floats  # the stamp at which the total was 0, or NaN if skipped rows leave that open


@dataclass(frozen=True)
class Reports:
    """Rows in order of unit and time. Once they have been read, each has a value."""

    name: str
    table: Table  # a value that has no row of its own, or several, has one near it
    column: str  # of the values
    stamp_column: str
    span: str  # what a stamp names: a day, a week, a month or a year; empty for times
    level: Level
    unit: Integers
    stamps: Floats  # day numbers if dated, else times
    values: Floats
    highest: Floats  # above the value where only an interval is known
    listed_stamps: Floats  # distinct and in order, with those of rows whose value is missing
    file_stamps: Floats  # likewise, before `since` and `until`
    vintages: Floats  # distinct and in order; empty if the table has none
    trials: Floats | None = None  # if a column gives them
    # If periods differ in length, the stamp that the report before each row has, or would have.
    baselines: Floats | None = None
    own_periods: bool = False  # whether the rows give those themselves, so that each ends with its stamp
    revisions: Revisions | None = None  # if `completeness` is to be estimated from them
    resets: Resets | None = None  # until the totals are differenced
    frequency: Frequency | None = None  # if it is not to be inferred from the rows. Its months count from day number 0
    unscaled_populations: Floats | None = None  # (unit,): if the patch file's could be in thousands
    notes: tuple[str, ...] = ()  # on how the table was read

    @property
    def dated(self) -> bool:
        return bool(self.span)

    @property
    def usual_length(self) -> float:
        """Of the periods that `baselines` gives. If the rows give their own, it is that of the latest."""
        assert self.baselines is not None
        lengths = np.round(self.stamps - self.baselines, 9)
        if self.own_periods:
            lengths = lengths[self.stamps >= np.unique(self.stamps)[-3:][0]]
            return float(np.sort(lengths)[len(lengths) // 2])
        distinct, counts = np.unique(lengths, return_counts=True)
        return float(distinct[np.argmax(counts)])

    @property
    def single_periods(self) -> Reports:
        """The values that are exact, and cover one usual period."""
        is_usual = self.baselines is None or is_one_period(self.stamps - self.baselines, self.usual_length)
        return self.rows((self.values == self.highest) & is_usual)

    def rows(self, keep: np.ndarray) -> Reports:
        columns = {key: getattr(self, key) for key in ("unit", "stamps", "values", "highest", "trials", "baselines")}
        kept: dict[str, Any] = {key: column[keep] for key, column in columns.items() if column is not None}
        return replace(self, table=self.table.rows(keep), **kept)

    def without(self, dropped: np.ndarray, reason: str) -> Reports:
        self.table.tell_left_out(dropped, reason)
        return self.rows(~dropped) if dropped.any() else self

    def within(self, first: float, last: float) -> Reports:
        listed = self.listed_stamps[(self.listed_stamps >= first) & (self.listed_stamps <= last)]
        if len(listed) == len(self.listed_stamps):
            return self
        return replace(self.rows((self.stamps >= first) & (self.stamps <= last)), listed_stamps=listed)

    def with_missing(self, rows: np.ndarray) -> Reports:
        values, highest = (np.where(rows, np.nan, bound) for bound in (self.values, self.highest))
        return replace(self, values=values, highest=highest)

    def when(self, row: int) -> str:
        """As the file has it."""
        return str(self.table.cells[self.stamp_column].iloc[row])
