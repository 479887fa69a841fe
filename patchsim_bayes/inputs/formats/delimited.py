"""Delimited text to a grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.formats import grid
from patchsim_bayes.inputs.formats.arrow import reader_of
from patchsim_bayes.inputs.formats.grid import QUOTE, SAMPLE, TEXT, Column, Grid, Rows

_SEPARATORS = (";", "\t", "|", ",")  # a tie goes to the first, since a comma also turns up in names and numbers


def read_delimited(raw: bytes, expected: Collection[str] | None, source: str) -> Grid:
    """`raw` is UTF-8 with plain line ends. `expected` are likely column names, or None if there is no header."""
    head = list(islice(io.BytesIO(raw), SAMPLE))
    sample = [line.decode().removesuffix("\n") for line in head] or [""]
    try:
        separator = _separator_of(sample)
        rows = [_cells(line, separator) for line in sample]
    except csv.Error as error:
        raise InputError(source, f"cannot be read as a table: {error}.", "Save it as CSV.") from None
    if expected is None:
        table = grid.without_header(*_irregular(raw.decode(), separator, source, 0))
    else:
        header = grid.header_of(rows, expected, source)
        body = raw[sum(map(len, head[:header])) :]
        regular = _regular(body, separator, rows[header:])
        columns, lines = regular or _irregular(body.decode(), separator, source, header)
        table = grid.under_header(columns, lines + header, rows[:header], source)
    return replace(table, separator=separator, decimal="," if separator == ";" else "")


def _separator_of(lines: list[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    separator = max(_SEPARATORS, key=partial(_regularity, lines))
    if not _regularity(lines, separator)[0] and _regularity(lines, " ")[0] > 1:
        return " "
    return separator


def _regular(body: bytes, separator: str, sample: Rows) -> tuple[list[Column], pd.Index] | None:
    """The quick way, for text in which each line is one row of the full width."""
    has_quotes = b'"' in body
    has_space_before_quote = has_quotes and (b'%b "' % separator.encode() in body or b'  "' in body)
    if separator == " " or not separator.isascii() or has_space_before_quote:
        return None
    varied = [len(set(cells)) > 0.9 * SAMPLE and "." in cells[-1] for cells in zip_longest(*sample, fillvalue="")]
    repeating = pa.dictionary(pa.int32(), pa.string())
    types = {
        str(index): pa.large_string() if is_varied else repeating
        for index, is_varied in enumerate(varied[: len(sample[0])])
    }
    try:
        table = arrow_csv.read_csv(
            reader_of(body),
            arrow_csv.ReadOptions(column_names=list(types), block_size=2**21),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=types, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and not _is_a_row_per_line(body, len(table)):
        return None
    # Measurements seldom repeat, so to keep each distinct one once would only cost.
    columns = [
        _trimmed_text(column) if column.type == pa.large_string() else grid.categorical(column)
        for column in table.columns
    ]
    return columns, pd.RangeIndex(1, len(table) + 1)


def _is_a_row_per_line(body: bytes, rows: int) -> bool:
    """A quote that is left open, or a quoted line end, makes one row of several lines."""
    lines = body.count(b"\n") + (0 if body.endswith(b"\n") else 1)
    last_line = body[body.rfind(b"\n", 0, len(body) - 1) + 1 :]
    return rows == lines and last_line.count(b'"') % 2 == 0


def _trimmed_text(column: pa.ChunkedArray) -> Column:
    """In one piece, since Arrow would otherwise join the pieces anew whenever rows are chosen."""
    cells = column.combine_chunks()
    # As signed bytes, every space is 32 or less, and so is everything beyond ASCII.
    may_have_spaces = np.frombuffer(cells.buffers()[2], np.int8).min(initial=33) <= 32
    return pd.array(compute.utf8_trim_whitespace(cells) if may_have_spaces else cells, dtype=TEXT)


def _irregular(body: str, separator: str, source: str, above: int) -> tuple[list[Column], pd.Index]:
    end = "\0"  # no text holds it, so a quote that is left open shows by swallowing it
    reader = csv.reader(io.StringIO(f"{body}\n{end}"), delimiter=separator, skipinitialspace=separator != "\t")
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error:
        rows.append([])
        lines.append(0)
    if rows[-1] != [end]:
        raise InputError(f"{source}, line {lines[-2] + above}", "the row has an unclosed quote.", QUOTE)
    return grid.columns_of(rows[:-1]), pd.Index(lines[:-2])


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])


def _regularity(lines: list[str], separator: str) -> tuple[int, bool]:
    """How many lines a separator cuts into the same number of cells, and whether no other is left in those cells."""
    rows = [_cells(line, separator) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    count, width = max(((count, width) for width, count in widths.items()), default=(0, 0))
    return count, not any(";" in cell or "\t" in cell for row in rows if len(row) == width for cell in row)
