"""The numbers in a table's column, whatever its decimal mark, and the cells that are missing, 0 or intervals."""

import re

import numpy as np
import pandas as pd

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.formats.numerals import (
    Readings,
    plain_decimals,
    readings_of,
    says_undetected,
    split_interval,
)
from patchsim_bayes.inputs.keys.tables import TABLE_KEYS
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.model.expressions.graph import Floats, Integers

MISSING = frozenset({"", "na", "x", "nan", "n/a", "#n/a", "null", "none", "<na>"})
_PERCENT_SIGN = "\\s*[%\N{FULLWIDTH PERCENT SIGN}]$"
_HUNDREDTH = re.compile(r"(?:/\s*100(?:\.0*)?|(?<![\d.])(?:0?\.010*|1e-0?2))(?![\d.e])")


def floats_in(table: Table, column: str, whole: bool = False) -> Floats:
    """NaN wherever a cell is not a number. `whole` says that the column counts something."""
    codes, cells = table.factorized(column, once=False)
    return _read(table, column, codes, cells, whole)[codes]


def _read(table: Table, column: str, codes: Integers, cells: pd.Index, whole: bool) -> Floats:
    values = _under_decimal_mark(table, column, codes, cells, whole)
    takes_percentages = table.format_version >= 3 and (not whole or "value" in table.keys)
    if takes_percentages and cells[np.isnan(values)].str.contains(_PERCENT_SIGN).any():
        return _with_percentages(table, column, codes, cells)
    return values


def _with_percentages(table: Table, column: str, codes: Integers, cells: pd.Index) -> Floats:
    """12.5% is 0.125, unless the table's `scale` already divides by 100."""
    values = _under_decimal_mark(table, column, codes, cells.str.replace(_PERCENT_SIGN, "", regex=True), whole=False)
    has_sign = np.asarray(cells.str.contains(_PERCENT_SIGN))
    is_number = np.isfinite(values) & ~cells.str.lower().isin(missing_words(table) | zero_words(table))
    if not (has_sign & is_number).any():
        return np.where(has_sign, np.nan, values)
    cause = "has no percent sign, and other cells of the column have."
    table.refuse((is_number & ~has_sign & (values != 0))[codes], column, cause, "Write them all in one way.")
    if "scale" in table.options and _HUNDREDTH.search(table.options["scale"].text()):
        table.note(f"the percent signs of {quoted(column)} are passed over, since `scale` divides by 100.")
        return values
    table.note(f"the percentages of {quoted(column)} are read as proportions, so that 12.5% is 0.125.")
    return values / 100


def _under_decimal_mark(table: Table, column: str, codes: Integers, cells: pd.Index, whole: bool) -> Floats:
    values = None if "decimal" in table.options else plain_decimals(cells)
    if values is not None:
        return values
    readings = readings_of(cells)
    if setting := table.options.get("decimal"):
        return readings.under({"point": ".", "comma": ","}[setting.choice(TABLE_KEYS["decimal"].choices)])
    ambiguous = readings.ambiguous
    if not ambiguous.any():
        return np.fmax(readings.point, readings.comma)
    index = int(np.argmax(ambiguous))
    row = table.earliest(codes == index % (int(codes.max()) + 1))
    mark = _decimal_mark(table, readings, cells[index], whole)
    both = f"{column} {quoted(cells[index])} could be {readings.point[index]:g} or {readings.comma[index]:g}"
    remedy = f"To settle it, {table.how_to_add('decimal: point')}, or `decimal: comma`."
    if mark is None:
        table.fail(row, f"{both}.", remedy)
    if not readings.evidence and not table.decimal and (readings.point == readings.comma).any():
        tell = table.notices.note if "," in cells[index] else table.notices.warn
        tell(f"{table.place(row)}: {both}, and is read as the first. {remedy}")
    return np.where(ambiguous, readings.under(mark), np.fmax(readings.point, readings.comma))


def _decimal_mark(table: Table, readings: Readings, ambiguous: str, whole: bool) -> str | None:
    if evidence := readings.evidence:
        return evidence.pop() if len(evidence) == 1 else None
    is_usual = table.separator == "," if "," in ambiguous else not whole
    return table.decimal or ("." if is_usual else None)


def missing_words(table: Table) -> frozenset[str]:
    return (MISSING | _listed_under(table, "missing")) - zero_words(table)


def zero_words(table: Table) -> frozenset[str]:
    words = _listed_under(table, "zero")
    if both := words & _listed_under(table, "missing"):
        table.options["zero"].fail(f"{quoted(min(both))} is also listed under `missing`.", "Keep it in one of the two.")
    return words


