"""`absent: carried`, and the warnings for a file that does not say what a skipped date means."""

from calendar import day_name
from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import counted, listed, quoted
from patchsim_bayes.inputs.observations.batches import PositiveCounts, awaiting_a_report, catch_ups, zeros_beside
from patchsim_bayes.inputs.observations.periods import read_frequency
from patchsim_bayes.inputs.observations.replicates import has_replicates
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.rows import likelihood_of
from patchsim_bayes.inputs.observations.series import largest_series, usual_spacing
from patchsim_bayes.inputs.tables.table import Mask
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats, Integers

_FEW = 5  # a count that is small enough to have zeros beside it
_FALSE_ALARMS = 1e-4  # for each of the 128 sets of weekdays
_IMPLAUSIBLE = 1e-3  # the chance of zeros that are carried. To carry a true 0 only joins two periods


def _as_rises(totals: Reports) -> Reports:
    rises = np.where(np.diff(totals.unit, prepend=-1) == 0, np.diff(totals.values, prepend=np.nan), np.nan)
    return replace(totals, values=rises, highest=rises)


def without_idle_totals(totals: Reports) -> Reports:
    """Under `absent: carried`, a running total that is only repeated is no report, if that is implausible."""
    totals = totals.with_missing(_idle(_as_rises(totals)))
    known = np.flatnonzero(~np.isnan(totals.values))
    made_up = np.zeros(len(totals.values), dtype=bool)
    made_up[known] = _made_up(_as_rises(totals.rows(known)))
    return totals.with_missing(made_up)


def _made_up(counts: Reports) -> Mask:
    """The implausible zeros that the next report makes up for, or is yet to."""
    if counts.table.format_version < 3 or not (counts.highest == 0).any():
        return np.zeros(len(counts.values), dtype=bool)
    positive = PositiveCounts.of(counts, _since_last_value(counts))
    rows = catch_ups(positive, _IMPLAUSIBLE)
    pending = zeros_beside(counts, awaiting_a_report(positive, rows, _IMPLAUSIBLE), after=True)
    counts.table.tell_left_out(pending, "these zeros are implausible, and await the next report")
    zeros = zeros_beside(counts, rows)
    if zeros.any():
        counts.table.note(
            f"{counted(zeros.sum(), 'implausible 0 is', 'implausible zeros are')} carried to the next report, which "
            f"makes up for that. The first is on line {counts.table.cells.index[zeros].min()}."
        )
    return zeros | pending


def _since_last_value(reports: Reports) -> Floats:
    """In usual periods, and 1 for a series' first."""
    known = np.flatnonzero(~np.isnan(reports.values))
    periods = np.ones(len(reports.values))
    follows = np.diff(reports.unit[known]) == 0
    periods[known[1:][follows]] = np.diff(reports.stamps[known])[follows] / (usual_spacing(reports) or 1)
    return periods


def _idle(counts: Reports) -> Mask:
    idle = _closed_days(counts) & (counts.values == 0)
    if idle.any():
        days = _weekdays(counts, counts.stamps[idle])
        counts.table.note(
            f"{idle.sum():,} days without new cases on {days}, which hardly ever have any, are carried too."
        )
    return idle


def carried(reports: Reports) -> Reports:
    """Each value covers the time since the one before it. The first covers a period, and empty cells before it."""
    reports = reports.with_missing(_idle(reports))
    reports = reports.with_missing(_made_up(reports))
    has_value = ~np.isnan(reports.values)
    if not has_value.any():
        return reports
    reported = reports.rows(has_value)
    is_first = np.diff(reported.unit, prepend=-1) != 0
    baselines = np.roll(reported.stamps, 1)
    spaced = reported if is_first.all() else replace(reported, baselines=baselines).rows(~is_first)
    frequency = read_frequency(spaced, has_flows=True, start=None)
    listed_first = reports.stamps[np.searchsorted(reports.unit, reported.unit)]
    if frequency.months_from is None:
        shortest_gap = np.diff(reports.listed_stamps).min(initial=frequency.period)
        has_empties = listed_first < reported.stamps
        before = listed_first - np.where(has_empties, shortest_gap, frequency.period)
    else:
        before = np.array([frequency.shifted(stamp, np.array(-1)) for stamp in listed_first])
    return replace(reported, baselines=np.where(is_first, before, baselines))


