"""`Covariates`: tables that give a name its value over time."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.ids import as_number
from patchsim_bayes.inputs.keys.structure import COVARIATE_KEYS
from patchsim_bayes.inputs.tables.conventions import MONTHS_IN
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.scale import differs_by_place, scale_of_rows
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import Stamps, period_columns, read_stamps, stamp_columns
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.expressions.graph import TIME, ZERO, Expr, Floats, Varies, constant
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.frequency import month_starts
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.strata import Level

_LONG_GAP, _LEAST_GAP = 4, 14  # in usual spacings, and in days
_REGULAR = 0.75  # the share of gaps that are the usual one, in a series of measurements rather than of changes


def read_covariate(
    text: str,
    setting: Setting,
    model: Model,
    patches: Patches,
    sources: Sources,
    since: float = 0,
    until: float = math.inf,
) -> Expr:
    """A value of a week, a month or a year stands at its first day. `until` is when the fitted data end."""
    stamps = read_stamps(
        sources.table(setting, COVARIATE_KEYS, lambda wide: patches.as_long(_by_year(wide), "value", text))
    ).known(sources.as_of, model.start)
    if not len(stamps.table):
        setting.fail(f"{text} has no value by the origin.", "If it is known in advance, add `planned: true`.")
    table, when, times = stamps.table, stamps.column, stamps.since(model.start, first_day=True)
    if (starts := stamps.starts) is not None:
        table.refuse(
            starts > stamps.distinct[stamps.codes], when, "is before the row's start.", "Correct one of the two."
        )
        times = starts - (model.start.toordinal() if model.start and stamps.dated else 0)
    lag = table.options["lag"].number(-MAX_DAYS, MAX_DAYS) if "lag" in table.options else 0
    between, is_sparse = (
        table.choice("between", "hold", "linear", "spline"),
        table.choice("absent", "missing", "zero") == "zero",
    )
    if is_sparse and between in ("linear", "spline"):
        table.options["between"].fail(
            "under `absent: zero` there is nothing between the rows.", "Remove one of the two."
        )
    ends = _ends_of_periods(stamps, times, model) + lag if is_sparse else None
    times = np.round(times + lag, 9)
    per, unit, keys = patches.locate(table)
    if not per and len(model.strata.patches) > 1:
        sources.notices.note(f"{table.source} has no patch column, so {text} is the same in every patch.")
    values = numbers_in(
        table, table.value_column(text, [when, *keys, *period_columns(table)]), missing=True, negative=True
    )
    rows, (values,) = summed(table, {when: times, **keys}, values)
    table, unit, times = table.rows(rows), unit[rows], times[rows]
    ends = ends if ends is None else np.round(ends[rows], 9)
    if ends is None and "period" in table.options:
        table.options["period"].fail("a value holds until the next, so it has no period.", "Add `absent: zero`.")
    times, level = np.unique(times if ends is None else [*times, *ends, since], return_inverse=True)
    check_memory(3 * len(times) * model.strata.size, f"the covariate {text}")
    grid = np.full((len(times), len(model.strata.first_of(per))), np.nan)
    if ends is not None:
        grid[0] = grid[level[len(unit) : -1], unit] = 0
    level = level[: len(unit)]
    grid[level, unit] = values
    given = grid
    grid, first = pd.DataFrame(grid).ffill().to_numpy(), int(np.searchsorted(times, since, side="right")) - 1
    if len(lacking := np.flatnonzero(np.isnan(grid[first]) | (first < 0))):
        inside = model.strata.inside(model.strata.first_of(per)[lacking[0]], "for") if per else ""
        rows = np.flatnonzero(unit == lacking[0])
        place = table.place(rows[np.argmin(level[rows])]) if len(rows) else table.source
        origin = model.when(since) if since else f"StartDate {model.start}" if stamps.dated else "day 0"
        cause = f"{text} has no value{inside} at the start of the {'scenario' if since else 'run'}."
        raise InputError(place, cause, f"Add a row on or before {origin}.")
    columns = model.strata.unit_of(per) if per else [0]
    if not between and not is_sparse and starts is None:
        _warn_of_long_gaps(table, text, model, per, times, given, (since, until))
    if between in ("", "hold"):
        return _scaled(table, patches, per, scheduled(Schedule.holding(times[first:], grid[first:, columns]), per))
    coefficients, value = _pieces(table, text, times, given, between), ZERO
    elapsed = TIME - scheduled(Schedule.holding(times[first:], times[first:, None]))
    for each in coefficients:
        value = value * elapsed + scheduled(Schedule.holding(times[first:], each[first:, columns]), per)
    return _scaled(table, patches, per, value)


def _scaled(table: Table, patches: Patches, per: Varies, value: Expr) -> Expr:
    """A value that the patches share is scaled in each by that patch's own columns."""
    if "scale" not in table.options:
        return value
    if not differs_by_place(table):
        return value * constant(scale_of_rows(table, patches, Level(patches.strata, per), np.zeros(1, int), True)[0])
    level = Level(patches.strata, per | Varies.PATCH)
    return value * constant(scale_of_rows(table, patches, level, level.unit_of, signed=True), level.per)


