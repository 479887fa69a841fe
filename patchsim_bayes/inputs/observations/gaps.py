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
from patchsim_bayes.model.expressions.graph import Floats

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
    if (zeros := zeros_beside(counts, rows)).any():
        counts.table.note(
            f"{counted(zeros.sum(), 'implausible 0 is', 'implausible zeros are')} carried to the next report, which "
            f"makes up for that. The first is on line {counts.table.cells.index[zeros].min()}."
        )
    return zeros | pending


def _since_last_value(reports: Reports) -> Floats:
    """In usual periods, and 1 for a series' first."""
    known, periods = np.flatnonzero(~np.isnan(reports.values)), np.ones(len(reports.values))
    follows = np.diff(reports.unit[known]) == 0
    periods[known[1:][follows]] = np.diff(reports.stamps[known])[follows] / (usual_spacing(reports) or 1)
    return periods


def _idle(counts: Reports) -> Mask:
    if (idle := _closed_days(counts) & (counts.values == 0)).any():
        days = _weekdays(counts, counts.stamps[idle])
        counts.table.note(
            f"{idle.sum():,} days without new cases on {days}, which hardly ever have any, are carried too."
        )
    return idle


def carried(reports: Reports) -> Reports:
    """Each value covers the time since the one before it. The first covers a period, and empty cells before it."""
    reports = reports.with_missing(_idle(reports))
    reports = reports.with_missing(_made_up(reports))
    listed_first = reports.stamps[np.searchsorted(reports.unit, reports.unit)]
    has_value = ~np.isnan(reports.values)
    own, is_first = reports.rows(has_value), np.diff(reports.unit[has_value], prepend=-1) != 0
    if not has_value.any():
        return reports
    baselines = np.roll(own.stamps, 1)
    frequency = read_frequency(
        replace(own, baselines=baselines).rows(~is_first) if not is_first.all() else own, True, None
    )
    if frequency.months_from is None:
        listed_gaps = np.diff(reports.listed_stamps)
        has_empties = listed_first[has_value] < own.stamps
        before = listed_first[has_value] - np.where(
            has_empties, listed_gaps.min(initial=frequency.period), frequency.period
        )
    else:
        before = np.array([frequency.shifted(each, np.array(-1)) for each in listed_first[has_value]])
    return replace(own, baselines=np.where(is_first, before, baselines))


def warn_of_gaps(reports: Reports) -> None:
    """For a stream of counts that does not say what a skipped date means. Its missing values are still in it."""
    if has_replicates(table := reports.table):
        return
    if is_total := table.flag("cumulative"):  # whose differences cover any skipped dates
        reports = _as_rises(reports)
    closed = _closed_units(reports)
    if is_total and closed.any():
        closed &= (
            np.bincount(7 * reports.unit + reports.stamps.astype(np.intp) % 7, reports.values == 0, closed.size) > 1
        ).reshape(closed.shape)
    if closed.any() and (row := _first_batch(reports, closed)) is not None:
        days = _weekdays(reports, np.flatnonzero(closed[reports.unit[row]]))
        table.notices.warn(
            f"{table.place(row)}: there is hardly ever a count on {days}, and the next one is high, as here. If it "
            f"holds those days' cases, {table.how_to_add('absent: carried')}; if not, `absent: missing`."
        )
    elif not is_total and not (reports.values == 0).any() and (row := _first_skip(reports)) is not None:
        table.notices.warn(
            f"{table.place(row)}: the file skips dates, as next to {quoted(reports.when(row))}, and holds no 0. They "
            f"are read as missing. If they had no cases, {table.how_to_add('absent: zero')}; if the next report holds "
            "their cases, `absent: carried`; if they are unknown, `absent: missing`."
        )
    elif likelihood_of(table)[0].counts:  # a rate from a small sample is often 0, and then high
        _warn_of_catch_ups(largest_series(reports))


def _warn_of_catch_ups(counts: Reports) -> None:
    table = counts.table
    positive = PositiveCounts.of(counts, _since_last_value(counts) if table.flag("cumulative") else None)
    if len(rows := catch_ups(positive, 10 * _FALSE_ALARMS / len(counts.values))):
        row = table.earliest(np.isin(np.arange(len(counts.values)), rows))
        others = f", and {counted(len(rows) - 1, 'other')} like it" if len(rows) > 1 else ""
        table.notices.warn(
            f"{table.place(row)}: a high count follows an implausible 0, on {counts.when(row)}{others}. If such a "
            f"report holds the cases of the zeros before it, {table.how_to_add('absent: carried')}; if not, "
            "`absent: missing`."
        )


