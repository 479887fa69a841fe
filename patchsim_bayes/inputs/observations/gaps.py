"""What a skipped date means: `absent`, and the warnings for a file that does not say."""

from calendar import day_name
from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.observations.periods import read_frequency, usual_gap
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.inputs.tables.sources import cells_named
from patchsim_bayes.inputs.tables.table import Mask
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.expressions.graph import Floats, Integers

_FEW = 5  # a count that is small enough to have zeros beside it
_FALSE_ALARMS = 1e-4  # for each of the 128 sets of weekdays


def with_zeros(reports: Reports, first: float, last: float) -> Reports:
    """A value for every period from `first` to `last` in every unit. A running total stays as it was."""
    table, is_line_list = reports.table, reports.table.flag("line_list")
    if reports.trials is not None:
        cause = "a date with no row has no trials, so it cannot count as 0."
        table.options["likelihood"].fail(cause, "Remove `absent` or `line_list`.")
    if last - first > MAX_DAYS:
        raise InputError(table.source, f"the rows span over {MAX_DAYS:,} days.", "Check the dates, or give `since`.")
    if is_line_list and reports.span in ("day", ""):
        days, place = _bins(reports, first, last)
    else:
        days = _every_period(reports, first, last)
        place = np.searchsorted(days, reports.stamps - 1e-9).clip(max=len(days) - 1)
        remedy = f"To give the period in days, {table.how_to_add('period: 1')}."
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
    return _cut_short(filled, last) if is_line_list and reports.span in ("day", "") else filled


def _bins(reports: Reports, first: float, last: float) -> tuple[Floats, Integers]:
    """The stamps of a line list's periods, which start with its first day, and each row's place among them."""
    setting = reports.table.options.get("period")
    period = 1.0 if setting is None else setting.whole(1, MAX_DAYS) if reports.dated else setting.number(1e-3, MAX_DAYS)
    grain = 1.0 if period >= 1 else period
    before = (np.ceil(first / grain - 1e-9) - 1) * grain
    ends = np.round(before + period * np.arange(1, np.ceil((last - before) / period - 1e-9) + 1), 9)
    from_start = reports.table.choice("dated", "start", "end") == "start"
    return ends - period + reports.dated if from_start else ends, np.searchsorted(ends, reports.stamps - 1e-9)


def _cut_short(reports: Reports, last: float) -> Reports:
    """A line list may end inside a period, which then covers only the days up to that end."""
    frequency, table = read_frequency(reports, True, None), reports.table
    (begins, ends), end = frequency.spans(reports.stamps), np.ceil(last - 1e-9) + reports.dated
    if ends[-1] <= end:
        return reports
    if table.choice("dated", "start", "end") == "start":
        shorter = replace(reports, listed_stamps=reports.listed_stamps[:-1])
        return shorter.without(ends > end, "their period is not yet complete")
    table.note(f"the last period covers only {end - begins[-1]:g} day(s). To change that, give `until`.")
    stamps = np.minimum(ends, end) - reports.dated
    return replace(
        reports, stamps=stamps, listed_stamps=np.unique(stamps), baselines=begins - reports.dated, own_periods=True
    )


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
            raise InputError(table.source, cause, f"To give it in days, {table.how_to_add('period: 1')}.")
        if not are_months:
            reports = replace(reports, table=table.with_role("period", f"{shortest:.10g}"))
    frequency, anchor = read_frequency(reports, True, None), reports.stamps[0]
    step = frequency.period if frequency.months_from is None else 28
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
    places = {table.find("patch"), table.find("group")}
    is_chosen = "columns" in table.options or any(
        table.named(each) in places or np.isin(labels["patch"], cells_named(own)).any()
        for each, own in (table.options["where"].entries() if table.filters else {}).items()
    )
    if is_chosen:
        return np.unique(reports.unit)
    ids = Ids(list(dict.fromkeys(labels["patch"])))
    dropped = (
        [ids.position(each) for each in cells_named(table.options["exclude"])] if "exclude" in table.options else []
    )
    return np.union1d(
        np.flatnonzero(~np.isin(labels["patch"], [ids.known[e] for e in dropped if e >= 0])), reports.unit
    )


def carried(reports: Reports) -> Reports:
    """Each value covers the time since the one before it. The first covers a period, and empty cells before it."""
    table = reports.table
    if (closed := _closed_days(reports) & (reports.values == 0)).any():
        table.note(
            f"{closed.sum():,} zeros on {_weekdays(reports, reports.stamps[closed])}, which never have a count, are "
            "carried too."
        )
        reports = reports.with_missing(closed)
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
    table, closed = reports.table, _closed_units(reports)
    if closed.any() and (row := _first_batch(reports, closed)) is not None:
        days = _weekdays(reports, np.flatnonzero(closed[reports.unit[row]]))
        table.notices.warn(
            f"{table.place(row)}: there is never a count on {days}, and the next one is high, as here. If it holds "
            f"those days' cases, {table.how_to_add('absent: carried')}; if not, `absent: missing`."
        )
    elif not (reports.values == 0).any() and (row := _first_skip(reports)) is not None:
        table.notices.warn(
            f"{table.place(row)}: the file skips dates, as next to {quoted(reports.when(row))}, and holds no 0. They "
            f"are read as missing. If they had no cases, {table.how_to_add('absent: zero')}; if the next report holds "
            "their cases, `absent: carried`; if they are unknown, `absent: missing`."
        )


def _first_skip(reports: Reports) -> int | None:
    days, is_complete = reports.listed_stamps, len(reports.unit) == (reports.unit[-1] + 1) * len(reports.listed_stamps)
    unit, stamps = (each[: len(days)] if is_complete else each for each in (reports.unit, reports.stamps))
    gaps, same = np.diff(stamps), np.diff(unit) == 0
    if not same.any():
        return None
    setting = reports.table.options.get("period")
    period = setting.number(0) if setting else {"week": 7, "month": 31}.get(reports.span, gaps[same].min())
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
        if (head.reshape(units, -1, 7) > 0).any(axis=1).all():
            return none
    counted = np.flatnonzero(reports.highest > 0)
    unit, stamps = reports.unit[counted], reports.stamps[counted].astype(np.intp)
    closed = np.bincount(7 * unit + stamps % 7, minlength=7 * units).reshape(units, 7) == 0
    # A geometric count of mean m is 0 with probability 1 / (1 + m), and reported counts are seldom more dispersed.
    weeks, week = np.unique(unit * (int(days[-1]) // 7 + 1) + stamps // 7, return_inverse=True)
    surprise = np.log1p(np.bincount(week, np.maximum(reports.values[counted], 1)) / 7)
    owner = weeks // (int(days[-1]) // 7 + 1)
    # A series' first and last weeks may be partial, and so say nothing.
    is_inner = (np.diff(owner, prepend=-1) == 0) & (np.diff(owner, append=-1) == 0)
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
