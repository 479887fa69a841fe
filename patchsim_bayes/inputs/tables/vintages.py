"""Data vintages and revisions, and which rows `since` and `until` leave to be fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.keys.tables import CALENDAR_KEYS
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import outdated
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import Stamps, read_stamps
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import month_starts


def vintage_column(table: Table) -> str | None:
    return table.find("vintage") or table.named("as_of")


def vintages_of(stamps: Stamps) -> Floats | None:
    """When each row became known, on the scale of its stamp."""
    table = stamps.table
    if (column := vintage_column(table)) is None or column == stamps.column:
        return None
    if not stamps.dated:
        return numbers_in(table, column, negative=True)
    bare = replace(table, options={key: each for key, each in table.options.items() if key in CALENDAR_KEYS})
    own = read_stamps(bare.with_role("date", column), every_row=True)
    return own.distinct[own.codes]


def known_at_origin(stamps: Stamps, as_of: AsOf) -> Stamps:
    if as_of.origin == np.inf:
        return stamps
    table, origin = stamps.table, as_of.origin
    if stamps.dated != as_of.dated:
        table.setting.fail("one stream has dates and another has times.", "For a backtest, give all of them the same.")
    vintages, late = vintages_of(stamps), stamps.distinct[stamps.codes] > origin
    stamps = stamps.without(late if vintages is None else late | (vintages > origin), "they are after the origin")
    if table.choice("dated") == "start" and len(stamps.table) and not table.flag("line_list"):
        unfinished = _period_ends(stamps) > origin + stamps.dated
        stamps = stamps.without(unfinished[stamps.codes], "their period ends after the origin")
    if not len(stamps.table):
        table.setting.fail(f"no row of {table.source} was known by the origin.", "Choose a later origin.")
    as_of.saw(table.setting, stamps.table.cells)
    return stamps


def _period_ends(stamps: Stamps) -> Floats:
    """For periods that are dated by their start."""
    starts, options = stamps.distinct, stamps.table.options
    if length := options.get("period") or options.get("rolling"):
        return starts + length.number(above=0)
    if stamps.period in ("week", "month", "year"):
        return stamps.last_days + 1
    if stamps.dated and (starts == month_starts(starts)).all():
        return month_starts(starts, 1)
    return starts + np.diff(starts).min(initial=MAX_DAYS)


def superseded(table: Table, cell: Integers, vintages: Floats, taken: list[str]) -> np.ndarray:
    """The rows for which a later vintage has the same `cell`, which stands for their place and period.

    Where rows are to be added up, each part is revised on its own. The columns that are not `taken` tell the parts
    apart: those that differ within one vintage, labels before numbers. If none does, the parts come one at a time.
    """
    rows = pd.DataFrame({"cell": cell, "vintage": vintages})
    if table.choice("repeated"):
        labels = table.word_columns(taken)
        others = [each for each in table.cells.columns.drop_duplicates(keep=False) if each not in taken]
        for column in sorted(others, key=lambda each: (each not in labels, table.cells[each].nunique())):
            finer = rows.assign(**{f" {column}": table.factorized(column)[0]})
            rows = finer if finer.duplicated().sum() < rows.duplicated().sum() else rows
        if rows.shape[1] == 2:
            rows = rows.assign(**{f" {each}": table.factorized(each)[0] for each in labels})
        table.note(f"a later vintage replaces a row with the same {' and'.join(['place, date', *rows.columns[2:]])}.")
    return outdated(table, rows)


def fitted_range(stamps: Stamps) -> tuple[float, float]:
    """`since` and `until`, each of which is infinite if it is not given."""
    table, keep, limits = stamps.table, np.ones(len(stamps.distinct), dtype=bool), [-np.inf, np.inf]
    for index, (key, sign) in enumerate((("since", 1), ("until", -1))):
        if setting := table.options.get(key):
            limits[index] = day_of(setting, stamps.calendar) if stamps.dated else setting.number()
            keep &= sign * (stamps.distinct - limits[index]) >= 0
            if not keep.any():
                setting.fail(f"{quoted(setting.text())} leaves no rows of {table.source}.", "Widen since and until.")
    return limits[0], limits[1]
