"""From a stream's table to its `Reports`, by the keys that say what the rows mean."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.keys.observations import STREAM, STREAM_KEYS
from patchsim_bayes.inputs.observations import gaps, totals
from patchsim_bayes.inputs.observations.age_bands import with_age_bands
from patchsim_bayes.inputs.observations.aggregation import aggregated, check_aggregate
from patchsim_bayes.inputs.observations.last_counts import with_last_counts_checked
from patchsim_bayes.inputs.observations.levels import region_ids
from patchsim_bayes.inputs.observations.misreadings import warn_of_misreading, warn_of_unscaled_values
from patchsim_bayes.inputs.observations.periods import refuse_changed_spacing, warn_of_overlap
from patchsim_bayes.inputs.observations.reporting import periods_to_estimate
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.revisions import revisions_of
from patchsim_bayes.inputs.observations.rows import categories_of, likelihood_of, rows_in_order
from patchsim_bayes.inputs.observations.thousands import checked_against_populations
from patchsim_bayes.inputs.observations.zeros import with_zeros
from patchsim_bayes.inputs.tables import running_totals
from patchsim_bayes.inputs.tables.as_of import AsOf, NoEarlierReportsError
from patchsim_bayes.inputs.tables.patches import LONE_PATCH, Patches
from patchsim_bayes.inputs.tables.resets import with_reset_column
from patchsim_bayes.inputs.tables.rolling import check_rolling, is_multiple, rows_apart, window_of
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.target_data import with_hub_roles
from patchsim_bayes.inputs.tables.timestamps import Stamps, period_columns, read_stamps, stamp_columns
from patchsim_bayes.inputs.tables.vintages import fitted_range, known_at_origin, vintage_column
from patchsim_bayes.inputs.tables.wide import melted
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats, Varies


def stream_settings(config: Fields) -> dict[str, Setting]:
    """A bare table, or the keys of one stream with no name above them, is the stream `cases`."""
    setting = config["Observations"]
    entries = setting.value if isinstance(setting.value, dict) else {}
    if not isinstance(setting.value, dict) or any(key.lower() == "file" for key in entries):
        return {"cases": setting}
    return entries


def stream_options(setting: Setting) -> Fields:
    return setting.fields(STREAM.keys) if isinstance(setting.value, dict) else {"file": setting}


def read_reports(config: Fields, patches: Patches, sources: Sources) -> list[Reports]:
    parameters = config.get("Parameters", NOTHING)
    streams = []
    for name, setting in stream_settings(config).items():
        earlier_notes = len(sources.notices.notes)
        reports = _reports(name, setting, patches, sources, parameters)
        streams.append(replace(reports, notes=tuple(sources.notices.notes[earlier_notes:])))
    return streams


def _reports(name: str, setting: Setting, patches: Patches, sources: Sources, parameters: Setting) -> Reports:
    stamps = _known_rows(name, setting, patches, sources)
    table, as_of = stamps.table, sources.as_of
    likelihood = likelihood_of(table)[0]
    counts_flows = _counts_flows(table, parameters)
    is_count = counts_flows and likelihood.completed is not None  # and not shares of a sample
    check_rolling(stamps)
    check_aggregate(table, counts_flows)
    # Where periods are made from the rows, `last` chooses among the periods.
    is_regrouped = bool(table.options.keys() & {"rolling", "aggregate"})
    rows_wanted = replace(as_of, whole=True, earlier=None) if is_regrouped else as_of
    reports = _in_range(stamps, lambda chosen: rows_in_order(name, chosen, patches), rows_wanted)
    if np.isnan(reports.values).all():
        cause = f"the column {quoted(reports.column)} has no values."
        raise InputError(table.source, cause, "Name the right one with `value`.")
    if is_count and reports.baselines is None and not _absent(table) and "rolling" not in table.options:
        _check_skipped_dates(reports)
    reports = _values_to_fit(reports, as_of)
    if counts_flows:
        warn_of_overlap(reports)
    if is_count:
        warn_of_misreading(reports)
    else:
        warn_of_unscaled_values(reports)
    if "aggregate" in table.options:
        reports = aggregated(reports)
    if is_regrouped:
        reports = _last_periods(reports, as_of)
    if likelihood.counts:
        reports = checked_against_populations(reports, patches)
    _describe(reports, patches)
    return _with_latest_reports_checked(reports, stamps, patches, as_of)


def _known_rows(name: str, setting: Setting, patches: Patches, sources: Sources) -> Stamps:
    table = sources.table(setting, STREAM_KEYS, partial(_as_long, name=name, patches=patches))
    stamps = with_reset_column(read_stamps(_by_day(table)))
    return known_at_origin(with_age_bands(stamps, patches), sources.as_of)


def _as_long(table: Table, name: str, patches: Patches) -> Table:
    table = with_hub_roles(table, name, patches.ids)
    over = table.options.get("over")
    if over and not table.named(over.text()):  # then each category may have a column
        categories = table.matcher(categories_of(table))
        wide = [index for index, header in enumerate(table.cells) if categories.position(header, any_case=True) >= 0]
        if wide:
            table = melted(table, wide, over.text(), "value")
    return patches.as_long(table, "value", name, regions=region_ids(table, patches))


def _values_to_fit(reports: Reports, as_of: AsOf) -> Reports:
    """Without those that are missing, overlap or correct others, and with running totals differenced."""
    table = reports.table
    reports = reports.without(np.isnan(reports.values), "the value is missing, which is not zero")
    if "rolling" in table.options and not as_of.overlapping:
        reports = _without_overlap(reports)
    if table.flag("cumulative"):
        reports = _without_corrections(totals.differenced(_without_corrections(reports)))
    elif not likelihood_of(table)[0].signed:
        reports = _without_corrections(_without_slipped_counts(reports))
    if not len(reports.values):
        raise InputError(table.source, "no value is left to fit.", "Check `value`, `cumulative`, `since` and `until`.")
    return reports


def _check_skipped_dates(reports: Reports) -> None:
    """For counts whose config does not say what a skipped date or a 0 means."""
    table = reports.table
    if table.format_version < 2:
        return
    if not table.flag("cumulative"):
        refuse_changed_spacing(reports)
    gaps.warn_of_gaps(reports)


def _without_overlap(reports: Reports) -> Reports:
    window = window_of(reports.table, reports.dated)
    reports = replace(reports, table=reports.table.with_role("period", f"{window:.10g}"))
    reason = f"each value covers {counted(window, 'day')}, so they overlap the rows that are used"
    reports = reports.without(~rows_apart(reports.unit, reports.stamps, window), reason)
    used = np.unique(reports.stamps)
    # Dates between those that are used still count as periods, if their values are missing.
    days = np.union1d(used, reports.listed_stamps[is_multiple(used[-1] - reports.listed_stamps, window)])
    return replace(reports, listed_stamps=days[(days >= used[0]) & (days <= used[-1])])


def _last_periods(reports: Reports, as_of: AsOf) -> Reports:
    days = reports.listed_stamps
    first = _first_fitted(reports.table, -np.inf, days[-1], as_of)
    if as_of.earlier is not None:
        reports = reports.within(*_earlier_days(days, -np.inf, first, as_of.earlier, 2))
        if not len(reports.values):
            raise NoEarlierReportsError
        return reports
    reports.table.tell_left_out(reports.stamps < first, "they are outside `last`")
    return reports.within(first, np.inf)


def _with_latest_reports_checked(reports: Reports, stamps: Stamps, patches: Patches, as_of: AsOf) -> Reports:
    table = stamps.table
    likelihood = likelihood_of(table)[0]
    periods = periods_to_estimate(table.options)
    if periods is not None:
        if table.flag("cumulative"):
            cause = "it cannot be estimated from the revisions of running totals."
            table.options["completeness"].fail(cause, "List the shares, or names that have priors.")
        reports = replace(reports, revisions=revisions_of(reports, stamps, patches, periods))
    if not likelihood.counts or likelihood.completed is None:
        if table.choice("last_count") == "discount":
            table.options["last_count"].fail(f"it is for counts, and not for a {likelihood.name}.", "Remove it.")
    elif not as_of.whole and as_of.earlier is None:
        reports = with_last_counts_checked(reports, stamps, patches)
    return reports


def _by_day(table: Table) -> Table:
    """A line list's days are kept as days, even if it is to be counted by month."""
    if not table.flag("line_list") or table.choice("calendar") != "month":
        return table
    columns = stamp_columns(table)
    cells = table.distinct(columns[0])[1] if len(columns) == 1 else []
    has_days = any(spelling and len(spelling.parts) != 2 for spelling in map(spelling_of, cells))
    return table.without_option("calendar").with_role("period", "month") if has_days else table


