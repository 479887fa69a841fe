"""`rolling`: of values that each cover the last so many days, those that do not overlap."""

import numpy as np

from patchsim_bayes.errors import counted
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.inputs.tables.timestamps import Stamps, period_columns, usual_gap
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats, Integers


def check_rolling(stamps: Stamps) -> None:
    table = stamps.table
    if (setting := table.options.get("rolling")) is None:
        return
    window = window_of(table, stamps.dated)
    conflicts = {
        "cumulative": table.flag("cumulative"),
        "line_list": table.flag("line_list"),
        "aggregate": "aggregate" in table.options,
        "absent: carried": table.choice("absent") == "carried",
        "period": "period" in table.options and table.options["period"].number(0) != window,
        "start` and `end": bool(period_columns(table)),
    }
    for key, is_given in conflicts.items():
        if is_given:
            cause = f"`{key}` gives the values other periods than {counted(window, 'day')}."
            setting.fail(cause, "Keep one of the two.")
    if stamps.span in ("month", "year"):
        setting.fail(f"the rows are calendar {stamps.span}s, which differ in length.", "Date each row by a day.")


def window_of(table: Table, dated: bool) -> float:
    """In days."""
    setting = table.options["rolling"]
    return float(setting.whole(1, MAX_DAYS)) if dated else setting.number(1e-6, MAX_DAYS)


def rows_apart(unit: Integers, stamps: Floats, window: float) -> Mask:
    """For rows in order of unit and time, those a whole number of windows before the last.

    Windows that are not a whole number of rows leave gaps. A unit that never reports on those days has its own.
    """
    gaps = np.round(np.diff(stamps)[np.diff(unit) == 0], 9)
    if not len(gaps) or gaps.min() >= window:
        return np.ones(len(stamps), dtype=bool)
    spacing = usual_gap(gaps)
    is_whole = is_multiple(np.array(window), gaps.min())
    step = window if is_whole else spacing * np.ceil(window / spacing - 1e-9)
    is_used = is_multiple(stamps.max() - stamps, step)
    has_none = np.bincount(unit, is_used)[unit] == 0
    if has_none.any():
        last_of_unit = stamps[np.searchsorted(unit, unit, side="right") - 1]
        is_used |= has_none & is_multiple(last_of_unit - stamps, step)
    return is_used


def is_multiple(days: Floats, step: float) -> Mask:
    return np.abs(days / step - np.round(days / step)) < 1e-6
