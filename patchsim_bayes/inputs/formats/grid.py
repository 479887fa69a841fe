"""Rows of text cells to a grid under its header, whatever kind of file they came from."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from patchsim_bayes.errors import InputError
from patchsim_bayes.model.expressions.graph import Integers

SAMPLE = 200  # rows that decide the separator and the header
QUOTE = "Put quotes around a cell that holds the separator."
_NUMERIC = re.compile(r"[-+.]?\d")
_UNKNOWN = frozenset({"na", "nan", "n/a", "#n/a", "null"})
_PLAIN = re.compile(r"[-+]?[\d., ]+")
_FOOTNOTE = re.compile(r"[#*©(\[]|[^\W\d][^:]*:(\s|$)")

TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
Rows = Sequence[Sequence[str]]
Column = Any  # a pandas array of text, mostly categorical


@dataclass(frozen=True)
class Grid:
    cells: pd.DataFrame  # of text, indexed by line
    separator: str = ""
    decimal: str = ""  # the decimal mark, where the kind of file implies one
    skipped: Sequence[int] = ()  # the lines of titles and footnotes


def categorical(cells: pa.Array | pa.ChunkedArray) -> pd.Categorical:
    """Each distinct cell is kept once, and so is later read once."""
    chunks = pa.chunked_array([cells] if isinstance(cells, pa.Array) else cells)
    encoded = chunks.dictionary_encode().combine_chunks()
    trimmed = compute.utf8_trim_whitespace(encoded.dictionary).dictionary_encode()
    codes = encoded.indices.to_numpy()
    if len(trimmed.dictionary) < len(trimmed):  # some cells differed only by spaces
        codes = trimmed.indices.to_numpy()[codes]
    return pd.Categorical.from_codes(codes, pd.array(trimmed.dictionary, dtype=TEXT), validate=False)


def columns_of(rows: Rows) -> list[Column]:
    width = max(map(len, rows), default=0)
    padded = (row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows)
    return [categorical(pa.array(column, pa.string())) for column in zip(*padded, strict=True)]


def frame_of(columns: Sequence[Column], names: Sequence[str], lines: Integers | pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index=lines, copy=False).set_axis(list(names), axis=1)


def rows_at(cells: pd.DataFrame, positions: Integers) -> pd.DataFrame:
    """As `cells.take`, which spends longer on checking the positions than on moving the cells."""
    if not cells.shape[1] or positions.min(initial=0) < 0:
        return cells.take(positions)
    columns = [_cells_at(column.array, positions) for _, column in cells.items()]
    index = cells.index
    is_unbroken = isinstance(index, pd.RangeIndex) and index.step == 1
    lines = positions + index.start if is_unbroken else index.to_numpy()[positions]
    return frame_of(columns, cells.columns, pd.Index(lines, copy=False))


def _cells_at(column: Column, positions: Integers) -> Column:
    if column.dtype == TEXT:
        return pd.array(pa.array(column).take(positions), dtype=TEXT)
    if isinstance(column, pd.Categorical):
        return pd.Categorical.from_codes(column.codes.take(positions), dtype=column.dtype, validate=False)
    return column[positions]


def under_header(columns: list[Column], lines: Integers | pd.Index, above: Rows, source: str) -> Grid:
    """The columns start with the header. Leaves out empty rows and columns, footnotes, and the titles `above`."""
    names = [column[0] for column in columns]
    filled = [np.asarray(column != "") for column in columns]
    rows, footnotes = _data_and_footnotes(columns, filled)
    is_unbroken = not len(rows) or rows[-1] == len(rows)
    chosen = slice(1, len(rows) + 1) if is_unbroken else rows  # a slice needs no copy
    width = max(index for index, name in enumerate(names) if name) + 1
    strays = [rows[np.argmax(is_filled[chosen])] for is_filled in filled[width:] if is_filled[chosen].any()]
    if strays:
        raise InputError(f"{source}, line {lines[min(strays)]}", "the row has more cells than the header.", QUOTE)
    kept = [index for index in range(width) if names[index] or filled[index][chosen].any()]
    cells = frame_of([columns[index][chosen] for index in kept], [names[index] for index in kept], lines[chosen])
    titles = [line for line, row in enumerate(above, 1) if "".join(row).strip() and not row[0].startswith("sep=")]
    return Grid(cells, skipped=[*titles, *(int(lines[row]) for row in footnotes)])


def _data_and_footnotes(columns: list[Column], filled: list[np.ndarray]) -> tuple[Any, Any]:
    """The positions of the rows under the header that hold anything, parted where the footnotes begin."""
    counts = np.asarray(np.sum(filled, axis=0, dtype=np.min_scalar_type(len(filled))))
    rows = range(1, len(counts)) if counts.all() else np.flatnonzero(counts)[1:]
    first_column = next(column for column, is_filled in zip(columns, filled, strict=True) if is_filled.any())
    end = len(rows)
    while end > 1 and counts[rows[end - 1]] < counts[0] and _FOOTNOTE.match(first_column[rows[end - 1]]):
        end -= 1
    return rows[:end], rows[end:]


def without_header(columns: list[Column], lines: Integers | pd.Index) -> Grid:
    """Every row and column that holds anything, less the rows with no number, such as titles."""
    cells = frame_of(columns, [""] * len(columns), lines)
    has_numbers = cells.astype(str).map(lambda cell: bool(_NUMERIC.match(cell))).any(axis=1).to_numpy()
    has_numbers = has_numbers | [_is_unknown(list(filter(None, row))) for row in cells.to_numpy().tolist()]
    filled = (cells != "").to_numpy()
    kept = filled.any(axis=1) & has_numbers
    skipped = cells.index[filled.any(axis=1) & ~has_numbers].tolist()
    above = np.flatnonzero(filled.any(axis=1)[: np.argmax(kept)])
    if len(above):  # in case it is a header
        cells = cells.set_axis(cells.iloc[above[-1]].tolist(), axis=1)
    return Grid(cells.iloc[kept, filled[kept].any(axis=0)], skipped=skipped)


def header_of(rows: Rows, expected: Collection[str], source: str) -> int:
    """The first row that is about as full as a row of data and is no title. `expected` are likely column names."""
    words = list(map(_filled_cells, rows))
    if not any(words):
        raise InputError(source, "the file is empty.", "A table needs a header and at least one row.")
    counts = Counter(len(row_words) for row_words in words if row_words)
    usual = max(counts, key=lambda width: (counts[width], width))
    enough = min(usual, max(usual - 1, 2))  # an index column has no name
    candidates = [index for index, row_words in enumerate(words) if len(row_words) >= enough][:30]
    # A title with a separator in it is narrower than the header below it.
    plausible = (index for index in candidates[:5] if len(rows[index]) >= usual and not _is_title(words, index))
    first = next(plausible, candidates[0])

    def known_names(index: int) -> int:
        """A row of data can hold such a name too, but beside plain numbers and in a table that is no narrower."""
        cells = words[index]
        is_wider = len(cells) > len(words[first]) + (0 if rows[first][0].strip() else 1)
        may_be_header = index == first or is_wider or not any(_PLAIN.fullmatch(cell) for cell in cells)
        return sum(cell.lower() in expected for cell in cells) if may_be_header else 0

    return max((index for index in candidates if index >= first), key=known_names)


def _filled_cells(row: Sequence[str]) -> list[str]:
    """A comment has none."""
    if row and row[0].startswith(("#", "sep=")):
        return []
    return [cell.strip() for cell in row if cell.strip()]


def _is_title(words: list[list[str]], index: int) -> bool:
    """Whether the next row with anything in it is also all words, and has more of them."""
    following = next(filter(None, words[index + 1 : index + 4]), [])
    is_data = any(map(_NUMERIC.match, following)) or _is_unknown(following)
    return len(following) > len(words[index]) and not is_data


def _is_unknown(row: Sequence[str]) -> bool:
    """Whether a row has NA for every value after its label."""
    return len(row) > 1 and all(cell.lower() in _UNKNOWN for cell in row[1:])
