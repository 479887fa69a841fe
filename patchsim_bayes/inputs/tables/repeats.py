"""Rows that share a place and date: `repeated: sum`, and `line_list`, in which each row counts one."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import counted, quoted
from patchsim_bayes.inputs.formats.ages import age_ranges, overlapping_pairs
from patchsim_bayes.inputs.tables.parts import fewer_than_neighbours, incomplete_sums, refuse_finer_bands, refuse_parts
from patchsim_bayes.inputs.tables.scale import differs_by_place
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.graph import Floats, Integers

_ROWS = "(rows)"
_SUBTOTAL = re.compile(
    r"(?i)(?:all|both|total|totale?s?|overall|(?:ins)?gesamt|alle|tous)(?:[ _](?:ages?|sexes|genders|persons))?"
)
_COUNTS = ("cases", "count", "value", "n")
_MOST_AGE_LABELS = 200


def counted_cases(table: Table, role: str) -> Table:
    """A line list, with a column of ones in the role of its values."""
    for key in table.options.keys() & {role, "columns", "labels", "cumulative"}:
        remedy = f"Remove `{key}`. If a column holds counts, give `repeated: sum` in place of `line_list`."
        table.options[key].fail("in a line list each row is one case, so this has no meaning.", remedy)
    for column in filter(None, map(table.named, _COUNTS)):
        table.notices.warn(
            f"{table.source}: each row counts one, though there is a column {quoted(column)}. If that holds counts, "
            "give `repeated: sum` and `absent: zero` in place of `line_list`."
        )
    ones = pd.Categorical.from_codes(np.zeros(len(table), dtype=np.int8), ["1"])
    table = table.with_cells(table.cells.assign(**{_ROWS: ones})).with_role(role, _ROWS)
    return replace(table, options={"repeated": replace(table.setting, value="sum")} | table.options)


def summed(
    table: Table, keys: dict[str, Any], *values: Floats, when: str = "", counts: bool = False
) -> tuple[Integers, list[Floats]]:
    """The first row with each of the keys, in their order, and the values added up. One missing part is a missing sum.

    `keys` maps each column that identifies a row to its values as understood. `when` is that of the dates.
    `counts` says that the values count things, so that the parts of a place or a group add up with no key.
    """
    adds_repeats = table.choice("repeated") == "sum"
    with_parts = [column for column in keys if column in table.parts]
    if not adds_repeats:
        remedy = (
            f"If they are parts of one count, {table.how_to_add('repeated: sum')}. Or else select rows with `where`"
        )
        table.refuse_repeats(keys, remedy + (", or name the `patch` column." if len(keys) == 1 else "."))
        if not with_parts:
            return np.arange(len(table)), list(values)
    _refuse_parts_that_do_not_add(table, keys, counts or adds_repeats)
    group = pd.DataFrame(keys).groupby(list(keys)).ngroup().to_numpy()
    firsts = np.unique(group, return_index=True)[1]
    if len(firsts) < len(table):
        table.note(f"its {len(table):,} rows are added up by {' and '.join(keys)}, into {len(firsts):,} values.")
        labels = table.word_columns(keys) if adds_repeats else []
        _warn_of_subtotals(table, labels, group)
        _warn_of_overlapping_ages(table, [*labels, *with_parts], group)
    lacking = _lacking_totals(table, keys, when, firsts, group)
    if with_parts and when and _skipped_rows_are_missing(table):
        lacking = lacking | incomplete_sums(table, keys, when, group)
    return firsts, [np.where(lacking, np.nan, np.bincount(group, numbers)) for numbers in values]


def _refuse_parts_that_do_not_add(table: Table, keys: dict[str, Any], are_counts: bool) -> None:
    remedy = "Give one value for each of the model's patches and groups."
    if differs_by_place(table):
        reason = "`scale` shows them to be rates, which do not add up"
    elif not are_counts:
        reason = "only counts are known to add up"
        remedy += f" If these do add up, {table.how_to_add('repeated: sum')}."
    else:
        return
    refuse_parts(table, keys, reason, remedy)
    refuse_finer_bands(table, keys, reason, remedy)


def _skipped_rows_are_missing(table: Table) -> bool:
    is_stream = "likelihood" in table.keys
    return is_stream and not table.flag("line_list") and table.choice("absent") in ("", "missing")


def _lacking_totals(table: Table, keys: dict[str, Any], when: str, firsts: Integers, group: Integers) -> np.ndarray:
    if not table.flag("cumulative"):
        return np.zeros(len(firsts), dtype=bool)
    lacking = fewer_than_neighbours(pd.DataFrame(keys).iloc[firsts], when, np.bincount(group))
    if lacking.any():
        table.note(
            f"{counted(lacking.sum(), 'total is', 'totals are')} missing, for lack of a row that earlier and "
            "later ones have."
        )
    return lacking


def _warn_of_subtotals(table: Table, columns: list[str], group: Integers) -> None:
    for column in columns:
        is_total = table.matching(column, lambda cell: bool(_SUBTOTAL.fullmatch(cell)))
        twice = is_total & (np.bincount(group, ~is_total)[group] > 0)
        if twice.any():
            label = quoted(table.cells[column].iloc[table.earliest(twice)])
            table.notices.warn(
                f"{table.place_of(twice)}: {column} {label} looks like the sum of the rows that it is added to, which "
                f"would count them twice. To keep only such rows, {table.how_to_add(f'where: {{{column}: {label}}}')}."
            )


def _warn_of_overlapping_ages(table: Table, columns: list[str], group: Integers) -> None:
    for column in columns:
        codes, cells = table.distinct(column)
        # A column of counts may hold such intervals as <5 and 1-9, but among plain numbers.
        if len(cells) > _MOST_AGE_LABELS or (column not in table.parts and _is_of_values(column, cells)):
            continue
        ranges = age_ranges(cells)
        for wide, narrow in overlapping_pairs(ranges):
            twice = (codes == wide) & (np.bincount(group, codes == narrow)[group] > 0)
            if twice.any():
                table.notices.warn(
                    f"{table.place_of(twice)}: {column} {quoted(cells[wide])} overlaps {quoted(cells[narrow])}, so to "
                    "add them up counts people twice. List bands that do not overlap under `where`."
                )
                break


def _is_of_values(column: str, cells: list[str]) -> bool:
    is_mostly_numbers = 2 * sum(cell.isdecimal() for cell in cells) >= len(cells)
    return is_mostly_numbers and not re.search("(?i)(?<![a-z])age", column)
