"""Wide tables, with a column for each patch, group or date, as long ones."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.grid import columns_of, frame_of
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.tables.numbers import floats_in
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import stamp_columns

_TIME = re.compile(r"(?:(?:day|time|t)[ _=]?)?([0-9]{1,4}(?:\.[0-9]+)?)", re.IGNORECASE)


def melted(table: Table, wide: Sequence[int], role: str, value: str, labels: Sequence[str] | None = None) -> Table:
    """The columns at these positions become the column `value`, and their headers the column `role`."""
    cells, count = table.cells, len(table)
    kept = sorted(set(range(cells.shape[1])) - set(wide))
    rows = np.tile(np.arange(count), len(wide))
    headers = pd.Categorical(labels or [cells.columns[each] for each in wide]).repeat(count)
    columns = [cells.iloc[:, each].array[rows] for each in kept]
    columns += [headers, union_categoricals([cells.iloc[:, each].astype("category") for each in wide])]
    table.note(f"each column from {quoted(cells.columns[wide[0]])} to {quoted(cells.columns[wide[-1]])} is one {role}.")
    long = frame_of(columns, [*cells.columns[kept], role, value], cells.index.to_numpy()[rows])
    return replace(table.with_cells(long), from_header=role)


def _renamed(table: Table, position: int, name: str) -> Table:
    names = [name if index == position else each for index, each in enumerate(table.cells.columns)]
    return table.with_cells(table.cells.set_axis(names, axis=1))


def _others(table: Table, taken: Sequence[str | None]) -> list[int]:
    """The positions of the named columns that have no role and are no filter."""
    spoken_for = {each.lower() for each in (*taken, *table.filters, "") if each is not None}
    return [index for index, each in enumerate(table.cells.columns) if each.lower() not in spoken_for]


def _names_any(table: Table, positions: Sequence[int], *known: Ids) -> bool:
    return any(ids.position(table.cells.columns[each], any_case=True) >= 0 for ids in known for each in positions)


def series_as_long(table: Table, names: Sequence[str], places: Sequence[Ids], groups: Ids) -> Table:
    """A table of values by time and place. `names` are what its column of values would be called if it were long."""
    if names[0] in table.options or any(map(table.named, names)):
        return table
    stamps, patch, group = stamp_columns(table), table.find("patch"), table.find("group")
    others = _others(table, [*stamps, patch, group])
    headers = {each: table.cells.columns[each] for each in others}
    if stamps and not patch and _names_any(table, others, *places):
        return melted(table, others, "patch", names[0])
    if stamps and not group and _names_any(table, others, groups):
        return melted(table, others, "group", names[0])
    if stamps:
        return table
    if _names_any(table, others[1:], *places) and not patch and all(map(spelling_of, table.cells.iloc[:50, 0])):
        return melted(_renamed(table, 0, "date"), [each for each in others if each], "patch", names[0])
    # R puts an X before a header that starts with a digit.
    dated = {each: re.sub(r"^X(?=\d)", "", text) for each, text in headers.items()}
    dated = {each: text for each, text in dated.items() if spelling_of(text) or re.fullmatch(r"[\d/.-]{8,10}", text)}
    timed = {each: match[1] for each, text in headers.items() if (match := _TIME.fullmatch(text))}
    if not (wide := dated or timed):
        return table
    if not patch and (ids := [each for each in range(min(wide)) if _holds_ids(table, each, places[0])]):
        table = _renamed(table, ids[0], "patch")
    return melted(table, list(wide), "date" if dated else "time", names[0], list(wide.values()))


def _holds_ids(table: Table, position: int, known: Ids) -> bool:
    cells = table.cells.iloc[:, position].unique()
    return 2 * sum(known.position(cell) >= 0 for cell in cells) > len(cells)


def matrix_as_long(table: Table, roles: tuple[str, str, str], known: Ids) -> Table:
    """Rows are the first role, unless their column is named for the second. An empty cell is no link."""
    *ends, value = roles
    found, stamps = [table.find(role) for role in ends], stamp_columns(table)
    if value in table.options or table.named(value):
        return table
    if all(found):
        others = _others(table, found)
        dated = [each for each in others if spelling_of(table.cells.columns[each])]
        return melted(table, dated, "date", value) if dated and not stamps else table
    rows, columns = ends[::-1] if found[1] else ends
    first = next((index for index, each in enumerate(table.cells.columns) if each not in stamps), 0)
    long = table if any(found) else _renamed(table, first, rows)
    others = _others(long, [long.find(rows), *stamps])
    if not _names_any(long, others, known):
        return table
    table.note(f"it is a matrix, with a row for each {rows}.")
    long = melted(long, others, columns, value)
    absent = (long.cells[value] == "").to_numpy()
    return long.rows(~(absent | (floats_in(long, value) == 0)) if value == "weight" and not stamps else ~absent)


def groups_as_long(table: Table) -> Table:
    """A table of populations, with a column for each group."""
    if table.find("group") or table.find("population") or not (others := _others(table, [table.find("patch")])):
        return table
    return melted(table, others, "group", "population")


def by_patch_as_long(table: Table, quantities: Sequence[str]) -> Table:
    """A table with a column for each patch, whose first column names the quantities. A lone row needs no name."""
    names, wanted = list(table.cells.columns), {each.lower() for each in quantities}
    if "patch" in table.options or not wanted.isdisjoint(each.lower() for each in names):
        return table
    rows = [names, *table.cells.to_numpy().tolist()]
    if wanted.isdisjoint(row[0].lower() for row in rows[1:]):
        if len(rows) > 2 or len(quantities) > 1 or table.find("patch") or np.isnan(floats_in(table, names[0])).any():
            return table
        rows = [["", *names], [quantities[0], *rows[1]]]
    table.note("each column is one patch.")
    columns = columns_of([list(column) for column in zip(*rows, strict=True)][1:])
    lines = np.full(len(rows[0]) - 1, table.cells.index[0])
    return table.with_cells(frame_of(columns, ["patch", *(row[0] for row in rows[1:])], lines))
