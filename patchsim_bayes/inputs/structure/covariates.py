"""`Covariates`: tables that give a name its value over time."""

import math
from dataclasses import dataclass, replace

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
from patchsim_bayes.model.expressions.graph import TIME, ZERO, Expr, Floats, Integers, Varies, constant
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.frequency import is_one_period, month_starts
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.strata import Level

_LONG_GAP = 4  # in usual spacings
_LEAST_GAP = 14  # in days
_REGULAR = 0.75  # the share of gaps that are the usual one, in a series of measurements rather than of changes


@dataclass(frozen=True)
class _Rows:
    """One for each time and unit, which is a patch, a group, a stratum or the whole model."""

    table: Table
    per: Varies
    units: Integers
    times: Floats
    ends: Floats | None  # under `absent: zero`, when each value gives way to 0
    values: Floats


def read_covariate(
    name: str,
    setting: Setting,
    model: Model,
    patches: Patches,
    sources: Sources,
    since: float = 0,
    until: float = math.inf,
) -> Expr:
    """A value of a week, a month or a year stands at its first day. `until` is when the fitted data end."""
    table = sources.table(setting, COVARIATE_KEYS, lambda wide: patches.as_long(_by_year(wide), "value", name))
    stamps = read_stamps(table).known(sources.as_of, model.start)
    if not len(stamps.table):
        setting.fail(f"{name} has no value by the origin.", "If it is known in advance, add `planned: true`.")
    rows = _read_rows(name, stamps, model, patches)
    table = rows.table
    times, given = _on_a_grid(name, rows, model, since)
    held = pd.DataFrame(given).ffill().to_numpy()
    first = int(np.searchsorted(times, since, side="right")) - 1
    lacking = np.flatnonzero(np.isnan(held[first]) | (first < 0))
    if len(lacking):
        raise _no_first_value(name, rows, lacking[0], model, since, stamps.dated)
    between = table.choice("between")
    if not between and rows.ends is None and stamps.starts is None:
        _warn_of_long_gaps(table, name, model, rows.per, times, given, since, until)

    units = model.strata.unit_of(rows.per) if rows.per else [0]
    starts = times[first:]
    if between in ("", "hold"):
        value = scheduled(Schedule.holding(starts, held[first:, units]), rows.per)
    else:
        elapsed = TIME - scheduled(Schedule.holding(starts, starts[:, None]))
        value = ZERO
        for coefficients in _pieces(table, name, times, given, between):  # by Horner's rule
            value = value * elapsed + scheduled(Schedule.holding(starts, coefficients[first:, units]), rows.per)
    return _scaled(table, patches, rows.per, value)


def _read_rows(name: str, stamps: Stamps, model: Model, patches: Patches) -> _Rows:
    table = stamps.table
    times = _first_days(stamps, model)
    lag = table.options["lag"].number(-MAX_DAYS, MAX_DAYS) if "lag" in table.options else 0
    is_interpolated = table.choice("between") in ("linear", "spline")
    is_sparse = table.choice("absent") == "zero"
    if is_sparse and is_interpolated:
        cause = "under `absent: zero` there is nothing between the rows."
        table.options["between"].fail(cause, "Remove one of the two.")
    ends = np.round(_ends_of_periods(stamps, times, model) + lag, 9) if is_sparse else None
    times = np.round(times + lag, 9)
    per, units, ids = patches.locate(table)
    if not per and len(model.strata.patches) > 1:
        table.notices.note(f"{table.source} has no patch column, so {name} is the same in every patch.")
    column = table.value_column(name, [stamps.column, *ids, *period_columns(table)])
    values = numbers_in(table, column, missing=True, negative=True)
    kept, (values,) = summed(table, {stamps.column: times, **ids}, values)
    if not is_sparse and "period" in table.options:
        table.options["period"].fail("a value holds until the next, so it has no period.", "Add `absent: zero`.")
    return _Rows(table.rows(kept), per, units[kept], times[kept], None if ends is None else ends[kept], values)


def _first_days(stamps: Stamps, model: Model) -> Floats:
    """The time from which each row's value holds."""
    times = stamps.since(model.start, first_day=True)
    if stamps.starts is None:
        return times
    ends_too_soon = stamps.starts > stamps.distinct[stamps.codes]
    stamps.table.refuse(ends_too_soon, stamps.column, "is before the row's start.", "Correct one of the two.")
    origin = model.start.toordinal() if model.start and stamps.dated else 0
    return stamps.starts - origin


def _on_a_grid(name: str, rows: _Rows, model: Model, since: float) -> tuple[Floats, Floats]:
    """The times at which any value changes, and the new values as (time, unit), with NaN where one stays."""
    times = np.unique(rows.times if rows.ends is None else [*rows.times, *rows.ends, since])
    check_memory(3 * len(times) * model.strata.size, f"the covariate {name}")
    grid = np.full((len(times), len(model.strata.first_of(rows.per))), np.nan)
    if rows.ends is not None:
        grid[0] = 0
        grid[np.searchsorted(times, rows.ends), rows.units] = 0
    grid[np.searchsorted(times, rows.times), rows.units] = rows.values
    return times, grid


