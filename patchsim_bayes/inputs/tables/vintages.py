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
    column = vintage_column(table)
    if column is None or column == stamps.column:
        return None
    if not stamps.dated:
        return numbers_in(table, column, negative=True)
    bare = replace(table, options={key: option for key, option in table.options.items() if key in CALENDAR_KEYS})
    vintages = read_stamps(bare.with_role("date", column), every_row=True)
    return vintages.distinct[vintages.codes]


def known_at_origin(stamps: Stamps, as_of: AsOf) -> Stamps:
    if as_of.origin == np.inf:
        return stamps
    table, origin = stamps.table, as_of.origin
    if stamps.dated != as_of.dated:
        table.setting.fail("one stream has dates and another has times.", "For a backtest, give all of them the same.")
    is_late = stamps.distinct[stamps.codes] > origin
    vintages = vintages_of(stamps)
    if vintages is not None:
        is_late |= vintages > origin
    stamps = stamps.without(is_late, "they are after the origin")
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
        others = [header for header in table.cells.columns.drop_duplicates(keep=False) if header not in taken]
        for column in sorted(others, key=lambda header: (header not in labels, table.cells[header].nunique())):
            finer = rows.assign(**{f" {column}": table.factorized(column)[0]})
            if finer.duplicated().sum() < rows.duplicated().sum():
                rows = finer
        if rows.shape[1] == 2:
            rows = rows.assign(**{f" {header}": table.factorized(header)[0] for header in labels})
        table.note(f"a later vintage replaces a row with the same {' and'.join(['place, date', *rows.columns[2:]])}.")
    return outdated(table, rows)


def fitted_range(stamps: Stamps) -> tuple[float, float]:
    """`since` and `until`, each of which is infinite if it is not given."""
    limits = {"since": -np.inf, "until": np.inf}
    for key in limits:
        if setting := stamps.table.options.get(key):
            limits[key] = day_of(setting, stamps.calendar) if stamps.dated else setting.number()
            is_inside = (stamps.distinct >= limits["since"]) & (stamps.distinct <= limits["until"])
            if not is_inside.any():
                cause = f"{quoted(setting.text())} leaves no rows of {stamps.table.source}."
                setting.fail(cause, "Widen since and until.")
    return limits["since"], limits["until"]