def _first_skip(reports: Reports) -> int | None:
    days, is_complete = reports.listed_stamps, len(reports.unit) == (reports.unit[-1] + 1) * len(reports.listed_stamps)
    unit, stamps = (each[: len(days)] if is_complete else each for each in (reports.unit, reports.stamps))
    gaps, same = np.diff(stamps), np.diff(unit) == 0
    if not same.any():
        return None
    setting = reports.table.options.get("period")
    period = setting.number(0) if setting else {"week": 7, "month": 31, "year": 366}.get(reports.span, gaps[same].min())
    skips = np.append(False, same & (gaps > 1.2 * period))
    if not is_complete and np.fmin.reduce(reports.values) <= _FEW:  # a series that starts late or ends early
        skips |= np.append(True, ~same) & (stamps >= days[0] + period)
        skips |= np.append(~same, True) & (stamps <= days[-1] - period)
    return reports.table.earliest(np.pad(skips, (0, len(reports.unit) - len(skips)))) if skips.any() else None


def _closed_units(reports: Reports) -> Mask:
    """(unit, weekday): the days of the week on which a series has no count, more often than chance would have it."""
    days, units = reports.listed_stamps, len(reports.level.first)
    none = np.zeros((units, 7), dtype=bool)
    if (
        reports.span not in ("day", "")
        or (days % 1).any()
        or not 13 <= np.ptp(days) <= MAX_DAYS
        or np.diff(days).min() >= 7
    ):
        return none
    if len(reports.unit) == units * (np.ptp(days) + 1):  # a quick look at a complete table
        head = reports.highest.reshape(units, -1)[:, : 7 * min(len(days) // 7, 8)]
        if ((head.reshape(units, -1, 7) > 0).mean(axis=1) > 0.5).all():
            return none
    counted = np.flatnonzero(reports.highest > 0)
    unit, stamps = reports.unit[counted], reports.stamps[counted].astype(np.intp)
    by_weekday = np.bincount(7 * unit + stamps % 7, minlength=7 * units).reshape(units, 7)
    # A geometric count of mean m is 0 with probability 1 / (1 + m), and reported counts are seldom more dispersed.
    weeks, week = np.unique(unit * (int(days[-1]) // 7 + 1) + stamps // 7, return_inverse=True)
    surprise = np.log1p(np.bincount(week, np.maximum(reports.values[counted], 1)) / 7)
    owner = weeks // (int(days[-1]) // 7 + 1)
    # A series' first and last weeks may be partial, and so say nothing.
    is_inner = (np.diff(owner, prepend=-1) == 0) & (np.diff(owner, append=-1) == 0)
    # Where some weekday has a count in nearly every week, a stray report does not open another.
    busiest, active = by_weekday.max(axis=1), np.bincount(owner, minlength=units)
    is_dense = (busiest >= 0.9 * active) & (np.bincount(owner, surprise, units) > 2 * active)
    closed = by_weekday <= np.where(is_dense, 0.1 * busiest, 0)[:, None]
    evidence, everywhere = np.bincount(owner[is_inner], surprise[is_inner], units), closed.all(axis=0)
    alone = closed & (evidence * closed.sum(axis=1) > np.log(units / _FALSE_ALARMS))[:, None]
    return alone | (everywhere & (evidence.sum() * everywhere.sum() > -np.log(_FALSE_ALARMS)))


def _closed_days(reports: Reports) -> Mask:
    return _closed_units(reports)[reports.unit, reports.stamps.astype(np.intp) % 7]


def _weekdays(reports: Reports, stamps: np.ndarray) -> str:
    days = sorted(np.unique(stamps.astype(int) % 7), key=lambda day: (day - 1) % 7)
    return listed(day_name[(day - 1) % 7] if reports.dated else f"t = {day} mod 7" for day in days)


def _first_batch(reports: Reports, closed: Mask) -> int | None:
    """A report after closed days, if those are nearer to holding the whole gap's cases than to holding a day's."""
    weekday = reports.stamps.astype(np.intp) % 7
    affected = closed[reports.unit].any(axis=1)
    rows = np.flatnonzero(affected & ~closed[reports.unit, weekday] & ~np.isnan(reports.values))
    lengths = np.ones(closed.shape)
    for _ in range(6):
        lengths = 1 + np.where(np.roll(closed, 1, axis=1), np.roll(lengths, 1, axis=1), 0)
    unit, values, covers = reports.unit[rows], reports.values[rows], lengths[reports.unit[rows], weekday[rows]]
    if (weekly := (covers >= 7) & (values > 0)).any() and len(rows) < affected.sum():
        return int(rows[np.argmax(weekly)])
    beside = (covers[:-2] + covers[2:]) / 2
    after = np.flatnonzero((unit[:-2] == unit[2:]) & (covers[1:-1] > beside))
    if not len(after):
        return None
    usual = (values[after] + values[after + 2]) / 2
    is_high = values[after + 1].sum() > (usual * np.sqrt(covers[after + 1] / beside[after])).sum()
    return int(rows[after[np.argmax(values[after + 1] > usual)] + 1]) if is_high else None
