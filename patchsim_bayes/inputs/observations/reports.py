"""One stream's table: which value was reported for which place and date."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.observations.levels import read_level, region_ids
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.numbers import ranges_in
from patchsim_bayes.inputs.tables.patches import LONE_PATCH, Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import STAMP_KEYS, Stamps, read_stamps
from patchsim_bayes.inputs.tables.vintages import fitted_range, known_at_origin, superseded, vintage_column, vintages_of
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS, Likelihood
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.model.spec.strata import Level

_KEYS = (
    *(*STAMP_KEYS, "patch", "group", "level", "value", "missing", "since", "until", "period", "dated", "cumulative"),
    *("mean", "likelihood", "delay", "weekday", "completeness", "vintage", "last"),
)


@dataclass(frozen=True)
class Reports:
    """The rows that have a value, in order of unit and time."""

    name: str
    table: Table
    column: str  # of the values
    stamp_column: str
    span: str  # what a stamp names: a day, a week or a month; empty for times
    level: Level
    unit: Integers
    stamps: Floats  # day numbers if dated, else times
    values: Floats
    highest: Floats  # above the value where only an interval is known
    listed_stamps: Floats  # distinct and in order, with those of rows whose value is missing
    file_stamps: Floats  # likewise, before `since` and `until`
    vintages: Floats  # distinct and in order; empty if the table has none
    baselines: Floats | None = None  # for differences of running totals, the stamp of the earlier total

    @property
    def dated(self) -> bool:
        return bool(self.span)

    @property
    def single_periods(self) -> Reports:
        """The values that are exact, and do not cover a gap."""
        spans = np.ones(len(self.stamps)) if self.baselines is None else self.stamps - self.baselines
        return self.rows((self.values == self.highest) & (spans < 1.2 * np.median(spans)))

    def rows(self, keep: np.ndarray) -> Reports:
        own = {key: getattr(self, key)[keep] for key in ("unit", "stamps", "values", "highest")}
        baselines = None if self.baselines is None else self.baselines[keep]
        return replace(self, table=self.table.rows(keep), baselines=baselines, **own)

    def without(self, dropped: np.ndarray, reason: str) -> Reports:
        self.table.tell_left_out(dropped, reason)
        return self.rows(~dropped) if dropped.any() else self


def read_reports(setting: Setting, patches: Patches, sources: Sources) -> list[Reports]:
    """A bare table, or the keys of one stream with no name above them, is the stream `cases`."""
    entries = setting.value if isinstance(setting.value, dict) else {}
    nameless = not isinstance(setting.value, dict) or any(key.lower() == "file" for key in entries)
    return [
        _reports(text, own, patches, sources) for text, own in ({"cases": setting} if nameless else entries).items()
    ]


def _reports(text: str, setting: Setting, patches: Patches, sources: Sources) -> Reports:
    def as_long(wide: Table) -> Table:
        return patches.as_long(wide, "value", text, regions=region_ids(wide, patches))

    stamps = known_at_origin(read_stamps(sources.table(setting, _KEYS, as_long)), sources.as_of)
    cumulative = "cumulative" in stamps.table.options and stamps.table.options["cumulative"].flag()
    reports = _in_order(text, stamps, cumulative, patches, sources.as_of)
    table, likelihood = reports.table, _likelihood(reports.table)[0]
    if np.isnan(reports.values).all():
        cause = f"the column {quoted(reports.column)} has no values."
        raise InputError(table.source, cause, "Name the right one with `value`.")
    reports = reports.without(np.isnan(reports.values), "the value is missing, which is not zero")
    reports = _differenced(_without_corrections(reports)) if cumulative else reports
    reports = reports if likelihood.signed and not cumulative else _without_corrections(reports)
    if not len(reports.values):
        raise InputError(table.source, "no value is left to fit.", "Check `value`, `cumulative`, `since` and `until`.")
    _describe(reports, patches)
    return reports


def _likelihood(table: Table) -> tuple[Likelihood, str]:
    """With the text of its arguments. One that is misspelt is refused later, since `data` does not need it."""
    family, _, rest = (table.options["likelihood"].text() if "likelihood" in table.options else "").partition("(")
    return LIKELIHOODS.get(family.strip(), LIKELIHOODS["NegativeBinomial"]), rest.rpartition(")")[0].strip()


def _in_order(text: str, stamps: Stamps, cumulative: bool, patches: Patches, as_of: AsOf) -> Reports:
    file_stamps, level_of = stamps.distinct, stamps.codes
    first, last = fitted_range(stamps, as_of)
    first = max(first - 1, 0) if cumulative else first  # the total before `since` is the baseline
    table = stamps.table
    if last - first + 1 < len(file_stamps):
        outside = (level_of < first) | (level_of > last)
        limits = "`last`" if "last" in table.options else "`since` and `until`"
        table, level_of = table.without(outside, f"they are outside {limits}"), level_of[~outside]
    likelihood, argument = _likelihood(table)
    taken = [stamps.column, argument] if likelihood.from_column else [stamps.column]
    named = table.find("value") if "value" in table.options else table.named(text) or table.named("value")
    taken += [each for each in [vintage_column(table)] if each and each != named]
    level, unit, keys = read_level(table, patches, [*taken, named or ""])
    column = table.value_column(text, [*taken, *keys])
    order = _order(unit, level_of, len(level.first), len(file_stamps))
    vintages = vintages_of(kept := replace(stamps, table=table, codes=level_of))
    every_vintage = np.zeros(0) if vintages is None else np.unique(vintages)
    if order is None and vintages is not None:
        old = superseded(kept, unit, vintages)
        table, level_of, unit = table.without(old, "a later vintage replaces them"), level_of[~old], unit[~old]
        keys = {key: each[~old] for key, each in keys.items()}
        order = _order(unit, level_of, len(level.first), len(file_stamps))
    if order is None:
        remedy = "Keep one row, or select rows with `where`, or name the `patch` column."
        table.refuse_repeats({stamps.column: level_of, **keys}, remedy)
    values, highest = ranges_in(table, column, whole=likelihood.counts)
    if values is highest:
        values = highest = values[order]
    else:
        values, highest = values[order], highest[order]
        if not likelihood.signed:
            values = np.where(values == -np.inf, np.minimum(highest, 0), values)
    table, level_of = table.rows(order), level_of[order]
    unit = np.arange(len(level.first)).repeat(np.bincount(unit, minlength=len(level.first)))
    listed_stamps = file_stamps[first : last + 1]
    rows = (unit, file_stamps[level_of], values, highest)
    return Reports(
        text, table, column, stamps.column, stamps.span, level, *rows, listed_stamps, file_stamps, every_vintage
    )


def _order(unit: Integers, stamp: Integers, units: int, stamps: int) -> Integers | None:
    """That of unit and then stamp, or None if two rows have the same of both."""
    key = unit * stamps
    key += stamp
    if units * stamps > 4 * len(key):
        order = np.argsort(key)
        return order if np.diff(key[order]).all() else None
    rows: Integers = np.full(units * stamps, -1)  # most pairs have a row, so each is put in its place
    rows[key] = np.arange(len(key), dtype=np.min_scalar_type(len(key)))
    rows = rows if rows.min() >= 0 else rows[rows >= 0]
    return rows if len(rows) == len(key) else None


def _without_corrections(reports: Reports) -> Reports:
    if not (negative := reports.values < 0).any():
        return reports
    table = reports.table
    row = table.earliest(negative)
    what = "negative count(s)" if reports.baselines is None else "fall(s) in a running total"
    table.notices.warn(
        f"{table.place(row)}: {negative.sum()} {what}, from this line on "
        f"({quoted(table.cells[reports.stamp_column].iloc[row])}), are taken for corrections and treated as missing."
    )
    return reports.rows(~negative)


def _differenced(totals: Reports) -> Reports:
    totals = totals.without(totals.values < totals.highest, "a total that is an interval has no difference")
    rises, is_first = np.diff(totals.values, prepend=np.nan), np.diff(totals.unit, prepend=-1) != 0
    counts = replace(totals, values=rises, highest=rises, baselines=np.roll(totals.stamps, 1))
    counts = counts.without(is_first, "the first of a running total is only its baseline")
    if len(counts.values) >= 8 and (counts.values < 0).mean() > 0.25:
        totals.table.notices.warn(f"{totals.table.source}: these totals often fall. Are they really `cumulative`?")
    return counts


def _describe(reports: Reports, patches: Patches) -> None:
    table, level = reports.table, reports.level
    for axis, labels in patches.strata.axes(Varies.STRATUM & ~level.per).items():
        if len(labels) > 1 and not (axis == "patch" and level.regions):
            table.notices.note(f"{table.source} has no {axis} column, so its values are totals over every {axis}.")
    if len(silent := np.flatnonzero(np.bincount(reports.unit, minlength=len(level.first)) == 0)):
        names = map(", ".join, zip(*(each[silent] for each in level.labels(LONE_PATCH).values()), strict=True))
        table.note(f"there are no values for {listed(map(quoted, names), 5)}.")
    if count := (reports.values < reports.highest).sum():
        table.note(f"{count:,} value(s) are known only as an interval, and enter the likelihood as one.")
