"""`absent: zero` and line lists: a value for every period, in every place."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.config.setting import NOTHING
from patchsim_bayes.inputs.observations.periods import read_frequency
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.filters import cells_named
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.inputs.tables.timestamps import usual_gap
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import month_starts

_STRAY_DAYS = 180


def with_zeros(reports: Reports, first: float, last: float, is_origin: bool = False) -> Reports:
    """A value for every period from `first` to `last` in every unit. A running total stays as it was.

    If `last` is a backtest's origin, a period that has not ended by then is not seen.
    """
    table = reports.table
    if reports.trials is not None:
        cause = "a date with no row has no trials, so it cannot count as 0."
        table.options["likelihood"].fail(cause, "Remove `absent` or `line_list`.")
    if last - first > MAX_DAYS:
        raise InputError(table.source, f"the rows span over {MAX_DAYS:,} days.", "Check the dates, or give `since`.")
    _warn_of_a_stray_date(reports)
    if table.flag("line_list"):
        edges = _edges(reports, first, last)
        filled = _filled(reports, edges[1:], period=np.searchsorted(edges, reports.stamps - 1e-9) - 1)
        return _within_its_days(filled, edges, first, last, is_origin)
    days = _every_period(reports, first, last)
    period = np.searchsorted(days, reports.stamps - 1e-9).clip(max=len(days) - 1)
    is_off = np.abs(days[period] - reports.stamps) > 1e-6
    remedy = "Correct the date or `period`, or give `absent: carried` if each value covers the time since the last."
    table.refuse(is_off, reports.stamp_column, "is off the others' spacing.", remedy)
    return _filled(reports, days, period)


def _filled(reports: Reports, days: Floats, period: Integers) -> Reports:
    """With a row for each of these days in each unit. `period` says which of the days each row is added to."""
    table = reports.table
    units = _reporting_units(reports)
    size = len(units) * len(days)
    check_memory(8 * size, f"the zeros of {table.source}")
    slot = np.searchsorted(units, reports.unit) * len(days) + period
    is_given = np.ones(len(slot), dtype=bool)
    if table.from_header:  # an empty cell of a wide table is like a row that is absent
        is_given = ~table.matching(reports.column, lambda cell: not cell)
    has_row = np.bincount(slot[is_given], minlength=size) > 0
    values = np.bincount(slot[is_given], reports.values[is_given], size).astype(float)
    highest = np.bincount(slot[is_given], reports.highest[is_given], size).astype(float)
    if table.flag("cumulative"):
        starts_series = np.arange(size) % len(days) == 0
        latest = np.maximum.accumulate(np.where(has_row | starts_series, np.arange(size), 0))
        values = np.where(has_row, values, np.nan)[latest]
        highest = np.where(has_row, highest, np.nan)[latest]
    table.note(f"{size - has_row.sum():,} of its {size:,} periods and places have no row, and so no new cases.")
    nearest_row = np.searchsorted(slot, np.arange(size)).clip(max=len(slot) - 1)
    return replace(
        reports,
        table=table.rows(nearest_row),
        unit=units.repeat(len(days)),
        stamps=np.tile(days, len(units)),
        values=values,
        highest=highest,
        listed_stamps=days,
        file_stamps=days,
    )


def _warn_of_a_stray_date(reports: Reports) -> None:
    table, days = reports.table, reports.listed_stamps
    if len(days) <= 4:
        return
    gaps = np.diff(days)
    widest = int(gaps.argmax())
    if gaps[widest] <= max(_STRAY_DAYS, 2 * (np.ptp(days) - gaps[widest])):
        return
    key, stray = ("since", days[widest]) if 2 * widest < len(gaps) else ("until", days[widest + 1])
    if key not in table.options:
        row = table.earliest(reports.stamps == stray)
        table.notices.warn(
            f"{table.place(row)}: {quoted(reports.when(row))} is {gaps[widest]:,.0f} days from the other dates, and "
            f"all those days are read as 0. Correct it, or give `{key}`."
        )


def _is_monthly(reports: Reports) -> bool:
    return reports.span == "month" or str(reports.table.options.get("period", NOTHING).value).lower() == "month"


def _edges(reports: Reports, first: float, last: float) -> Floats:
    """The last day before a line list's first period, and that of each period."""
    table, is_weekly = reports.table, reports.span == "week"
    if reports.span == "year":
        raise InputError(table.source, "a line list needs finer dates than years.", "Give a count for each year.")
    if _is_monthly(reports):
        if not reports.dated or is_weekly:
            table.options["period"].fail("months need days as dates.", "Give the period in days.")
        ends = month_starts(np.array(first), np.arange((last - first) // 28 + 3).astype(int)) - 1
        return ends[: np.searchsorted(ends, last) + 1]
    period = 7.0 if is_weekly else 1.0
    if setting := table.options.get("period"):
        period = setting.whole(1, MAX_DAYS) if reports.dated else setting.number(1e-3, MAX_DAYS)
        if is_weekly and period % 7:
            setting.fail("the rows are dated by week.", "Give a multiple of 7.")
    if is_weekly:
        before = first + (reports.stamps[0] - first) % 7 - 7
        last = last - (last - before) % 7
    else:
        grain = min(period, 1.0)
        before = (np.ceil(first / grain - 1e-9) - 1) * grain
    return np.round(before + period * np.arange(np.ceil((last - before) / period - 1e-9) + 1), 9)


def _within_its_days(reports: Reports, edges: Floats, first: float, last: float, is_origin: bool) -> Reports:
    """A line list may begin or end inside a period, which then covers only its own days, or is left out."""
    table = reports.table
    is_monthly = _is_monthly(reports)
    from_start = table.choice("dated") == "start"
    length = float(edges[1] - edges[0])
    start, end = _bounds_of_list(reports, edges, first, last)
    if is_monthly:
        reports = replace(reports, table=table.without_option("period"), span="month")
    else:
        reports = replace(reports, table=table.with_role("period", f"{length:.10g}"), span=_day_span(reports))
    if end < edges[-1] and (is_origin or from_start or is_monthly):
        reports = replace(reports, listed_stamps=edges[1:-1])
        reports = reports.without(reports.stamps > end, "their period is not complete. To see it, give `until`")
        end = edges[-1]
    if not len(reports.stamps):
        raise InputError(table.source, "the line list does not fill one period.", "Give a later `until`.")
    if end < edges[-1] or start > edges[0]:
        return _with_shorter_ends(reports, edges, start, end)
    shift = length - reports.dated if from_start and not is_monthly else 0
    return replace(reports, stamps=reports.stamps - shift, listed_stamps=reports.listed_stamps - shift)


def _bounds_of_list(reports: Reports, edges: Floats, first: float, last: float) -> tuple[float, float]:
    """The day before those that a line list covers, and the last that it covers."""
    is_monthly = _is_monthly(reports)
    if reports.span in ("day", ""):
        start = first - 1 if is_monthly and "since" in reports.table.options else edges[0]
        return start, np.ceil(last - 1e-9)
    if is_monthly:
        return edges[0], edges[-1]
    return edges[0], last - (last - edges[0]) % 7


def _with_shorter_ends(reports: Reports, edges: Floats, start: float, end: float) -> Reports:
    reports.table.note(
        "a period at one end covers only the days of the list. To change that, give `since` and `until`."
    )
    stamps = np.minimum(reports.stamps, end)
    baselines = np.maximum(edges[np.searchsorted(edges, reports.stamps) - 1], start)
    reports = replace(reports, span=_day_span(reports), own_periods=True)
    return replace(reports, stamps=stamps, listed_stamps=np.unique(stamps), baselines=baselines)


def _day_span(reports: Reports) -> str:
    return "day" if reports.dated else ""


def _every_period(reports: Reports, first: float, last: float) -> Floats:
    table, gaps = reports.table, np.round(np.diff(reports.file_stamps), 9)
    if reports.span in ("day", "") and "period" not in table.options and len(gaps):
        shortest, usual = gaps.min(), usual_gap(gaps)
        are_months = reports.dated and shortest >= 28 and (gaps % 7).any()
        is_off_grid = np.abs(gaps / shortest - np.round(gaps / shortest)).max() > 1e-6
        is_mostly_weekly = shortest < 7 <= usual and (gaps == usual).sum() > 3
        if (is_off_grid or is_mostly_weekly) and not are_months:
            cause = "with dates skipped, the rows do not show how long a period is."
            remedy = (
                f"If each row is one day's, {table.how_to_add('period: 1')}. If each covers the time since the last, "
            )
            raise InputError(table.source, cause, f"{remedy}give `absent: carried`.")
        if not are_months:
            reports = replace(reports, table=table.with_role("period", f"{shortest:.10g}"))
    frequency = read_frequency(reports, has_flows=True, start=None)
    anchor = reports.stamps[0]
    step = 28 * frequency.months if frequency.calendar_unit else frequency.period
    check_memory(8 * (last - first) / step, f"the zeros of {table.source}")
    shifts = np.arange(int((first - anchor) // step), int((last - anchor) // step) + 2)
    days = np.round(frequency.shifted(anchor, shifts), 9)
    # A backtest's origin may fall inside a period that is dated by its start.
    is_known = (frequency.spans(days)[1] - reports.dated <= last) | (days <= reports.file_stamps[-1])
    return days[(days >= first) & (days <= last) & is_known]


def _reporting_units(reports: Reports) -> Integers:
    """Every unit, unless the config has chosen some."""
    table = reports.table
    places = reports.level.labels(LONE_PATCH)["patch"]
    ids = table.matcher(list(dict.fromkeys(places)))
    id_columns = (table.find("patch"), table.find("group"))
    if "columns" in table.options:
        return np.unique(reports.unit)
    for header, wanted in table.filters.items():
        names_a_region = bool(reports.level.regions) and max(map(ids.position, cells_named(wanted))) >= 0
        if table.named(header) in id_columns or names_a_region:
            return np.unique(reports.unit)
    dropped = [ids.known[position] for position in map(ids.position, table.left_out) if position >= 0]
    return np.union1d(np.flatnonzero(~np.isin(places, dropped)), reports.unit)
