"""The numbers in a table's column, whatever its decimal mark, and the cells that are missing or intervals."""

import numpy as np
import pandas as pd

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.formats.numerals import Readings, plain_decimals, readings_of, split_interval
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.model.expressions.graph import Floats, Integers

MISSING = frozenset({"", "na", "x", "nan", "n/a", "#n/a", "null", "none", "<na>"})


def floats_in(table: Table, column: str, whole: bool = False) -> Floats:
    """NaN wherever a cell is not a number. `whole` says that the column counts something."""
    codes, cells = table.factorized(column, once=False)
    return _read(table, column, codes, cells, whole)[codes]


def _read(table: Table, column: str, codes: Integers, cells: pd.Index, whole: bool) -> Floats:
    if "decimal" not in table.options and (values := plain_decimals(cells)) is not None:
        return values
    readings = readings_of(cells)
    if setting := table.options.get("decimal"):
        return readings.under({"point": ".", "comma": ","}[setting.choice(["point", "comma"])])
    if not (ambiguous := readings.ambiguous).any():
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
    own = table.options["missing"].items() if "missing" in table.options else []
    return MISSING | {each.text().lower() for each in own}


def numbers_in(table: Table, column: str, missing: bool = False, negative: bool = False, whole: bool = False) -> Floats:
    values = _or_missing(table, column, floats_in(table, column, whole), missing)
    if not negative:
        table.refuse(values < 0, column, "is negative.", "It must be 0 or more.")
    return values


def _or_missing(table: Table, column: str, values: Floats, allowed: bool, excused: Mask | bool = False) -> Floats:
    faults, remedy = ~(np.isfinite(values) | excused), "Write a plain number, such as 1234.5."
    if allowed and (faults.any() or "missing" in table.options):
        words = missing_words(table)
        codes, cells = table.factorized(column)
        absent = cells.str.lower().isin(words)[codes]
        faults, values = faults & ~absent, np.where(absent, np.nan, values)
        typed = quoted(table.cells[column].iloc[table.earliest(faults) if faults.any() else 0])
        remedy += f" If it marks a missing value, {table.how_to_add(f'missing: [{typed}]')}."
    table.refuse(faults, column, "is not a number.", remedy)
    return values


def ranges_in(table: Table, column: str, whole: bool) -> tuple[Floats, Floats]:
    """The lowest and highest that each cell allows, which differ for one such as `<5`. NaN where it is missing."""
    codes, cells = table.factorized(column, once=False)
    words, count, values = missing_words(table), len(cells), _read(table, column, codes, cells, whole)
    odd = np.flatnonzero(np.isnan(values))
    texts = dict(zip(odd.tolist(), cells[odd].tolist(), strict=True))
    found = {i: parts for i, cell in texts.items() if cell.lower() not in words and (parts := split_interval(cell))}
    if not found:
        values = _or_missing(table, column, values[codes], True)
        return values, values
    ends = cells.to_numpy(object)[None].repeat(2, axis=0)
    ends[:, list(found)] = np.transpose([parts[1:] for parts in found.values()])
    lowest, highest = _read(table, column, codes, pd.Index(ends.ravel()), whole).reshape(2, count).copy()
    for index, (relation, low, high) in found.items():
        lowest[index] = lowest[index] + (1 if whole and relation == ">" else 0) if low else -np.inf
        highest[index] = highest[index] - (1 if whole and relation == "<" else 0) if high else np.inf
    bounded = np.isin(np.arange(count), list(found)) & (lowest <= highest)
    lowest = _or_missing(table, column, np.where(np.isnan(highest), np.nan, lowest)[codes], True, bounded[codes])
    return lowest, np.where(np.isnan(lowest), np.nan, highest[codes])
