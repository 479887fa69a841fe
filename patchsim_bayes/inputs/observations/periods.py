"""How long the periods are that a stream's values cover."""

from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np

from patchsim_bayes.errors import InputError, counted, quoted
from patchsim_bayes.inputs.observations.replicates import has_replicates
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.series import series_edges
from patchsim_bayes.inputs.tables.conventions import MONTHS_IN, bound_calendar_periods
from patchsim_bayes.inputs.tables.timestamps import usual_gap
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.frequency import MONTH, Frequency, month_starts
from patchsim_bayes.model.spec.streams import Stream

_MOST_OVERLAP = 0.1  # of the periods' days, since a report may come a day early


def read_frequency(reports: Reports, has_flows: bool, start: date | None) -> Frequency:
    options = reports.table.options
    origin = start.toordinal() if start else 0
    if known := reports.frequency:
        return known if known.months_from is None else replace(known, months_from=origin)
    from_start = reports.table.choice("dated") == "start"
    if from_start and reports.span == "week":
        options["dated"].fail("a week label already says which days it covers.", "Remove `dated`.")
    if reports.span in MONTHS_IN and "period" in options:
        options["period"].fail(f"the rows are calendar {reports.span}s.", "Remove `period`.")
    if reports.own_periods and "period" not in options:
        length = reports.usual_length
        day_after = reports.listed_stamps[-1:] + 1
        are_months = reports.dated and 28 <= length <= 31 and day_after == month_starts(day_after)
        return Frequency(MONTH, 1.0, origin) if are_months else Frequency(length, float(reports.dated))
    if reports.span in MONTHS_IN:
        return Frequency(MONTH * MONTHS_IN[reports.span], 1.0, origin)
    if months := _calendar_months(reports, from_start):
        return Frequency(MONTH * months, MONTH * months if from_start else 1.0, origin)
    period = _period(reports, has_flows)
    return Frequency(period, period if from_start else float(reports.dated))


def spans_of(reports: Reports, frequency: Frequency, origin: int) -> tuple[Floats, Floats]:
    """When each row's period begins and ends. A value with a baseline covers the whole gap since that."""
    if reports.own_periods and reports.baselines is not None:
        return reports.baselines + reports.dated - origin, reports.stamps + reports.dated - origin
    begins, ends = frequency.spans(reports.stamps - origin)
    if reports.baselines is not None:
        begins = frequency.spans(reports.baselines - origin)[1]
    return begins, ends


def last_day(reports: Reports, stream: Stream) -> float:
    """The last that the reports cover, as a day number. If they have times, the end of their last period."""
    reach = stream.end - stream.times[-1] - reports.dated if stream.counts_flows else 0
    return float(reports.listed_stamps[-1] + reach)


def _calendar_months(reports: Reports, from_start: bool) -> int:
    """1 or 12 if every date is the last of its month or year, or the first under `dated: start`. Otherwise 0."""
    table, days = reports.table, reports.file_stamps
    if reports.span != "day" or "period" in table.options or len(days) < 2:
        return 0
    for period in MONTHS_IN if table.format_version >= 3 else ["month"]:
        are_adjacent = np.diff(days).min() <= 31 * MONTHS_IN[period]
        if are_adjacent and bound_calendar_periods(days, period, "start" if from_start else "end"):
            return MONTHS_IN[period]
    return 0