def _counts_flows(table: Table, parameters: Setting) -> bool:
    """Whether the values count events over a period. It is read from the text, since `data` builds no model."""
    if "mean" not in table.options:
        return True
    entries = parameters.value if isinstance(parameters.value, dict) else {}
    definitions = {key.partition("[")[0]: setting for key, setting in entries.items()}
    words: set[str] = set()
    pending = [table.options["mean"].text()]
    while pending:
        new_words = set(re.findall(r"\w+(?:\s*\()?", pending.pop())) - words
        words |= new_words
        pending += [str(definitions[word].value) for word in new_words if word in definitions]
    return any(re.fullmatch(r"flow\s*\(", word) for word in words)


def _absent(table: Table) -> str:
    """What a skipped date means, or nothing if the config does not say."""
    absent = table.choice("absent") or ("zero" if table.flag("line_list") else "")
    if period_columns(table):
        for key in table.options.keys() & {"date", "time", "day", "period", "dated", "line_list"}:
            table.options[key].fail("the rows give their own `start` and `end`.", f"Remove `{key}`.")
        if absent in ("zero", "carried") or table.flag("cumulative"):
            key = "cumulative" if table.flag("cumulative") else "absent"
            table.options[key].fail("the rows give their own `start` and `end`.", f"Remove those, or `{key}`.")
    return absent


