"""Delimited text to a grid of text cells, indexed by line."""

import csv
import io
import re
from collections import Counter

import pandas as pd

from patchsim_bayes.errors import InputError

_SEPARATORS = (",", ";", "\t", "|")
_SAMPLE = 200  # lines that decide the separator and the header


def read_delimited(text: str, source: str) -> tuple[pd.DataFrame, str]:
    """The rows under their header, and the separator. Title lines and empty rows are left out."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    sample = text.split("\n", _SAMPLE)[:_SAMPLE]
    try:
        separator = declared[1] if declared else max(_SEPARATORS, key=lambda each: _regularity(sample, each))
        rows = [_cells(line, separator) for line in sample]
    except csv.Error as error:
        raise InputError(source, f"cannot be read as a table: {error}.", "Save it as CSV.") from None
    header = _header_of(rows, source)
    names = [cell.strip() for cell in rows[header]]
    width = max(map(len, rows[header:]))
    try:
        grid = pd.read_csv(
            io.StringIO(text.split("\n", header)[-1]),
            sep=separator,
            header=None,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
        )
    except pd.errors.ParserError as error:
        line = re.search(r"(line|row) (\d+)", str(error))
        place = f"{source}, line {int(line[2]) + header + (line[1] == 'row')}" if line else source
        raise InputError(place, "the row has too many cells or an unclosed quote.", _QUOTE) from None
    grid.index += header + 1
    if text.count("\n") > grid.index[-1]:  # some cell holds a line break
        breaks = grid.apply(lambda column: column.str.count("\n")).sum(axis=1)
        grid.index += breaks.cumsum().shift(fill_value=0).to_numpy()
    grid = grid.iloc[1:].apply(lambda column: column.str.strip())
    filled = grid != ""
    if (stray := filled.iloc[:, len(names) :].any(axis=1)).any():
        raise InputError(f"{source}, line {stray.idxmax()}", "the row has more cells than the header.", _QUOTE)
    grid = grid.loc[filled.any(axis=1)].iloc[:, : len(names)].set_axis(names, axis=1)
    return grid, separator


_QUOTE = "Put quotes around a cell that holds the separator."


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])


def _regularity(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines a separator cuts into the same number of cells, and that number."""
    widths = Counter(len(_cells(line, separator)) for line in lines)
    return max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))


def _header_of(rows: list[list[str]], source: str) -> int:
    """The first row that has as many cells filled as a row of data usually has, and is no comment."""
    filled = [
        0 if row and row[0].startswith(("#", "sep=")) else sum(bool(cell.strip()) for cell in row) for row in rows
    ]
    if not any(filled):
        raise InputError(source, "the file is empty.", "A table needs a header and at least one row.")
    counts = Counter(filter(None, filled))
    usual = max(counts, key=lambda width: (counts[width], width))
    enough = min(usual, max(usual - 1, 2))  # an index column has no name
    candidates = [index for index, count in enumerate(filled) if count >= enough]
    first = candidates[0]
    # A title with a separator in it is narrower than the header below it.
    return next((index for index in candidates[:5] if len(rows[index]) >= usual and not _is_title(rows, index)), first)


def _is_title(rows: list[list[str]], index: int) -> bool:
    """Whether the next row with anything in it is also all words, and has more of them."""
    own, *below = ([cell.strip() for cell in row if cell.strip()] for row in rows[index : index + 4])
    following = next(filter(None, below), [])
    return len(following) > len(own) and not any(re.match(r"[-+.]?\d", cell) for cell in following)