def _period(reports: Reports, has_flows: bool) -> float:
    table = reports.table
    if setting := table.options.get("period"):
        return float(setting.whole(1, MAX_DAYS)) if reports.dated else setting.number(1e-6, MAX_DAYS)
    if reports.span == "week":
        return 7.0
    gaps = _gaps(reports)
    remedy = f"To give it in days, {table.how_to_add('period: 7')}."
    if not len(gaps):
        if has_flows:
            raise InputError(table.source, "one date does not show how long a reporting period is.", remedy)
        return 1.0
    spacings, usual = np.unique(gaps), usual_gap(gaps)
    if not has_flows or reports.baselines is not None:
        return usual
    same_day = not np.ptp(reports.file_stamps - month_starts(reports.file_stamps)) if reports.dated else False
    if reports.dated and 28 <= usual <= 31 and (same_day or len(spacings) > 1) and (spacings % 7).any():
        cause = "the rows are about a month apart, but their dates are not months' ends, so the periods are unclear."
        raise InputError(table.source, cause, f"If each date names its month, {table.how_to_add('calendar: month')}.")
    if spacings[0] < usual:
        later = reports.listed_stamps[np.argmin(np.diff(reports.listed_stamps)) + 1]
        row = int(np.argmin(np.abs(reports.stamps - later)))
        cause = (
            f"rows are usually {usual:g} days apart, but some, as here, only {spacings[0]:g}: the period is unclear."
        )
        others = "`absent: zero` if a skipped date had no cases, or `absent: carried` if the next report holds them"
        table.fail(row, cause, f"{remedy} Or give {others}, or each row's own `start` and `end`.")
    return usual


def refuse_changed_spacing(reports: Reports) -> None:
    """A series that starts or ends with a run of longer gaps has had two periods, and its rows say neither."""
    table, days = reports.table, reports.listed_stamps
    if reports.span not in ("day", "") or "period" in table.options:
        return
    if has_replicates(table):
        is_new = (np.diff(reports.stamps, prepend=-np.inf) != 0) | (np.diff(reports.unit, prepend=-1) != 0)
        reports = reports.rows(is_new)
    is_complete = len(reports.unit) == (reports.unit[-1] + 1) * len(days)
    edges = np.array([0, len(days)]) if is_complete else series_edges(reports)
    for first, end in pairwise(edges):
        gaps = np.round(np.diff(reports.stamps[first:end]), 9)
        change = _change_of_spacing(gaps)
        if change is None:
            continue
        before, after = usual_gap(gaps[:change]), usual_gap(gaps[change:])
        cause = f"the days between rows change from {before:g} to {after:g} at {quoted(reports.when(first + change))}."
        remedy = (
            "Name columns with each row's own `start` and `end`, or fit one part with `since` or `until`. If "
            f"each value covers the time since the last, {table.how_to_add('absent: carried')}; if the dates "
            "between are unknown, `absent: missing`."
        )
        table.fail(first + change, f"{cause} So the values cover different periods.", remedy)


def _change_of_spacing(gaps: Floats) -> int | None:
    """The number of gaps before it."""
    if len(gaps) <= 2 or gaps.max() <= 1.2 * gaps.min():
        return None
    if run := _longer_run(gaps):
        return run
    if run := _longer_run(gaps[::-1]):
        return len(gaps) - run
    return None


def _longer_run(gaps: Floats) -> int:
    """How many of the first gaps are alike and longer than most of the rest, if that is too many for skipped rows."""
    is_month = (gaps >= 28) & (gaps <= 31)
    alike = is_month if is_month[0] else gaps == gaps[0]
    run = int(np.argmin(alike)) if not alike.all() else 0
    if not run or len(gaps) - run < 2:
        return 0
    short = usual_gap(gaps[run:])
    if gaps[0] < 1.5 * short:
        return 0
    fewest = 3 if gaps[0] >= 7 else 7
    if (gaps[:run] % short).any():  # which skipped rows cannot give
        fewest = 2
    return run if run >= fewest and (gaps[run:] == short).mean() >= 0.5 else 0


def _gaps(reports: Reports) -> Floats:
    if reports.baselines is not None:
        return np.round(reports.stamps - reports.baselines, 9)
    within_unit = np.round(np.diff(reports.stamps)[np.diff(reports.unit) == 0], 9)
    within_unit = within_unit[within_unit > 0]  # replicates share a date
    gaps = np.round(np.diff(reports.listed_stamps), 9)
    if len(within_unit) and not np.isin(reports.listed_stamps, reports.stamps, invert=True).any():
        gaps = gaps if within_unit.min() == gaps.min() else within_unit  # patches may report on different days
    return gaps if len(gaps) else np.round(np.diff(reports.file_stamps), 9)