def warn_of_gaps(reports: Reports) -> None:
    """For a stream of counts that does not say what a skipped date means. Its missing values are still in it."""
    table = reports.table
    if has_replicates(table):
        return
    is_total = table.flag("cumulative")
    if is_total:  # whose differences cover any skipped dates
        reports = _as_rises(reports)
    has_zeros = (reports.values == 0).any()
    closed = _closed_units(reports)
    if is_total and closed.any():
        standstills = np.bincount(7 * reports.unit + _weekday_of(reports), reports.values == 0, closed.size)
        closed &= standstills.reshape(closed.shape) > 1
    if closed.any() and (row := _first_batch(reports, closed)) is not None:
        days = _weekdays(reports, np.flatnonzero(closed[reports.unit[row]]))
        table.notices.warn(
            f"{table.place(row)}: there is hardly ever a count on {days}, and the next one is high, as here. If it "
            f"holds those days' cases, {table.how_to_add('absent: carried')}; if not, `absent: missing`."
        )
    elif not is_total and not has_zeros and (row := _first_skip(reports)) is not None:
        table.notices.warn(
            f"{table.place(row)}: the file skips dates, as next to {quoted(reports.when(row))}, and holds no 0. They "
            f"are read as missing. If they had no cases, {table.how_to_add('absent: zero')}; if the next report holds "
            "their cases, `absent: carried`; if they are unknown, `absent: missing`."
        )
    elif has_zeros and likelihood_of(table)[0].counts:  # a rate from a small sample is often 0, and then high
        _warn_of_catch_ups(largest_series(reports))


def _warn_of_catch_ups(counts: Reports) -> None:
    table = counts.table
    positive = PositiveCounts.of(counts, _since_last_value(counts) if table.flag("cumulative") else None)
    rows = catch_ups(positive, 10 * _FALSE_ALARMS / len(counts.values))
    if len(rows):
        row = table.earliest(np.isin(np.arange(len(counts.values)), rows))
        others = f", and {counted(len(rows) - 1, 'other')} like it" if len(rows) > 1 else ""
        table.notices.warn(
            f"{table.place(row)}: a high count follows an implausible 0, on {counts.when(row)}{others}. If such a "
            f"report holds the cases of the zeros before it, {table.how_to_add('absent: carried')}; if not, "
            "`absent: missing`."
        )


def _first_skip(reports: Reports) -> int | None:
    days = reports.listed_stamps
    is_complete = len(reports.unit) == (reports.unit[-1] + 1) * len(days)
    rows = slice(len(days) if is_complete else None)  # the first series of a complete table speaks for all
    stamps = reports.stamps[rows]
    gaps = np.diff(stamps)
    same_unit = np.diff(reports.unit[rows]) == 0
    if not same_unit.any():
        return None
    if setting := reports.table.options.get("period"):
        period = setting.number(0)
    else:
        period = {"week": 7, "month": 31, "year": 366}.get(reports.span, gaps[same_unit].min())
    skips = np.append(False, same_unit & (gaps > 1.2 * period))
    if not is_complete and np.fmin.reduce(reports.values) <= _FEW:  # a series that starts late or ends early
        skips |= np.append(True, ~same_unit) & (stamps >= days[0] + period)
        skips |= np.append(~same_unit, True) & (stamps <= days[-1] - period)
    if not skips.any():
        return None
    return reports.table.earliest(np.pad(skips, (0, len(reports.unit) - len(skips))))


