"""Warnings about values that were read as counts for each period, but look like something else."""

import numpy as np

from patchsim_bayes.errors import counted, listed
from patchsim_bayes.inputs.observations import batches, smoothness
from patchsim_bayes.inputs.observations.replicates import has_replicates
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.rows import likelihood_of
from patchsim_bayes.inputs.observations.series import (
    in_place,
    largest_series,
    periods_covered,
    series_edges,
    usual_spacing,
)
from patchsim_bayes.inputs.tables import running_totals
from patchsim_bayes.inputs.tables.headers import headers_of, warn_if_named_as_rate
from patchsim_bayes.model.expressions.graph import Floats, Integers

_FALSE_ALARMS = 1e-4  # for a file
_SERIES_FOR_ROLLING, _MOST_NAMED = 10, 3
_SILENT_DAYS, _SILENT_PERIODS = 5, 2  # of zeros, beyond a long weekend
_ABSENT_DAYS, _ABSENT_PERIODS = 14, 4  # with no row, beyond a late report


def warn_of_misreading(reports: Reports) -> None:
    """For a stream whose mean counts flows."""
    table = reports.table
    likelihood = likelihood_of(table)[0]
    if likelihood.counts or "mean" not in table.options:
        _warn_of_rates_and_means(reports)
    if has_replicates(table):
        return
    running_totals.warn_if_running_total(table, reports.unit, reports.values)
    sample = largest_series(reports)
    if not table.options.keys() & {"rolling", "line_list"} and reports.baselines is None:
        _warn_of_rolling_sums(sample)
    _warn_of_ended_rows(reports)
    if likelihood.counts and _first_fraction(reports) is None:
        positive = batches.PositiveCounts.of(sample, periods_covered(sample))
        _warn_of_backlogs(sample, positive, len(reports.values))
        _warn_of_final_zeros(reports, sample, positive)


def warn_of_unscaled_values(reports: Reports) -> None:
    """For any other stream, such as one of the beds in use."""
    if likelihood_of(reports.table)[0].counts:
        warn_if_named_as_rate(reports.table, reports.column)
        _warn_of_ended_rows(reports)


def _warn_of_rates_and_means(reports: Reports) -> None:
    table = reports.table
    if "scale" in table.options or warn_if_named_as_rate(table, reports.column):
        return
    means = [header for header in headers_of(table, reports.column) if header.is_mean]
    spacing = usual_spacing(reports)
    if means and not table.flag("cumulative"):
        days = spacing if spacing > 1 else means[0].days or 7
        rolling = f" and `rolling: {days:g}`" if spacing < days and "rolling" not in table.options else ""
        table.notices.warn(
            f"{table.source}: {means[0].label} looks like a mean, but is read as each period's count. If it is the "
            f"mean of {days:g} days, {table.how_to_add(f'scale: {days:g}')}{rolling}; if it holds counts, `scale: 1`."
        )
    elif likelihood_of(table)[0].counts and (row := _first_fraction(reports)) is not None:
        table.notices.warn(
            f"{table.place(row)}: {reports.values[row]:g} is not a count. If the values are 7-day means, "
            f"{table.how_to_add('scale: 7')}; if they are rates, one such as `scale: population / 100000`. Or else "
            "give a `likelihood` for continuous values."
        )


def _first_fraction(reports: Reports) -> int | None:
    """An early row whose value is not whole, and is not yet to be rounded."""
    is_fraction = reports.values[:1000] % 1 > 0
    return int(np.argmax(is_fraction)) if is_fraction.any() and "scale" not in reports.table.options else None


def _warn_of_rolling_sums(reports: Reports) -> None:
    table, spacing = reports.table, usual_spacing(reports)
    if not spacing or reports.span == "month":
        return
    for header in headers_of(table, reports.column):
        days = header.days or (7 if header.is_rolling else 0)
        if days > spacing and days % spacing == 0:
            return _tell_of_rolling_sums(reports, f"{header.label} looks like", days, spacing)
    if spacing == 1 and (window := smoothness.rolling_window(_daily_runs(reports))):
        _tell_of_rolling_sums(reports, "the values change from day to day like", window, spacing)


def _tell_of_rolling_sums(reports: Reports, evidence: str, days: int, spacing: float) -> None:
    table = reports.table
    table.notices.warn(
        f"{table.source}: {evidence} rolling sums or means of {days} days, so each case may be counted "
        f"{days / spacing:g} times. If they are sums, {table.how_to_add(f'rolling: {days}')}, and for means also "
        f"`scale: {days}`; if each row has only its own cases, `rolling: {spacing:g}`."
    )