def warn_of_overlap(reports: Reports) -> None:
    """For a `period` that is longer than the rows are apart."""
    table = reports.table
    if "period" not in table.options or "rolling" in table.options or reports.baselines is not None:
        return
    period = read_frequency(reports, has_flows=True, start=None).period
    gaps = np.where(np.diff(reports.unit) == 0, np.diff(reports.stamps), 0)
    overlaps = np.where(gaps > 0, np.maximum(period - gaps, 0), 0)
    if overlaps.sum() > _MOST_OVERLAP * period * np.count_nonzero(gaps):
        row = int(np.argmax(overlaps > 1e-9))
        table.notices.warn(
            f"{table.place(row + 1)}: `period` makes each value cover {counted(period, 'day')}, but rows are as little "
            f"as {counted(round(gaps[row], 9), 'day')} apart, so they overlap. If each is a total over that period, "
            f"write `rolling: {period:g}` in place of `period`. To add the rows up, write `aggregate: {period:g}`."
        )


def note_period(reports: Reports, frequency: Frequency) -> None:
    table = reports.table
    if reports.own_periods and reports.baselines is not None:
        table.notices.note(f"{reports.name}: each value covers its own period.")
    elif reports.baselines is not None:
        what = "is the rise in a running total" if table.flag("cumulative") else "covers the time"
        table.notices.note(f"{reports.name}: each value {what} since the row before it.")
    elif frequency.calendar_unit:
        table.notices.note(f"{reports.name}: each value covers a calendar {frequency.calendar_unit}.")
    else:
        _warn_of_new_years_days(reports, frequency.period)
        _note_spacing(reports, frequency)
        _warn_of_longer_periods(reports, frequency.period)


def _warn_of_new_years_days(reports: Reports, period: float) -> None:
    table = reports.table
    is_yearly = reports.dated and period in (365, 366) and "dated" not in table.options
    if is_yearly and bound_calendar_periods(reports.file_stamps, "year", "start"):
        table.notices.warn(
            f"{table.source}: every date is 1 January, and is read as the end of the year before it. If each "
            f"names its own year, {table.how_to_add('calendar: year')}; if not, `dated: end`."
        )


def _note_spacing(reports: Reports, frequency: Frequency) -> None:
    is_open = reports.span == "day" and frequency.period > frequency.lead and "dated" not in reports.table.options
    ends = " that end with its date" if is_open else ""
    hint = " If they start with it, give `dated: start`." if is_open else ""
    days = counted(frequency.period, "day")
    reports.table.notices.note(
        f"{reports.name}: each value covers {days}{ends}, which is the rows' usual spacing.{hint}"
    )


def _warn_of_longer_periods(reports: Reports, period: float) -> None:
    """Three equal gaps in a row look less like missing rows than like a longer period."""
    if reports.table.options.keys() & {"absent", "line_list"}:
        return
    gaps = np.where(np.diff(reports.unit) == 0, np.round(np.diff(reports.stamps), 9), 0)
    in_a_run = (gaps[2:] > period) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2])
    is_odd = (gaps >= 28) & (gaps <= 31) & (gaps % period > 0)  # a month among weeks
    rows = np.flatnonzero(is_odd | np.pad(in_a_run, (0, len(gaps) - len(in_a_run))))
    if len(rows):
        reports.table.notices.warn(
            f"{reports.table.place(rows[0] + 1)}: here values come every {gaps[rows[0]]:g} days, but each is read as "
            f"covering {period:g}. If they cover more, give `absent: carried`, or `start` and `end`; "
            "if not, `absent: missing`."
        )
