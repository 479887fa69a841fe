"""`Covariates` and `Events`: tables by day or date."""

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.structure.transitions import read_arrow
from patchsim_bayes.inputs.tables import running_totals
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.sources import TABLE_KEYS, Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import STAMP_KEYS, Stamps, read_stamps
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.equations.timeline import off_grid
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, Integers, Varies, constant
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.frequency import month_starts
from patchsim_bayes.model.spec.model import Event, Model

_ROLES = (*STAMP_KEYS, "patch", "group", "planned", "columns", "repeated")


def read_covariate(
    text: str, setting: Setting, model: Model, patches: Patches, sources: Sources, since: float = 0
) -> Expr:
    """Each value holds until the next one for its patch. That of a week or a month holds from its first day."""
    stamps = read_stamps(
        sources.table(
            setting,
            (*_ROLES, "value", "missing", "absent", "period"),
            lambda wide: patches.as_long(wide, "value", text),
        )
    ).known(sources.as_of, model.start)
    if not len(stamps.table):
        setting.fail(f"{text} has no value by the origin.", "If it is known in advance, add `planned: true`.")
    table, when, times = stamps.table, stamps.column, stamps.since(model.start, first_day=True)
    per, unit, keys = patches.locate(table)
    if not per and len(model.strata.patches) > 1:
        sources.notices.note(f"{table.source} has no patch column, so {text} is the same in every patch.")
    values = numbers_in(table, table.value_column(text, [when, *keys]), missing=True, negative=True)
    rows, (values,) = summed(table, {when: times, **keys}, values)
    table, unit, times = table.rows(rows), unit[rows], times[rows]
    ends = _ends_of_periods(stamps, times, model) if table.choice("absent", "missing", "zero") == "zero" else None
    if ends is None and "period" in table.options:
        table.options["period"].fail("a value holds until the next, so it has no period.", "Add `absent: zero`.")
    times, level = np.unique(times if ends is None else [*times, *ends, since], return_inverse=True)
    check_memory(3 * len(times) * model.strata.size, f"the covariate {text}")
    grid = np.full((len(times), len(model.strata.first_of(per))), np.nan)
    if ends is not None:
        grid[0] = grid[level[len(unit) : -1], unit] = 0
    level = level[: len(unit)]
    grid[level, unit] = values
    grid, first = pd.DataFrame(grid).ffill().to_numpy(), int(np.searchsorted(times, since, side="right")) - 1
    if len(lacking := np.flatnonzero(np.isnan(grid[first]) | (first < 0))):
        inside = model.strata.inside(model.strata.first_of(per)[lacking[0]], "for") if per else ""
        rows = np.flatnonzero(unit == lacking[0])
        place = table.place(rows[np.argmin(level[rows])]) if len(rows) else table.source
        origin = model.when(since) if since else f"StartDate {model.start}" if stamps.dated else "day 0"
        cause = f"{text} has no value{inside} at the start of the {'scenario' if since else 'run'}."
        raise InputError(place, cause, f"Add a row on or before {origin}.")
    return scheduled(Schedule.holding(times[first:], grid[first:, model.strata.unit_of(per) if per else [0]]), per)


def _ends_of_periods(stamps: Stamps, times: Floats, model: Model) -> Floats:
    """Under `absent: zero` a value holds for its day, week or month, or for `period` days."""
    table = stamps.table
    if stamps.span == "month" and model.start and "period" not in table.options:
        return month_starts(times + model.start.toordinal(), 1) - model.start.toordinal()
    period = (
        table.options["period"].number(0, MAX_DAYS) if "period" in table.options else 7 if stamps.span == "week" else 1
    )
    table.note(f"each value holds for {period:g} day(s), and is 0 at other times. To change that, give `period`.")
    if (np.diff(np.unique(times)) < period - 1e-9).any():
        table.setting.fail(f"some rows are under {period:g} day(s) apart.", "Give a shorter `period`.")
    return np.round(times + period, 9)


