"""Several files as one table, by the names of their columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals

from patchsim_bayes.errors import LINES_PER_FILE, InputError, listed, quoted
from patchsim_bayes.inputs.formats.grid import TEXT, Column, categorical, frame_of
from patchsim_bayes.inputs.tables.table import File, Mask, Table

_EITHER_MARK = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_Key = tuple[str, int]  # a column's name, and how many before it in its file have the same


def stacked(tables: Sequence[Table], source: str) -> Table:
    """A column that a file lacks is empty in its rows."""
    _warn_of_mixed_decimal_marks(tables)
    names: dict[_Key, str] = {}
    columns_by_file: list[dict[_Key, Column]] = []
    files = []
    for table, keys in zip(tables, _keys_of(tables), strict=True):
        if names and names.keys().isdisjoint(keys):
            cause = f"it has none of the columns of {tables[0].source}, {listed(map(quoted, tables[0].cells), 5)}."
            raise InputError(table.source, cause, "Files are stacked by column name, so give them the same headers.")
        columns_by_file.append({})
        for key, (name, column) in zip(keys, table.cells.items(), strict=True):
            names.setdefault(key, name)
            columns_by_file[-1][key] = column.array
        files.append(File(table.source, tuple(names[key] for key in keys)))
    lengths = list(map(len, tables))
    joined = [_joined([columns.get(key) for columns in columns_by_file], lengths) for key in names]
    lines = [table.cells.index.to_numpy(np.int64) + number * LINES_PER_FILE for number, table in enumerate(tables)]
    return replace(
        tables[0],
        cells=frame_of(joined, list(names.values()), np.concatenate(lines)),
        source=source,
        files=tuple(files),
        separator=_shared([table.separator for table in tables]),
        decimal=_shared([table.decimal for table in tables]),
    )


def file_has(table: Table, columns: Sequence[str]) -> Mask:
    """(column, row): whether each row's own file has each of these columns."""
    by_file = np.array([pd.Index(columns).isin(file.columns) for file in table.files])
    return by_file[table.cells.index.to_numpy() // LINES_PER_FILE].T


def _keys_of(tables: Sequence[Table]) -> list[list[_Key]]:
    """Names match in any case, unless that alone tells two columns of one file apart, as it may I and i."""
    by_case: set[str] = set()
    for table in tables:
        spellings = Counter(name.lower() for name in set(table.cells.columns))
        by_case |= {name for name, count in spellings.items() if count > 1}
    keys_by_file = []
    for table in tables:
        seen = Counter[str]()
        keys = []
        for column in table.cells.columns:
            name = column if column.lower() in by_case else column.lower()
            keys.append((name, seen[name]))
            seen[name] += 1
        keys_by_file.append(keys)
    return keys_by_file


def _joined(columns: list[Column | None], lengths: list[int]) -> Column:
    filled = [
        categorical(pa.repeat("", length)) if column is None else column
        for column, length in zip(columns, lengths, strict=True)
    ]
    if all(isinstance(column, pd.Categorical) for column in filled):
        return union_categoricals([column.rename_categories(column.categories.astype(TEXT)) for column in filled])
    return pd.concat([pd.Series(column).astype(TEXT) for column in filled]).array


def _warn_of_mixed_decimal_marks(tables: Sequence[Table]) -> None:
    with_commas = [table.source for table in tables if table.decimal == ","]
    if len(with_commas) in (0, len(tables)) or "decimal" in tables[0].options:
        return
    for table in tables:
        for column in table.cells.columns.drop_duplicates(keep=False):
            is_open = table.matching(column, lambda cell: bool(_EITHER_MARK.fullmatch(cell)))
            if is_open.any():
                table.notices.warn(
                    f"{table.place_of(is_open)}: this may be misread, since a column has one decimal mark, but "
                    f"{with_commas[0]} implies a comma and other files do not. Save them alike, or give `decimal`."
                )
                return


def _shared(marks: list[str]) -> str:
    """Where the files differ, none of them settles what `1,234` means."""
    return marks[0] if len(set(marks)) == 1 else ""
