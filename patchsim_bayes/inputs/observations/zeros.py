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
    table, is_line_list = reports.table, reports.table.flag("line_list")
    if reports.trials is not None:
        cause = "a date with no row has no trials, so it cannot count as 0."
        table.options["likelihood"].fail(cause, "Remove `absent` or `line_list`.")
    if last - first > MAX_DAYS:
        raise InputError(table.source, f"the rows span over {MAX_DAYS:,} days.", "Check the dates, or give `since`.")
    _warn_of_a_stray_date(reports)
    if is_line_list:
        edges = _edges(reports, first, last)
        days, place = edges[1:], np.searchsorted(edges, reports.stamps - 1e-9) - 1
    else:
        days = _every_period(reports, first, last)
        place = np.searchsorted(days, reports.stamps - 1e-9).clip(max=len(days) - 1)
        remedy = "Correct the date or `period`, or give `absent: carried` if each value covers the time since the last."
        table.refuse(
            np.abs(days[place] - reports.stamps) > 1e-6, reports.stamp_column, "is off the others' spacing.", remedy
        )
    units = _reporting_units(reports)
    check_memory(8 * len(units) * len(days), f"the zeros of {table.source}")
    cell, size = np.searchsorted(units, reports.unit) * len(days) + place, len(units) * len(days)
    is_blank = (
        table.matching(reports.column, lambda text: not text) if table.from_header else np.zeros(len(cell), dtype=bool)
    )
    has_row = np.bincount(cell[~is_blank], minlength=size) > 0
    near = np.searchsorted(cell, np.arange(size)).clip(max=len(cell) - 1)
    values, highest = (
        np.bincount(cell[~is_blank], each[~is_blank], size).astype(float) for each in (reports.values, reports.highest)
    )
    if table.flag("cumulative"):
        starts = np.arange(size) % len(days) == 0
        latest = np.maximum.accumulate(np.where(has_row | starts, np.arange(size), 0))
        values, highest = (np.where(has_row, each, np.nan)[latest] for each in (values, highest))
    table.note(f"{size - has_row.sum():,} of its {size:,} periods and places have no row, and so no new cases.")
    filled = replace(reports, table=table.rows(near), unit=units.repeat(len(days)), stamps=np.tile(days, len(units)))
    filled = replace(filled, values=values, highest=highest, listed_stamps=days, file_stamps=days)
    return _within_its_days(filled, edges, first, last, is_origin) if is_line_list else filled