def _daily_runs(reports: Reports) -> list[Floats]:
    """Exact values of consecutive days, around the peaks of the largest series."""
    is_exact = reports.values == reports.highest
    goes_on = (np.diff(reports.stamps) == 1) & (np.diff(reports.unit) == 0) & is_exact[1:] & is_exact[:-1]
    runs = np.flatnonzero(np.concatenate([[True], ~goes_on, [True]]))
    long_runs = np.flatnonzero(np.diff(runs) >= smoothness.FEWEST_DAYS)
    peaks = np.maximum.reduceat(reports.values, runs[:-1])[long_runs]
    around_peaks = []
    for run in long_runs[np.argsort(-peaks)[:_SERIES_FOR_ROLLING]]:
        values = reports.values[runs[run] : runs[run + 1]]
        start = max(min(int(values.argmax()) - smoothness.MOST_DAYS // 2, len(values) - smoothness.MOST_DAYS), 0)
        around_peaks.append(values[start : start + smoothness.MOST_DAYS])
    return around_peaks


def _warn_of_backlogs(reports: Reports, positive: batches.PositiveCounts, rows_in_file: int) -> None:
    table = reports.table
    if "outliers" in table.options or table.choice("slips") == "kept":
        return
    rows, levels = batches.backlogs(positive, rows_in_file)
    if not len(rows):
        return
    order = np.argsort(levels - reports.values[rows])[:_MOST_NAMED]
    emptied = "" if table.flag("cumulative") or table.flag("line_list") else "empty its cell, or "
    lead_in = ", such as" if len(rows) > len(order) else ":"
    examples = [
        f"{reports.values[row]:,.0f}{in_place(reports, row)} on {reports.when(row)} (amid about {level:,.0f})"
        for row, level in zip(rows[order], levels[order], strict=True)
    ]
    table.notices.warn(
        f"{table.place(rows[order[0]])}: {counted(len(rows), 'count looks', 'counts look')} like a backlog of older "
        f"cases{lead_in} {listed(examples)}. So that the fit does not follow such "
        f"a count, {emptied}{table.how_to_add('outliers: 1e-6')}; if it is right, `slips: kept`."
    )


def _warn_of_final_zeros(reports: Reports, sample: Reports, positive: batches.PositiveCounts) -> None:
    table, spacing = reports.table, usual_spacing(reports)
    if not spacing or table.choice("slips") == "kept":
        return
    if sample is not reports:  # a place that has stopped is seldom among the largest
        ends = series_edges(reports)[1:] - 1
        stopped = ends[(reports.highest[ends] == 0) & (reports.highest[ends - 1] == 0)]
        if not len(stopped):
            return
        sample = largest_series(reports, among=reports.unit[stopped])
        positive = batches.PositiveCounts.of(sample, periods_covered(sample))
    chance = _FALSE_ALARMS / len(reports.level.first)
    periods = max(_SILENT_DAYS / spacing, _SILENT_PERIODS)
    rows = batches.last_before_silence(positive, chance, periods)
    if len(rows):
        table.notices.warn(
            f"{table.place(rows[0])}: the counts drop at once to 0, and stay there, {_after(sample, rows)}. If "
            f"reporting has stopped, {table.how_to_add('until: ...')}, or {_what_to_do_with_zeros(reports)}; if the "
            "zeros are right, add `slips: kept`."
        )


def _what_to_do_with_zeros(reports: Reports) -> str:
    remedy = "empty those cells"
    if "absent" in reports.table.options:
        remedy = "give `absent: missing` and a row for each true 0"
    if len(reports.level.first) > 1:
        remedy += "; if a place was merged into another, give `rename`"
    return remedy


def _warn_of_ended_rows(reports: Reports) -> None:
    table, spacing = reports.table, usual_spacing(reports)
    if table.options.keys() & {"absent", "line_list"} or reports.trials is not None:
        return
    edges = series_edges(reports)
    lasts = (edges[1:] - 1)[np.diff(edges) >= _ABSENT_PERIODS]
    silence = reports.stamps[edges[1:] - 1].max() - reports.stamps[lasts]
    rows = lasts[silence >= max(_ABSENT_DAYS, _ABSENT_PERIODS * spacing)]
    if len(rows):
        table.notices.warn(
            f"{table.place(rows[0])}: there is no value {_after(reports, rows)}, though other series go on. If a place "
            f"was merged into another, {table.how_to_add('rename: {old: new}')}; if it had no more cases, "
            "`absent: zero`; if they are unknown, `absent: missing`."
        )


def _after(reports: Reports, rows: Integers) -> str:
    named = [f"after {reports.when(row)}{in_place(reports, row)}" for row in rows[:_MOST_NAMED]]
    if len(rows) > len(named):
        named.append(f"in {len(rows) - len(named):,} more")
    return listed(named)