def _in_range(stamps: Stamps, read: Callable[[Stamps], Reports], as_of: AsOf) -> Reports:
    """The rows that are fitted, with gaps settled. Those just outside help to read the ones at the ends."""
    table, days = stamps.table, stamps.distinct
    absent = _absent(table)
    since, until = fitted_range(stamps)
    is_total = table.flag("cumulative")
    end = _last_day_of_zeros(stamps, until, as_of) if absent == "zero" else days[days <= until][-1]
    first = _first_fitted(table, since, end, as_of)
    if as_of.earlier is not None:
        first, end = _earlier_days(days, since, first, as_of.earlier, fewest=3 if is_total else 2)
        since, until = first, end
    low = int(np.searchsorted(days, first))
    high = int(np.searchsorted(days, end, side="right"))
    if is_total:  # which needs the total before the first that is fitted
        low = max(low - 1, 0)
    if high - low < len(days):
        limits = "`last`" if first > since else "`since` and `until`"
        table.tell_left_out((stamps.codes < low) | (stamps.codes >= high), f"they are outside {limits}")

    def between(low: int, high: int) -> Reports:
        return replace(read(stamps.between(low, high)), file_stamps=days)

    if is_total:
        try:
            reports = between(low - running_totals.LONGEST_SLIP, high + running_totals.LONGEST_SLIP)
        except InputError:  # a fault in a row that is not fitted must not stop the others
            reports = between(low, high)
        return _totals_in_range(reports, days[low], end, absent)
    if absent == "carried":
        return gaps.carried(between(0, high)).within(first, end)
    if absent == "zero":
        start = since if table.flag("line_list") and since > -np.inf else max(since, days[0])
        reports = between(int(np.searchsorted(days, since)), high)
        return with_zeros(reports, start, end, is_origin=as_of.origin < until).within(first, np.inf)
    return between(low, high)


