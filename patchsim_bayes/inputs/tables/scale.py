"""`scale`: what a table's values are multiplied by, as a number or an expression in patch columns."""

from collections.abc import Callable, Collection
from typing import Protocol

import numpy as np

from patchsim_bayes.errors import listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, name
from patchsim_bayes.model.expressions.traversal import names_in, ordered
from patchsim_bayes.model.spec.strata import Level

_POPULATION = "population"
_MOST_ROUNDING, _FEW = 0.1, 3  # what rounding may change a total by: a share of it, or else so many counts


class PatchColumns(Protocol):
    """What a scale reads of `Patches`, whose own populations may be scaled."""

    @property
    def population(self) -> Floats: ...  # (stratum,)

    @property
    def table(self) -> Table | None: ...

    @property
    def columns(self) -> list[str]: ...

    def column(self, header: str) -> Expr: ...


def scale_of_populations(table: Table) -> Floats:
    """(row,), for the patch or group file itself, where a name is one of the file's own columns."""
    if (setting := table.options.get("scale")) is None:
        return np.ones(len(table))
    factors = _evaluated(setting, list(table.cells), lambda column: numbers_in(table, column, negative=True))
    return _checked(setting, np.broadcast_to(factors, len(table)), signed=False)


def scale_of_rows(table: Table, patches: PatchColumns, level: Level, unit: Integers, signed: bool = False) -> Floats:
    """(row,), for rows that belong to these units. The `population` of a region, or of a total, is its patches' sum."""
    if (setting := table.options.get("scale")) is None:
        return np.ones(len(unit))
    populations = {_POPULATION, patches.table.find("population") if patches.table is not None else None}

    def by_unit(column: str) -> Floats:
        if column in populations:
            return level.summed(patches.population)
        by_stratum = np.broadcast_to(value_of(patches.column(column)), level.strata.size)
        if (by_stratum != by_stratum[level.places.first][level.unit_of]).any():
            cause = f"{quoted(column)} differs among the patches or groups that one row of {table.source} covers."
            setting.fail(cause, "Use `population`, which is added up, or a column that has one value for them all.")
        return by_stratum[level.first]

    factors = _evaluated(setting, [_POPULATION, *patches.columns], by_unit)
    return _checked(setting, np.broadcast_to(factors, len(level.first))[unit], signed)


def warn_of_rounding(table: Table, scaled: Floats) -> None:
    """For scaled counts that are each to be rounded. Small rates may all come to 0, but running totals lose nothing."""
    if table.flag("cumulative"):
        return
    exact, rounded = np.nansum(scaled), np.nansum(np.round(scaled))
    if abs(rounded - exact) > max(_MOST_ROUNDING * exact, _FEW):
        remedy = "give the file longer periods"
        if "aggregate" in table.keys:
            remedy = table.how_to_add("aggregate: week")
        table.notices.warn(
            f"{table.options['scale'].place}: the scaled values add up to {exact:,.1f}, but to {rounded:,.0f} once "
            f"each is rounded to a count. Check `scale`. To round sums instead, {remedy}."
        )


def differs_by_place(table: Table) -> bool:
    """Whether the scale names a column, as that of rates does."""
    return "scale" in table.options and bool(names_in(table.options["scale"].expression()))


def _evaluated(setting: Setting, known: Collection[str], column_values: Callable[[str], Floats]) -> Floats:
    expression = setting.expression()
    for column in names_in(expression):
        if column not in known:
            remedy = nearest(column, known) or f"The names here are {listed(dict.fromkeys(known))}."
            setting.fail(f"{quoted(column)} is not a column of the patch or group file.", remedy)
    if any(part.op not in (*FUNCTIONS, "name", "constant", "literal") for part in ordered([expression])):
        setting.fail("a scale cannot depend on time or on the model.", "Use numbers and columns of the patch file.")
    return np.asarray(value_of(expression, {name(column): column_values(column) for column in names_in(expression)}))


def _checked(setting: Setting, factors: Floats, signed: bool) -> Floats:
    is_valid = np.isfinite(factors) & (signed | (factors > 0))
    if not is_valid.all():
        wanted = "a finite number" if signed else "above 0"
        setting.fail(f"it comes to {factors[np.argmin(is_valid)]:g}.", f"It must be {wanted} for every row.")
    return factors