def _closed_units(reports: Reports) -> Mask:
    """(unit, weekday): the days of the week on which a series has no count, more often than chance would have it."""
    units = len(reports.level.first)
    if not _has_weeks_of_days(reports) or _is_plainly_open_daily(reports):
        return np.zeros((units, 7), dtype=bool)
    positive = np.flatnonzero(reports.highest > 0)
    unit = reports.unit[positive]
    stamps = reports.stamps[positive].astype(np.intp)
    by_weekday = np.bincount(7 * unit + stamps % 7, minlength=7 * units).reshape(units, 7)
    weeks_per_unit = int(reports.listed_stamps[-1]) // 7 + 1
    weeks, week = np.unique(unit * weeks_per_unit + stamps // 7, return_inverse=True)
    owner = weeks // weeks_per_unit
    # A geometric count of mean m is 0 with probability 1 / (1 + m), and reported counts are seldom more dispersed.
    surprise = np.log1p(np.bincount(week, np.maximum(reports.values[positive], 1)) / 7)
    # Where some weekday has a count in nearly every week, a stray report does not open another.
    busiest = by_weekday.max(axis=1)
    active_weeks = np.bincount(owner, minlength=units)
    is_dense = (busiest >= 0.9 * active_weeks) & (np.bincount(owner, surprise, units) > 2 * active_weeks)
    closed = by_weekday <= np.where(is_dense, 0.1 * busiest, 0)[:, None]
    # A series' first and last weeks may be partial, and so say nothing.
    is_inner = (np.diff(owner, prepend=-1) == 0) & (np.diff(owner, append=-1) == 0)
    evidence = np.bincount(owner[is_inner], surprise[is_inner], units)
    alone = closed & (evidence * closed.sum(axis=1) > np.log(units / _FALSE_ALARMS))[:, None]
    everywhere = closed.all(axis=0)
    return alone | (everywhere & (evidence.sum() * everywhere.sum() > -np.log(_FALSE_ALARMS)))


def _has_weeks_of_days(reports: Reports) -> bool:
    days = reports.listed_stamps
    are_days = reports.span in ("day", "") and not (days % 1).any()
    return bool(are_days and 13 <= np.ptp(days) <= MAX_DAYS and np.diff(days).min() < 7)


def _is_plainly_open_daily(reports: Reports) -> bool:
    """A quick look at the first weeks of a complete table."""
    days, units = reports.listed_stamps, len(reports.level.first)
    if len(reports.unit) != units * (np.ptp(days) + 1):
        return False
    head = reports.highest.reshape(units, -1)[:, : 7 * min(len(days) // 7, 8)]
    return bool(((head.reshape(units, -1, 7) > 0).mean(axis=1) > 0.5).all())


def _closed_days(reports: Reports) -> Mask:
    return _closed_units(reports)[reports.unit, _weekday_of(reports)]


def _weekday_of(reports: Reports) -> Integers:
    return reports.stamps.astype(np.intp) % 7


def _weekdays(reports: Reports, stamps: np.ndarray) -> str:
    days = sorted(np.unique(stamps.astype(int) % 7), key=lambda day: (day - 1) % 7)
    return listed(day_name[(day - 1) % 7] if reports.dated else f"t = {day} mod 7" for day in days)


def _first_batch(reports: Reports, closed: Mask) -> int | None:
    """A report after closed days, if those are nearer to holding the whole gap's cases than to holding a day's."""
    weekday = _weekday_of(reports)
    affected = closed[reports.unit].any(axis=1)
    rows = np.flatnonzero(affected & ~closed[reports.unit, weekday] & ~np.isnan(reports.values))
    lengths = np.ones(closed.shape)  # (unit, weekday): 1, and the closed days just before it
    for _ in range(6):
        lengths = 1 + np.where(np.roll(closed, 1, axis=1), np.roll(lengths, 1, axis=1), 0)
    unit, values = reports.unit[rows], reports.values[rows]
    covers = lengths[unit, weekday[rows]]
    weekly = (covers >= 7) & (values > 0)
    if weekly.any() and len(rows) < affected.sum():
        return int(rows[np.argmax(weekly)])
    beside = (covers[:-2] + covers[2:]) / 2
    after = np.flatnonzero((unit[:-2] == unit[2:]) & (covers[1:-1] > beside))
    if not len(after):
        return None
    usual = (values[after] + values[after + 2]) / 2
    is_high = values[after + 1].sum() > (usual * np.sqrt(covers[after + 1] / beside[after])).sum()
    return int(rows[after[np.argmax(values[after + 1] > usual)] + 1]) if is_high else None
