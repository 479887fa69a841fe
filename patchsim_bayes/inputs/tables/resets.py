"""`resets`: running totals that start again from 0 whenever a column changes, as those for the year so far do."""

from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.inputs.tables.timestamps import Stamps
from patchsim_bayes.model.expressions.graph import Integers
from patchsim_bayes.model.spec.frequency import as_dates

_FROM_DATES = {"year": "datetime64[Y]", "month": "datetime64[M]"}


def with_reset_column(stamps: Stamps) -> Stamps:
    """If the table has no such column, `year` and `month` are those of its dates. A week's is that of its middle."""
    table = stamps.table
    if (setting := table.options.get("resets")) is None:
        return stamps
    if not table.flag("cumulative"):
        setting.fail("only a running total can reset.", "Add `cumulative: true`, or remove `resets`.")
    name = setting.text("a column's name")
    if table.named(name) or not stamps.dated or name.lower() not in _FROM_DATES:
        table.chosen(setting)
        return stamps
    middles = (stamps.first_days + stamps.last_days) // 2
    labels = pd.Categorical(as_dates(middles).astype(_FROM_DATES[name.lower()]).astype(str))
    return replace(stamps, table=table.with_cells(table.cells.assign(**{name: labels[stamps.codes]})))


def first_after_resets(table: Table, unit: Integers) -> Mask:
    """For rows in order of unit and time, those whose total has started again. An empty cell is no change."""
    is_reset = np.zeros(len(table), dtype=bool)
    if "resets" in table.options:
        labels, cells = table.distinct(table.column("resets"))
        rows = np.flatnonzero(np.array([cell != "" for cell in cells])[labels])
        is_reset[rows[1:]] = (np.diff(labels[rows]) != 0) & (np.diff(unit[rows]) == 0)
    return is_reset