def _no_first_value(name: str, rows: _Rows, unit: int, model: Model, since: float, dated: bool) -> InputError:
    inside = model.strata.inside(model.strata.first_of(rows.per)[unit], "for") if rows.per else ""
    of_unit = np.flatnonzero(rows.units == unit)
    place = rows.table.place(of_unit[np.argmin(rows.times[of_unit])]) if len(of_unit) else rows.table.source
    start_of_run = f"StartDate {model.start}" if dated else "day 0"
    origin = model.when(since) if since else start_of_run
    cause = f"{name} has no value{inside} at the start of the {'scenario' if since else 'run'}."
    return InputError(place, cause, f"Add a row on or before {origin}.")


def _scaled(table: Table, patches: Patches, per: Varies, value: Expr) -> Expr:
    """A value that the patches share is scaled in each by that patch's own columns."""
    if "scale" not in table.options:
        return value
    if not differs_by_place(table):
        (scale,) = scale_of_rows(table, patches, Level(patches.strata, per), np.zeros(1, int), signed=True)
        return value * constant(scale)
    level = Level(patches.strata, per | Varies.PATCH)
    return value * constant(scale_of_rows(table, patches, level, level.unit_of, signed=True), level.per)


def _warn_of_long_gaps(
    table: Table, name: str, model: Model, per: Varies, times: Floats, values: Floats, since: float, until: float
) -> None:
    """`values` is (time, unit), and matters from `since` to `until`. A list of changes has no gaps."""
    spacings = np.diff(times)
    if len(spacings) < _LONG_GAP:
        return
    usual_spacing = np.median(spacings)
    is_usual = is_one_period(spacings, usual_spacing)
    if is_usual.mean() < _REGULAR:
        return
    longest = max(_LONG_GAP * usual_spacing, _LEAST_GAP)
    end = times[-1] if np.isinf(until) else until
    unit, row = np.nonzero(~np.isnan(values.T))
    is_last = np.diff(unit, append=-1) != 0
    held_until = np.minimum(np.where(is_last, end, np.roll(times[row], -1)), end)
    days = held_until - np.maximum(times[row], since)
    # A series that is mostly gaps lists only its changes, even beside others that list every date.
    unbroken_steps = np.bincount(unit, np.diff(row, append=0) == 1)
    all_steps = (np.bincount(unit) - 1).clip(min=_LONG_GAP)
    is_dense = unbroken_steps >= _REGULAR * all_steps
    has_changed = is_last | (values[row, unit] != np.roll(values[row, unit], -1))
    gaps = np.flatnonzero((days > longest) & is_dense[unit] & has_changed)
    if len(gaps):
        gap = gaps[np.argmax(days[gaps])]
        inside = model.strata.inside(model.strata.first_of(per)[unit[gap]]) if per else ""
        others = f", the longest of {len(gaps):,} such gaps" if len(gaps) > 1 else ""
        remedy = "Add the later values" if is_last[gap] else f"To interpolate, {table.how_to_add('between: linear')}"
        table.notices.warn(
            f"{table.source}: {name} has no value{inside} after {model.when(times[row[gap]])}, so that one is held for "
            f"{days[gap]:g} days{others}. {remedy}; if it is meant to hold, give `between: hold`."
        )


def _pieces(table: Table, name: str, times: Floats, values: Floats, between: str) -> Floats:
    """(power, time, unit): a polynomial from each time to the next, highest power first. The last value holds."""
    from scipy.interpolate import CubicSpline, PPoly

    is_spline = between == "spline"
    powers = 4 if is_spline else 2
    coefficients = np.zeros((powers, *values.shape))
    for unit, series in enumerate(values.T):
        x = times[~np.isnan(series)]
        y = series[~np.isnan(series)]
        coefficients[-1, :, unit] = y[-1]
        if len(x) == 1:
            continue
        curve = CubicSpline(x, y) if is_spline else PPoly([np.diff(y) / np.diff(x), y[:-1]], x)
        inside = (times >= x[0]) & (times < x[-1])
        for power in range(powers):
            coefficients[-1 - power, inside, unit] = curve(times[inside], power) / math.factorial(power)
        turns = curve.derivative().roots(discontinuity=False, extrapolate=False) if is_spline else x
        lowest = np.nanmin([0, *curve(turns)])
        if y.min() >= 0 and lowest + 1e-9 * y.max() < 0:
            cause = f"the spline takes {name} below 0, where no row is."
            table.notices.warn(f"{table.source}: {cause} Use `between: linear`.")
    return coefficients


def _by_year(table: Table) -> Table:
    """A table whose only stamp is a year, with that as a date."""
    column = table.find("year")
    if column is None or stamp_columns(table) not in ([], [column]) or table.find("date"):
        return table
    dates = pd.Categorical(table.mapped(column, _first_of_january, object))
    options = {key: option for key, option in table.options.items() if key != "year"}
    return replace(table, cells=table.cells.assign(**{column: dates}), options=options).with_role("date", column)


def _first_of_january(cell: str) -> str:
    year = as_number(cell)
    return f"{year}-01-01" if len(year) == 4 else year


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
