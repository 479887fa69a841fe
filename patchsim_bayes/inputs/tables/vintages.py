"""Data vintages and revisions, and which rows `since`, `until` and `last` leave to be fitted."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.formats.calendars import CALENDAR_KEYS, day_of
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.numbers import numbers_in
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
    own = read_stamps(bare.with_role("date", column))
    return own.distinct[own.codes]


def known_at_origin(stamps: Stamps, as_of: AsOf) -> Stamps:
    if as_of.origin == np.inf:
        return stamps
    table, origin = stamps.table, as_of.origin
    if stamps.dated != as_of.dated:
        table.setting.fail("one stream has dates and another has times.", "For a backtest, give all of them the same.")
    vintages, late = vintages_of(stamps), stamps.distinct[stamps.codes] > origin
    stamps = stamps.without(late if vintages is None else late | (vintages > origin), "they are after the origin")
    if "dated" in table.options and table.options["dated"].choice(["start", "end"]) == "start" and len(stamps.table):
        unfinished = _period_ends(stamps) > origin + stamps.dated
        stamps = stamps.without(unfinished[stamps.codes], "their period ends after the origin")
    if not len(stamps.table):
        table.setting.fail(f"no row of {table.source} was known by the origin.", "Choose a later origin.")
    as_of.saw(table.setting, stamps.table.cells)
    return stamps


def _period_ends(stamps: Stamps) -> Floats:
    """For periods that are dated by their start."""
    starts, options = stamps.distinct, stamps.table.options
    if "period" in options:
        return starts + options["period"].number(above=0)
    if stamps.span == "month":
        return starts + 1
    if stamps.dated and (starts == month_starts(starts)).all():
        return month_starts(starts, 1)
    return starts + np.diff(starts).min(initial=MAX_DAYS)


def superseded(stamps: Stamps, unit: Integers, vintages: Floats) -> np.ndarray:
    """The rows for which a later vintage has the same place and stamp."""
    _, cell = np.unique(unit.astype(np.int64) * len(stamps.distinct) + stamps.codes, return_inverse=True)
    latest = np.full(cell.max() + 1, -np.inf)
    np.maximum.at(latest, cell, vintages)
    return vintages < latest[cell]


def fitted_range(stamps: Stamps, as_of: AsOf) -> tuple[int, int]:
    """The positions of the first and last stamps that are kept."""
    table, keep = stamps.table, np.ones(len(stamps.distinct), dtype=bool)
    for key, sign in (("since", 1), ("until", -1)):
        if setting := table.options.get(key):
            limit = day_of(setting, stamps.calendar) if stamps.dated else setting.number()
            keep &= sign * (stamps.distinct - limit) >= 0
            if not keep.any():
                setting.fail(f"{quoted(setting.text())} leaves no rows of {table.source}.", "Widen since and until.")
    if "last" in table.options and not as_of.whole:
        keep &= stamps.distinct > stamps.distinct[keep][-1] - table.options["last"].number(0, MAX_DAYS)
    return int(np.argmax(keep)), int(np.flatnonzero(keep)[-1])