def _last_day_of_zeros(stamps: Stamps, until: float, as_of: AsOf) -> float:
    """The data go on through days with no row, unless those may not have been published."""
    in_backtest = as_of.origin < np.inf
    if in_backtest and not vintage_column(stamps.table):
        return min(until, as_of.origin)
    if stamps.table.flag("line_list") and until < np.inf and not in_backtest:
        return until
    return min(until, stamps.distinct[-1])


def _totals_in_range(reports: Reports, baseline: float, end: float, absent: str) -> Reports:
    reports = totals.with_resets(reports, skips_are_zero=absent == "zero")
    if reports.table.format_version >= 2:
        reports = totals.without_slips(reports, baseline, end)
    reports = reports.within(baseline, end)
    if absent == "carried":
        return gaps.without_idle_totals(reports)
    if absent == "zero":
        return with_zeros(reports, baseline, end)
    return reports


def _first_fitted(table: Table, since: float, end: float, as_of: AsOf) -> float:
    if "last" not in table.options or as_of.whole:
        return since
    return max(since, end - table.options["last"].number(0, MAX_DAYS) + 1e-6)


def _earlier_days(days: Floats, since: float, first: float, length: float, fewest: int) -> tuple[float, float]:
    """The first and the last of the days that are history, being up to `length` before the `first` that is fitted."""
    before = days[(days < first) & (days >= max(since, first - length))]
    if len(before) < fewest:
        raise NoEarlierReportsError
    return before[0], before[-1]


def _without_slipped_counts(counts: Reports) -> Reports:
    """Counts that were differenced from a total that slipped: a large negative one, and one that makes up for it."""
    if counts.values.min() >= 0 or counts.table.choice("slips") == "kept":
        return counts
    starts = np.flatnonzero(np.diff(counts.unit, prepend=-1))
    sums = 0.5 + np.cumsum(np.insert(counts.values, starts, 0))  # of which none is a true 0
    slipped = running_totals.slips_in(np.insert(counts.unit, starts, counts.unit[starts]), sums)
    slipped = np.delete(slipped | np.roll(slipped, 1), starts + np.arange(len(starts)))
    what = "counts in which a large negative one and its neighbour cancel out. The positive ones are fitted as they are"
    running_totals.warn_of_slips(counts.table, slipped, counts.column, what)
    return counts.rows(~slipped) if "slips" in counts.table.options else counts


def _without_corrections(reports: Reports) -> Reports:
    negative = reports.values < 0
    if not negative.any():
        return reports
    table = reports.table
    row = table.earliest(negative)
    count = negative.sum()
    is_fall = table.flag("cumulative") and reports.baselines is not None
    what = f"{counted(count, 'fall')} in a running total" if is_fall else counted(count, "negative count")
    table.notices.warn(
        f"{table.place(row)}: {what}, from this line on "
        f"({quoted(reports.when(row))}). Such values are taken for corrections, and treated as missing."
    )
    return reports.rows(~negative)


def _describe(reports: Reports, patches: Patches) -> None:
    table, level = reports.table, reports.level
    for axis, labels in patches.strata.axes(Varies.STRATUM & ~level.per).items():
        if len(labels) > 1 and not (level.regions if axis == "patch" else level.bands):
            table.notices.note(f"{table.source} has no {axis} column, so its values are totals over every {axis}.")
    edges = np.searchsorted(reports.unit, np.arange(len(level.first) + 1))
    rows = np.diff(edges)
    zeros = np.diff(np.searchsorted(np.flatnonzero(reports.highest == 0), edges))
    for what, units in (("there are no values", rows == 0), ("every value is 0", (rows > 3) & (zeros == rows))):
        if units.any():
            names = map(
                ", ".join, zip(*(axis_labels[units] for axis_labels in level.labels(LONE_PATCH).values()), strict=True)
            )
            table.note(f"{what} for {listed(map(quoted, names), 5)}.")
    if count := (reports.values < reports.highest).sum():
        table.note(
            f"{counted(count, 'value is', 'values are')} known only as an interval, which the likelihood takes as such."
        )