def _warn_of_long_gaps(
    table: Table, name: str, model: Model, per: Varies, times: Floats, values: Floats, run: tuple[float, float]
) -> None:
    """`values` is (time, unit), and `run` the times between which they matter. A list of changes has no gaps."""
    spacings = np.diff(times)
    if len(spacings) < _LONG_GAP or (np.abs(spacings / np.median(spacings) - 1) < 0.12).mean() < _REGULAR:
        return
    longest, end = max(_LONG_GAP * np.median(spacings), _LEAST_GAP), times[-1] if np.isinf(run[1]) else run[1]
    unit, row = np.nonzero(~np.isnan(values.T))
    is_last = np.diff(unit, append=-1) != 0
    held_until = np.minimum(np.where(is_last, end, np.roll(times[row], -1)), end)
    days = held_until - np.maximum(times[row], run[0])
    # A series that is mostly gaps lists only its changes, even beside others that list every date.
    is_dense = np.bincount(unit, np.diff(row, append=0) == 1) >= _REGULAR * (np.bincount(unit) - 1).clip(min=_LONG_GAP)
    has_changed = is_last | (values[row, unit] != np.roll(values[row, unit], -1))
    if len(gaps := np.flatnonzero((days > longest) & is_dense[unit] & has_changed)):
        gap = gaps[np.argmax(days[gaps])]
        inside = model.strata.inside(model.strata.first_of(per)[unit[gap]]) if per else ""
        others = f", the longest of {len(gaps):,} such gaps" if len(gaps) > 1 else ""
        remedy = "Add the later values" if is_last[gap] else f"To interpolate, {table.how_to_add('between: linear')}"
        table.notices.warn(
            f"{table.source}: {name} has no value{inside} after {model.when(times[row[gap]])}, so that one is held for "
            f"{days[gap]:g} days{others}. {remedy}; if it is meant to hold, give `between: hold`."
        )


def _pieces(table: Table, text: str, times: Floats, values: Floats, between: str) -> Floats:
    """(power, time, unit): a polynomial from each time to the next, highest power first. The last value holds."""
    from scipy.interpolate import CubicSpline, PPoly

    found = np.zeros((4 if between == "spline" else 2, *values.shape))
    for unit, own in enumerate(values.T):
        x, y = times[~np.isnan(own)], own[~np.isnan(own)]
        found[-1, :, unit], inside = y[-1], (times >= x[0]) & (times < x[-1])
        if len(x) > 1:
            curve = CubicSpline(x, y) if between == "spline" else PPoly([np.diff(y) / np.diff(x), y[:-1]], x)
            found[::-1, inside, unit] = [
                curve(times[inside], order) / math.factorial(order) for order in range(len(found))
            ]
            turns = curve.derivative().roots(discontinuity=False, extrapolate=False) if between == "spline" else x
            if y.min() >= 0 > np.nanmin([0, *curve(turns)]) + 1e-9 * y.max():
                table.notices.warn(
                    f"{table.source}: the spline takes {text} below 0, where no row is. Use `between: linear`."
                )
    return found


def _by_year(table: Table) -> Table:
    """A table whose only stamp is a year, with that as a date."""
    if (column := table.find("year")) is None or stamp_columns(table) not in ([], [column]) or table.find("date"):
        return table
    dates = table.mapped(column, lambda cell: as_number(cell) + ("-01-01" if len(as_number(cell)) == 4 else ""), object)
    options = {key: each for key, each in table.options.items() if key != "year"}
    return replace(table.with_cells(table.cells.assign(**{column: pd.Categorical(dates)})), options=options).with_role(
        "date", column
    )


def _ends_of_periods(stamps: Stamps, times: Floats, model: Model) -> Floats:
    """Under `absent: zero` a value holds for its day, week, month or year, or for `period` days."""
    table = stamps.table
    if period_columns(table):
        return stamps.since(model.start) + 1
    months = MONTHS_IN.get(stamps.period)
    if months and model.start and "period" not in table.options:
        return month_starts(times + model.start.toordinal(), months) - model.start.toordinal()
    period = 7.0 if stamps.period == "week" else 1.0
    if "period" in table.options:
        period = table.options["period"].number(0, MAX_DAYS)
    table.note(
        f"each value holds for {counted(period, 'day')}, and is 0 at other times. To change that, give `period`."
    )
    if (np.diff(np.unique(times)) < period - 1e-9).any():
        table.setting.fail(f"some rows are under {counted(period, 'day')} apart.", "Give a shorter `period`.")
    return np.round(times + period, 9)