def _warn_of_a_stray_date(reports: Reports) -> None:
    days = reports.listed_stamps
    if len(days) > 4 and (gaps := np.diff(days)).max() > max(_STRAY_DAYS, 2 * (np.ptp(days) - gaps.max())):
        place, table = int(gaps.argmax()), reports.table
        key, stray = ("since", days[place]) if 2 * place < len(gaps) else ("until", days[place + 1])
        if key not in table.options:
            row = table.earliest(reports.stamps == stray)
            table.notices.warn(
                f"{table.place(row)}: {quoted(reports.when(row))} is {gaps.max():,.0f} days from the other dates, and "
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
    setting, period = table.options.get("period"), 7.0 if is_weekly else 1.0
    if setting:
        period = setting.whole(1, MAX_DAYS) if reports.dated else setting.number(1e-3, MAX_DAYS)
        if is_weekly and period % 7:
            setting.fail("the rows are dated by week.", "Give a multiple of 7.")
    grain = min(period, 1.0)
    before = first + (reports.stamps[0] - first) % 7 - 7 if is_weekly else (np.ceil(first / grain - 1e-9) - 1) * grain
    last = last - (last - before) % 7 if is_weekly else last
    return np.round(before + period * np.arange(np.ceil((last - before) / period - 1e-9) + 1), 9)


def _within_its_days(reports: Reports, edges: Floats, first: float, last: float, is_origin: bool) -> Reports:
    """A line list may begin or end inside a period, which then covers only its own days, or is left out."""
    table, is_monthly, by_day = reports.table, _is_monthly(reports), reports.span in ("day", "")
    from_start, length = table.choice("dated") == "start", float(edges[1] - edges[0])
    options = {key: each for key, each in table.options.items() if key != "period"}
    table = replace(table, options=options) if is_monthly else table.with_role("period", f"{length:.10g}")
    reports = replace(reports, table=table, span="month" if is_monthly else "day" if reports.dated else "")
    end = np.ceil(last - 1e-9) if by_day else last - (last - edges[0]) % 7 if not is_monthly else edges[-1]
    start = first - 1 if by_day and is_monthly and "since" in options else edges[0]
    if end < edges[-1] and (is_origin or from_start or is_monthly):
        reports = replace(reports, listed_stamps=edges[1:-1])
        reports, end = (
            reports.without(reports.stamps > end, "their period is not complete. To see it, give `until`"),
            edges[-1],
        )
    if not len(reports.stamps):
        raise InputError(table.source, "the line list does not fill one period.", "Give a later `until`.")
    if end < edges[-1] or start > edges[0]:
        table.note("a period at one end covers only the days of the list. To change that, give `since` and `until`.")
        stamps, baselines = (
            np.minimum(reports.stamps, end),
            np.maximum(edges[np.searchsorted(edges, reports.stamps) - 1], start),
        )
        reports = replace(reports, span="day" if reports.dated else "", own_periods=True)
        return replace(reports, stamps=stamps, listed_stamps=np.unique(stamps), baselines=baselines)
    shift = length - reports.dated if from_start and not is_monthly else 0
    return replace(reports, stamps=reports.stamps - shift, listed_stamps=reports.listed_stamps - shift)


def _every_period(reports: Reports, first: float, last: float) -> Floats:
    table, gaps = reports.table, np.round(np.diff(reports.file_stamps), 9)
    if reports.span in ("day", "") and "period" not in table.options and len(gaps):
        shortest, usual = gaps.min(), usual_gap(gaps)
        are_months = reports.dated and shortest >= 28 and (gaps % 7).any()
        is_irregular = np.abs(gaps / shortest - np.round(gaps / shortest)).max() > 1e-6 or (
            shortest < 7 <= usual and (gaps == usual).sum() > 3
        )
        if is_irregular and not are_months:
            cause = "with dates skipped, the rows do not show how long a period is."
            remedy = (
                f"If each row is one day's, {table.how_to_add('period: 1')}. If each covers the time since the last, "
            )
            raise InputError(table.source, cause, f"{remedy}give `absent: carried`.")
        if not are_months:
            reports = replace(reports, table=table.with_role("period", f"{shortest:.10g}"))
    frequency, anchor = read_frequency(reports, True, None), reports.stamps[0]
    step = 28 * frequency.months if frequency.calendar_unit else frequency.period
    check_memory(8 * (last - first) / step, f"the zeros of {table.source}")
    days = np.round(
        frequency.shifted(anchor, np.arange(int((first - anchor) // step), int((last - anchor) // step) + 2)), 9
    )
    # A backtest's origin may fall inside a period that is dated by its start.
    is_known = (frequency.spans(days)[1] - reports.dated <= last) | (days <= reports.file_stamps[-1])
    return days[(days >= first) & (days <= last) & is_known]


def _reporting_units(reports: Reports) -> Integers:
    """Every unit, unless the config has chosen some."""
    table, labels = reports.table, reports.level.labels(LONE_PATCH)
    filters = table.options["where"].entries() if table.filters else {}
    roles, ids = (table.find("patch"), table.find("group")), table.matcher(list(dict.fromkeys(labels["patch"])))
    chooses = [
        table.named(key) in roles or (bool(reports.level.regions) and max(map(ids.position, cells_named(own))) >= 0)
        for key, own in filters.items()
    ]
    if "columns" in table.options or any(chooses):
        return np.unique(reports.unit)
    dropped = [ids.known[position] for each in table.left_out if (position := ids.position(each)) >= 0]
    return np.union1d(np.flatnonzero(~np.isin(labels["patch"], dropped)), reports.unit)