def _new_counts(table: Table, column: str, stratum: Integers, counts: Floats) -> Floats:
    """The rows are in order of stratum and time. A running total starts from 0, so its first value is an event too."""
    known = ~np.isnan(counts)
    if not table.flag("cumulative"):
        if known.any():
            running_totals.warn_if_running_total(table.rows(known), stratum[known], counts[known])
        return np.where(known, counts, 0)
    if table.choice("slips", "missing", "kept") != "kept":
        slipped = running_totals.slips_in(stratum, counts)
        running_totals.warn_of_slips(
            table, slipped, column, "total(s) that leap and soon come back. Those are left out"
        )
        known &= ~slipped
    rises = np.zeros(len(counts))
    rises[known] = np.where(np.diff(stratum[known], prepend=-1) == 0, np.diff(counts[known], prepend=0), counts[known])
    if (falls := rises < 0).any():
        table.notices.warn(
            f"{table.place_of(falls)}: {falls.sum()} fall(s) in a running total are taken for corrections, and move "
            "nobody."
        )
    return np.maximum(rises, 0)


def read_event(setting: Setting, model: Model, patches: Patches, sources: Sources) -> Event:
    keys = (*_ROLES, "count", "move", "delay", "fraction", "line_list", "cumulative", "slips")
    fields = setting.fields((*TABLE_KEYS, *keys), required=["move", "file"])
    source, target = read_arrow(fields["move"], fields["move"].text("a move such as S -> V"), model.compartments)
    stamps = read_stamps(sources.table(setting, keys, lambda wide: patches.as_long(wide, "count")))
    stamps = stamps.known(sources.as_of, model.start)
    fraction = fields["fraction"].expression() if "fraction" in fields else ONE
    nothing = Event(source, target, np.zeros(0), constant(0), fraction, setting.place, ())
    if not len(stamps.table):
        return nothing
    table, when, times = stamps.table, stamps.column, stamps.since(model.start)
    _, stratum, ids = patches.locate_strata(table)
    counts = numbers_in(table, table.column("count"), missing=bool(table.from_header), whole=True)
    if (absent := np.isnan(counts)).any():
        table.note(f"{absent.sum():,} cell(s) have no count, so nothing happens there.")
        counts = counts if table.flag("cumulative") else np.where(absent, 0, counts)
    rows, (counts,) = summed(table, {when: times, **ids}, counts)
    order = np.lexsort((times[rows], stratum[rows]))
    table, stratum, times = table.rows(rows[order]), stratum[rows[order]], times[rows[order]]
    counts = _new_counts(table, table.column("count"), stratum, counts[order])
    times = np.round(times + (fields["delay"].number(-MAX_DAYS, MAX_DAYS) if "delay" in fields else 0), 9)
    if (early := times < 0).any():
        table.notices.warn(
            f"{table.place_of(early)}: {early.sum():,} event(s) before {model.when(0)}, with a count of "
            f"{counts[early].sum():.10g} in all, are left out. If they matter, put those people under `Initial`, or "
            "set an earlier `StartDate`."
        )
        table, stratum, times, counts = table.rows(~early), stratum[~early], times[~early], counts[~early]
        if not len(table):
            return nothing
    if model.solver != "ode":
        cause = f"falls inside a step of the {model.solver} solver."
        table.refuse(off_grid(times, model.time_step), when, cause, "Choose a TimeStep that divides the event's time.")
    times, firsts, level = np.unique(times, return_index=True, return_inverse=True)
    check_memory(2 * len(times) * model.strata.size, f"the events in {table.source}")
    grid = np.zeros((len(times), model.strata.size))
    grid[level, stratum] = counts
    pulses = scheduled(Schedule.pulses(times, grid), Varies.STRATUM)
    return Event(source, target, times, pulses, fraction, setting.place, tuple(map(table.place, firsts)))
