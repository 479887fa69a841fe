"""A stream's rows in order of unit and time, from the latest vintage, with any repeats added up or kept."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError, nearest, quoted
from patchsim_bayes.inputs.observations.levels import adds_up, read_level
from patchsim_bayes.inputs.observations.replicates import (
    check_repeats,
    has_replicates,
    refuse_parts_as_replicates,
    warn_of_unequal_trials,
)
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.values import limit_column, read_values, scaled
from patchsim_bayes.inputs.tables.numbers import floats_in, zero_cells
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import Stamps, period_columns
from patchsim_bayes.inputs.tables.vintages import superseded, vintage_column, vintages_of
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.distributions.terms import Likelihood
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.expressions.parser import parse_call
from patchsim_bayes.model.spec.strata import Level


def likelihood_of(table: Table) -> tuple[Likelihood, str | None]:
    """With the column of its trials, if it has one. One that is misspelt is refused later, since `data` needs none."""
    family, column = "", None
    if setting := table.options.get("likelihood"):
        family = setting.text().partition("(")[0].strip()
        with suppress(InputError):
            args = parse_call(setting.text(), setting.place)[1]
            column = args[0].payload if args and args[0].op == "name" else None
    likelihood = LIKELIHOODS.get(family, LIKELIHOODS["NegativeBinomial"])
    return likelihood, table.named(column) if column and likelihood.from_column else None


def categories_of(table: Table) -> tuple[str, ...]:
    """The values of the index that `over` names."""
    if (setting := table.options.get("over")) is None:
        return ()
    free = {key: values for key, values in setting.scope.indices.items() if key not in setting.scope.bound}
    index = setting.text("an index")
    if index not in free:
        setting.fail(f"{quoted(index)} is not an index.", nearest(index, free) or "Add it under Indices.")
    return free[index]


def rows_in_order(name: str, stamps: Stamps, patches: Patches) -> Reports:
    likelihood, trials_column = likelihood_of(stamps.table)
    rows = _located(name, stamps, patches)
    vintages = (
        None if stamps.table.flag("line_list") else vintages_of(stamps)
    )  # a case is never replaced by a later one
    if vintages is not None and (rows.order is None or rows.starts is not None):
        rows = _latest_vintage(rows, vintages)
    table = rows.stamps.table
    values, highest = read_values(table, rows.column, likelihood)
    numbers = {"values": values}
    if highest is not values:
        numbers["highest"] = highest
    if trials_column:
        numbers["trials"] = _trials(table, trials_column)
    order, unit, numbers = _ordered(rows, numbers, likelihood)
    reports = Reports(
        name=name,
        table=table.rows(order),
        column=rows.column,
        stamp_column=stamps.column,
        span=stamps.span,
        level=rows.level,
        unit=unit,
        stamps=stamps.distinct[rows.stamps.codes.take(order)],
        values=numbers["values"],
        highest=numbers.get("highest", numbers["values"]),
        listed_stamps=stamps.distinct,
        file_stamps=stamps.distinct,
        vintages=np.zeros(0) if vintages is None else np.unique(vintages),
        trials=numbers.get("trials"),
    )
    warn_of_unequal_trials(reports)
    reports = scaled(reports, patches, likelihood)
    if rows.starts is None:
        return reports
    return _with_own_periods(replace(reports, baselines=rows.starts[order] - 1))


@dataclass(frozen=True)
class _Rows:
    """As the file has them, each with its unit."""

    stamps: Stamps
    level: Level
    unit: Integers
    keys: dict[str, Integers]  # each row's ids, by column
    column: str  # of the values
    taken: list[str]  # the columns that have other roles

    @cached_property
    def order(self) -> Integers | None:
        return _order(self.unit, self.stamps.codes, len(self.level.first), len(self.stamps.distinct))

    @cached_property
    def starts(self) -> Floats | None:
        return self.stamps.starts


def _located(name: str, stamps: Stamps, patches: Patches) -> _Rows:
    table = stamps.table
    named = table.named_value_column(name)
    taken = _columns_with_roles(stamps, besides=named)
    categories = categories_of(table)
    over = table.options.get("over")
    if over:
        taken.append(table.chosen(over))
    level, unit, keys = read_level(table, patches, [*taken, named or ""])
    if over:
        category = table.lookup(taken[-1], categories, f"the index {over.text()}", over.text())
        keys[taken[-1]] = category
        level = replace(level, categories=categories)
        unit = unit * len(categories) + category
    return _Rows(stamps, level, unit, keys, table.value_column(name, [*taken, *keys]), taken)


def _columns_with_roles(stamps: Stamps, besides: str | None) -> list[str]:
    """Other than those of the places and the values. The column `besides` is not taken for a vintage."""
    table = stamps.table
    columns = [stamps.column, *period_columns(table), likelihood_of(table)[1], limit_column(table)]
    if "resets" in table.options:
        columns.append(table.find("resets"))
    vintage = vintage_column(table)
    if vintage != besides:
        columns.append(vintage)
    return [column for column in columns if column is not None]


def _latest_vintage(rows: _Rows, vintages: Floats) -> _Rows:
    table = rows.stamps.table
    periods = [rows.stamps.codes]
    if rows.starts is not None:  # a period that grows keeps its start
        periods.append(np.unique(rows.starts, return_inverse=True)[1])
    is_old = np.zeros(len(table), dtype=bool)
    for period in periods:
        cell = rows.unit * (int(period.max()) + 1) + period
        is_old |= superseded(table, cell, vintages, [*rows.taken, *rows.keys, rows.column])
    table = table.without(is_old, "a later vintage replaces them")
    return replace(
        rows,
        stamps=replace(rows.stamps, table=table, codes=rows.stamps.codes[~is_old]),
        unit=rows.unit[~is_old],
        keys={column: ids[~is_old] for column, ids in rows.keys.items()},
    )


def _ordered(
    rows: _Rows, numbers: dict[str, Floats], likelihood: Likelihood
) -> tuple[Integers, Integers, dict[str, Floats]]:
    """The rows that stand for the values, in order of unit and time, with their units and numbers."""
    table, codes = rows.stamps.table, rows.stamps.codes
    keys = rows.keys | {rows.stamps.column: codes}
    if has_replicates(table):
        if adds_up(table, likelihood):
            refuse_parts_as_replicates(table, keys)
        order = np.lexsort((codes, rows.unit))
        unit = rows.unit[order]
    elif rows.order is None or table.parts:
        return _added_up(rows, keys, numbers, likelihood)
    else:
        order = rows.order
        unit = _sorted_units(rows)
    return order, unit, {role: values[order] for role, values in numbers.items()}


def _sorted_units(rows: _Rows) -> Integers:
    """For rows with no repeats. To count them is quicker than to sort them, and a complete table needs neither."""
    units, periods = len(rows.level.first), len(rows.stamps.distinct)
    is_complete = len(rows.unit) == units * periods
    return np.arange(units).repeat(periods if is_complete else np.bincount(rows.unit, minlength=units))


def _added_up(
    rows: _Rows, keys: dict[str, Any], numbers: dict[str, Floats], likelihood: Likelihood
) -> tuple[Integers, Integers, dict[str, Floats]]:
    table = rows.stamps.table
    if rows.starts is not None:
        keys = keys | {period_columns(table)[0]: rows.starts}
    check_repeats(table, keys, likelihood)
    firsts, sums = summed(table, keys, *numbers.values(), when=rows.stamps.column, counts=adds_up(table, likelihood))
    by_unit = np.lexsort((rows.stamps.codes[firsts], rows.unit[firsts]))
    order = firsts[by_unit]
    return order, rows.unit[order], {role: values[by_unit] for role, values in zip(numbers, sums, strict=True)}


def _trials(table: Table, column: str) -> Floats:
    return np.where(zero_cells(table, column), 0, floats_in(table, column, whole=True))


def _with_own_periods(reports: Reports) -> Reports:
    assert reports.baselines is not None
    table, start = reports.table, period_columns(reports.table)[0]
    table.refuse(reports.baselines >= reports.stamps, start, "is after the row's end.", "Correct one of the two.")
    overlaps = (np.diff(reports.unit, prepend=-1) == 0) & (reports.baselines < np.roll(reports.stamps, 1))
    if has_replicates(table):
        has_same_end = reports.stamps == np.roll(reports.stamps, 1)
        has_same_start = reports.baselines == np.roll(reports.baselines, 1)
        overlaps &= ~(has_same_end & has_same_start)
    remedy = "Both ends are included, so start after the last period's end. Or select rows with `where`."
    table.refuse(overlaps, start, "is inside another row's period, which would be counted twice.", remedy)
    return replace(reports, own_periods=True, span="day" if reports.dated else "")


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