def _listed_under(table: Table, key: str) -> frozenset[str]:
    """Null and "" both stand for an empty cell."""
    items = table.options[key].items() if key in table.options else []
    return frozenset("" if item.value is None or not str(item.value).strip() else item.text().lower() for item in items)


def zero_cells(table: Table, column: str) -> Mask:
    """Those that `zero` lists, and under `limit` those that say that nothing was detected."""
    if not table.options.keys() & {"zero", "limit"}:
        return np.zeros(len(table), dtype=bool)
    codes, cells = table.factorized(column)
    words = cells.str.lower()
    is_zero = words.isin(zero_words(table))
    if "limit" in table.options:
        candidates = np.flatnonzero(words.str.contains("[a-df-z]") & ~words.isin(missing_words(table)))
        is_zero[[index for index in candidates if says_undetected(cells[index])]] = True
    return is_zero[codes]


def numbers_in(table: Table, column: str, missing: bool = False, negative: bool = False, whole: bool = False) -> Floats:
    values = _or_missing(table, column, floats_in(table, column, whole), missing)
    if not negative:
        table.refuse(values < 0, column, "is negative.", "It must be 0 or more.")
    return values


def _or_missing(table: Table, column: str, values: Floats, allowed: bool, excused: Mask | bool = False) -> Floats:
    is_zero = zero_cells(table, column)
    if is_zero.any():
        values = np.where(is_zero, 0, values)
    faults = ~(np.isfinite(values) | excused)
    if allowed and (faults.any() or "missing" in table.options):
        codes, cells = table.factorized(column)
        absent = cells.str.lower().isin(missing_words(table))[codes]
        faults = faults & ~absent
        values = np.where(absent, np.nan, values)
    if faults.any():
        cell = table.cells[column].iloc[table.earliest(faults)]
        table.refuse(faults, column, "is not a number.", _remedy_for_a_word(table, cell, allowed))
    return values


def _remedy_for_a_word(table: Table, cell: str, may_be_missing: bool) -> str:
    as_missing = f"If it marks a missing value, {table.how_to_add(f'missing: [{quoted(cell)}]')}."
    if "limit" in table.keys and says_undetected(cell):
        as_limit = (
            f"If it is below a limit of detection, {table.how_to_add('limit: NUMBER')}, or name a column of limits."
        )
        return as_limit if says_undetected(cell, surely=True) else f"{as_limit} {as_missing}"
    remedies = ["Write a plain number, such as 1234.5."]
    if may_be_missing and not says_undetected(cell, surely=True):
        remedies.append(as_missing)
    if "zero" in table.keys:
        remedies.append(f"If it stands for 0, {table.how_to_add(f'zero: [{quoted(cell)}]')}.")
    return " ".join(remedies)


def ranges_in(table: Table, column: str, whole: bool, step: float = 0) -> tuple[Floats, Floats]:
    """The lowest and highest that each cell allows, which differ for one such as `<5`. NaN where it is missing.

    The highest of `<5` is `step` below 5.
    """
    codes, cells = table.factorized(column, once=False)
    words = missing_words(table) | zero_words(table)
    values = _read(table, column, codes, cells, whole)
    intervals = _intervals_among(cells, np.flatnonzero(np.isnan(values)), words)
    if not intervals:
        values = _or_missing(table, column, values[codes], allowed=True)
        return values, values
    ends = cells.to_numpy(object)[None].repeat(2, axis=0)
    ends[:, list(intervals)] = np.transpose([(low, high) for _, low, high in intervals.values()])
    lowest, highest = _read(table, column, codes, pd.Index(ends.ravel()), whole).reshape(ends.shape).copy()
    for index, (relation, low, high) in intervals.items():
        if not low:
            lowest[index] = -np.inf
        elif relation == ">":
            lowest[index] += step
        if not high:
            highest[index] = np.inf
        elif relation == "<":
            highest[index] -= step
    is_interval = (np.isin(np.arange(len(cells)), list(intervals)) & (lowest <= highest))[codes]
    lowest = np.where(np.isnan(highest), np.nan, lowest)[codes]
    lowest = _or_missing(table, column, lowest, allowed=True, excused=is_interval)
    return lowest, np.where(is_interval, highest[codes], lowest)


def _intervals_among(cells: pd.Index, positions: Integers, words: frozenset[str]) -> dict[int, tuple[str, str, str]]:
    """By position, as `split_interval` gives them. `words` are the cells that stand for something else."""
    intervals = {}
    for position, cell in zip(positions.tolist(), cells[positions].tolist(), strict=True):
        interval = None if cell.lower() in words else split_interval(cell)
        if interval:
            intervals[position] = interval
    return intervals
