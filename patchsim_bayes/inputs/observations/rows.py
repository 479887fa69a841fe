"""A stream's rows in order of unit and time, from the latest vintage, with any repeats added up or kept."""

from contextlib import suppress
from dataclasses import replace
from functools import reduce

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
    free = {key: each for key, each in setting.scope.indices.items() if key not in setting.scope.bound}
    if (text := setting.text("an index")) not in free:
        setting.fail(f"{quoted(text)} is not an index.", nearest(text, free) or "Add it under Indices.")
    return free[text]


def rows_in_order(text: str, stamps: Stamps, patches: Patches) -> Reports:
    table, (likelihood, trials_column) = stamps.table, likelihood_of(stamps.table)
    named = table.find("value") if "value" in table.options else table.named(text) or table.named("value")
    taken = [stamps.column, *period_columns(table), *filter(None, [trials_column, limit_column(table)])]
    taken += [table.find("resets") or ""] if "resets" in table.options else []
    taken += [each for each in [vintage_column(table)] if each and each != named]
    categories, over = categories_of(table), table.options.get("over")
    taken += [table.chosen(over)] if over else []
    level, unit, keys = read_level(table, patches, [*taken, named or ""])
    if over:
        keys[taken[-1]] = table.lookup(taken[-1], categories, f"the index {over.text()}", over.text())
        level, unit = replace(level, categories=categories), unit * len(categories) + keys[taken[-1]]
    column, counts = table.value_column(text, [*taken, *keys]), (len(level.first), len(stamps.distinct))
    vintages = None if table.flag("line_list") else vintages_of(stamps)  # a case is never replaced by a later one
    every_vintage = np.zeros(0) if vintages is None else np.unique(vintages)
    order, starts = _order(unit, stamps.codes, *counts), stamps.starts
    if vintages is not None and (order is None or starts is not None):  # a period that grows keeps its start
        periods = [stamps.codes, *([] if starts is None else [np.unique(starts, return_inverse=True)[1]])]
        cells = [unit * (int(each.max()) + 1) + each for each in periods]
        old = reduce(np.logical_or, [superseded(table, each, vintages, [*taken, *keys, column]) for each in cells])
        table, unit = table.without(old, "a later vintage replaces them"), unit[~old]
        stamps, keys = replace(stamps, table=table, codes=stamps.codes[~old]), {k: v[~old] for k, v in keys.items()}
        order, starts = _order(unit, stamps.codes, *counts), stamps.starts
    values, highest = read_values(table, column, likelihood)
    numbers = [values, highest, *([_trials(table, trials_column)] if trials_column else [])]
    if has_replicates(table):
        if adds_up(table, likelihood):
            refuse_parts_as_replicates(table, keys | {stamps.column: stamps.codes})
        order = np.lexsort((stamps.codes, unit))
        unit, numbers = unit[order], [each[order] for each in numbers]
    elif order is None or table.parts:
        when = {stamps.column: stamps.codes, **({} if starts is None else {period_columns(table)[0]: starts})}
        check_repeats(table, {**keys, **when}, likelihood)
        order, numbers = summed(
            table, {**keys, **when}, *numbers, when=stamps.column, counts=adds_up(table, likelihood)
        )
        by_unit = np.lexsort((stamps.codes[order], unit[order]))
        order, numbers = order[by_unit], [each[by_unit] for each in numbers]
        unit = unit[order]
    else:
        numbers = (
            [values[order]] * 2 + [each[order] for each in numbers[2:]]
            if values is highest
            else [e[order] for e in numbers]
        )
        unit = np.arange(counts[0]).repeat(np.bincount(unit, minlength=counts[0]))
    rows, days = (unit, stamps.distinct[stamps.codes[order]], numbers[0], numbers[1]), stamps.distinct
    about = (text, table.rows(order), column, stamps.column, stamps.span, level)
    reports = Reports(*about, *rows, days, days, every_vintage, numbers[2] if trials_column else None)
    warn_of_unequal_trials(reports)
    reports = scaled(reports, patches, likelihood)
    return reports if starts is None else _with_own_periods(replace(reports, baselines=starts[order] - 1))


def _trials(table: Table, column: str) -> Floats:
    return np.where(zero_cells(table, column), 0, floats_in(table, column, whole=True))


def _with_own_periods(reports: Reports) -> Reports:
    assert reports.baselines is not None
    table, start = reports.table, period_columns(reports.table)[0]
    table.refuse(reports.baselines >= reports.stamps, start, "is after the row's end.", "Correct one of the two.")
    overlaps = (np.diff(reports.unit, prepend=-1) == 0) & (reports.baselines < np.roll(reports.stamps, 1))
    if has_replicates(table):
        overlaps &= (reports.stamps != np.roll(reports.stamps, 1)) | (
            reports.baselines != np.roll(reports.baselines, 1)
        )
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
