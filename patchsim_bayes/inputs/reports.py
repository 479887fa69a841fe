"""One stream's table: which value was reported for which patch and date."""

import re
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.calendars import day_of, days_of, is_week
from patchsim_bayes.inputs.patches import Patches
from patchsim_bayes.inputs.setting import Setting
from patchsim_bayes.inputs.sources import Sources
from patchsim_bayes.inputs.table import Table
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expression import Floats, Integers, Varies

_KEYS = ("date", "time", "patch", "group", "value", "mean", "likelihood", "since", "until", "period", "dated")
_LATER = ("cumulative", "delay", "weekday", "completeness", "calendar", "year", "week")


@dataclass(frozen=True)
class Reports:
    """The rows that have a value, in order of unit and time."""

    name: str
    table: Table
    column: str  # of the values
    stamp_column: str
    dated: bool
    per: Varies
    unit: Integers
    stamps: Floats  # day numbers if dated, else times
    values: Floats
    listed_stamps: Floats  # distinct and in order, with those of rows whose value is missing
    file_stamps: Floats  # likewise, before `since` and `until`
    weekly: bool  # whether the dates were week labels


def read_reports(setting: Setting, patches: Patches, sources: Sources, notices: Notices) -> list[Reports]:
    """A bare table, or the keys of one stream with no name above them, is the stream `cases`."""
    entries = setting.value if isinstance(setting.value, dict) else {}
    nameless = not isinstance(setting.value, dict) or any(key.lower() == "file" for key in entries)
    streams = {"cases": setting} if nameless else entries
    return [_reports(text, sources.table(each, _KEYS, _LATER), patches, notices) for text, each in streams.items()]


def _reports(text: str, table: Table, patches: Patches, notices: Notices) -> Reports:
    timed = table.find("time") or table.named("day")
    dated = "time" not in table.options and (bool(table.find("date")) or not timed)
    when = table.column("date") if dated or not timed else timed
    stamps = days_of(table, when).astype(float) if dated else np.round(table.numbers(when, negative=True), 9)
    keep, file_stamps = _within(table, stamps, dated), np.unique(stamps)
    table, stamps = table.rows(keep), stamps[keep]
    per, unit, keys = patches.locate(table)
    trials = (
        re.findall(r"^Binomial *\((.*)\)", table.options["likelihood"].text()) if "likelihood" in table.options else []
    )
    column = table.value_column(text, [when, *keys, *map(str.strip, trials)])
    table.refuse_repeats(
        {when: stamps, **keys}, "Keep one row, or select rows with `where`, or name the `patch` column."
    )
    values = table.numbers(column, missing=True, negative=True)
    if not _may_be_negative(table) and (negative := values < 0).any():
        notices.warn(
            f"{table.place(int(np.argmax(negative)))}: {negative.sum()} negative count(s), from this line on, "
            "are taken for corrections and treated as missing."
        )
        values[negative] = np.nan
    if np.isnan(values).all():
        raise InputError(
            table.source, f"the column {quoted(column)} has no values.", "Name the right one with `value`."
        )
    for axis, labels in patches.strata.axes(Varies.STRATUM & ~per).items():
        if len(labels) > 1:
            notices.note(f"{table.source} has no {axis} column, so its values are totals over every {axis}.")
    rows = np.lexsort((stamps, unit))
    rows = rows[~np.isnan(values[rows])]
    weekly = dated and all(map(is_week, table.cells[when].unique()))
    return Reports(
        text,
        table.rows(rows),
        column,
        when,
        dated,
        per,
        unit[rows],
        stamps[rows],
        values[rows],
        np.unique(stamps),
        file_stamps,
        weekly,
    )


def _may_be_negative(table: Table) -> bool:
    """Only a Normal stream can hold something other than counts and amounts."""
    return "likelihood" in table.options and table.options["likelihood"].text().startswith("Normal")


def _within(table: Table, stamps: Floats, dated: bool) -> np.ndarray:
    keep = np.ones(len(stamps), dtype=bool)
    for key, sign in (("since", 1), ("until", -1)):
        if setting := table.options.get(key):
            keep &= sign * (stamps - (day_of(setting) if dated else setting.number())) >= 0
            if not keep.any():
                setting.fail(f"{quoted(setting.text())} leaves no rows of {table.source}.", "Widen since and until.")
    return keep
