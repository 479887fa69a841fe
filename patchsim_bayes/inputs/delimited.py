"""Delimited text to a grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.grid import (
    QUOTE,
    SAMPLE,
    Grid,
    categorical,
    columns_of,
    header_of,
    titles_above,
    under_header,
)
from patchsim_bayes.model.expression import Integers

_SEPARATORS = (";", "\t", "|", ",")  # a tie goes to the first, since a comma also turns up in names and numbers


def read_delimited(text: str, expected: Collection[str], source: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?\n', text)
    sample = text.split("\n", SAMPLE)[:SAMPLE]
    try:
        separator = declared[1] if declared else max(_SEPARATORS, key=lambda each: _regularity(sample, each))
        if not declared and not _regularity(sample, separator)[0] and _regularity(sample, " ")[0] > 1:
            separator = " "
        rows = [_cells(line, separator) for line in sample]
    except csv.Error as error:
        raise InputError(source, f"cannot be read as a table: {error}.", "Save it as CSV.") from None
    header = header_of(rows, expected, source)
    body = text[sum(len(line) + 1 for line in sample[:header]) :]
    columns, lines = _regular(body, separator, len(rows[header])) or _irregular(body, separator, source, header)
    cells, footnotes = under_header(columns, lines + header, source)
    return Grid(cells, separator, "," if separator == ";" else "", [*titles_above(rows, header), *footnotes])


def _regular(body: str, separator: str, width: int) -> tuple[list[pd.Categorical], Integers] | None:
    """The quick way, for text in which each line is one row of the full width."""
    if separator == " " or not separator.isascii() or ('"' in body and (f'{separator} "' in body or '  "' in body)):
        return None
    names = [str(index) for index in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=2**22),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    last_line = body[body.rfind("\n", 0, len(body) - 1) + 1 :]
    if len(table) != body.count("\n") + (not body.endswith("\n")) or last_line.count('"') % 2:
        return None
    return [categorical(column) for column in table.columns], np.arange(1, len(table) + 1)


def _irregular(body: str, separator: str, source: str, above: int) -> tuple[list[pd.Categorical], Integers]:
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
    return columns_of(rows[:-1]), np.array(lines[:-2])


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])


def _regularity(lines: list[str], separator: str) -> tuple[int, bool]:
    """How many lines a separator cuts into the same number of cells, and whether no other is left in those cells."""
    rows = [_cells(line, separator) for line in lines]
    count, width = max(((n, width) for width, n in Counter(map(len, rows)).items() if width > 1), default=(0, 0))
    return count, not any(";" in cell or "\t" in cell for row in rows if len(row) == width for cell in row)
