"""Rows that are no data: one of units or tags under the header, and a last one that adds up the others."""

import re

import numpy as np

from patchsim_bayes.inputs.formats.date_headers import convention_of
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.numerals import readings_of
from patchsim_bayes.inputs.tables.numbers import missing_words
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import TOTAL, names_no_date, period_columns, stamp_columns

_NUMBER = re.compile(r"[-+.<>≤≥= ]*\d")
_UNIT = re.compile(
    r"(?i)#.*|\(.*\)|\[.*\]|%|n|no\.|km.?|(?:int(?:eger)?|float|double|numeric|percent)\w*|.*\bper\b.*"
    r"|(?:.* )?(?:count|number|case|death|dose|test|person|people|inhabitant|resident|day|degree|anzahl|personen)s?"
)
_MOST_UNIT_ROWS, _SAMPLE = 3, 20


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.match(cell) or spelling_of(cell))


def without_units(table: Table) -> Table:
    for _ in range(_MOST_UNIT_ROWS):
        if len(table) > 1 and _starts_with_units(table):
            table = _without_first_row(table)
    return table


def _without_first_row(table: Table) -> Table:
    """It is a part of the header if it gives the dates a convention, as `week_start` does under `Details`."""
    line = table.cells.index[0]
    subheaders = table.cells.iloc[0].tolist()
    table = table.with_cells(table.cells[1:])
    headers = list(table.cells.columns)
    of_dates = _date_subheaders(table, subheaders) if table.format_version >= 3 else []
    if not of_dates:
        table.note(f"left out line {line}, as units or tags.")
        return table
    table.note(f"line {line} is a second row of the header.")
    for position in of_dates:
        for role in ("date", "week"):
            if table.find(role) == headers[position]:
                table = table.with_role(role, subheaders[position])
    shared = [position for position, header in enumerate(headers) if not header or headers.count(header) > 1]
    for position in {*of_dates, *shared}:
        headers[position] = subheaders[position] or headers[position]
    return table.with_cells(table.cells.set_axis(headers, axis=1))


def _date_subheaders(table: Table, subheaders: list[str]) -> list[int]:
    """The positions of those that say more about the dates than the header above them."""

    def states_convention(header: str) -> bool:
        convention = convention_of(header)
        return bool(convention.dated or (convention.calendar and convention.period == "week"))

    head = table.with_cells(table.cells[:_SAMPLE])
    stamps = [] if period_columns(head) else stamp_columns(head)
    return [
        position
        for position, header in enumerate(table.cells.columns)
        if header in stamps and states_convention(subheaders[position]) and not states_convention(header)
    ]


def _starts_with_units(table: Table) -> bool:
    """A word in place of a number may be a fault, which must be refused. So the row must lack a date, or name units."""
    first = table.cells.iloc[0].tolist()
    if any(map(_is_value, first)):
        return False
    head = table.with_cells(table.cells[1:_SAMPLE])
    absent = missing_words(table)
    words = {
        column: cell
        for cell, (column, below) in zip(first, head.cells.items(), strict=True)
        if cell.lower() not in absent and not names_no_date(cell) and any(map(_is_value, below))
    }
    if not words:
        return False
    return all(map(_UNIT.fullmatch, words.values())) or not words.keys().isdisjoint(stamp_columns(head))


def without_total(table: Table) -> Table:
    """It must say that it is one, or have no label at all, since small numbers add up by chance."""
    last = table.cells.iloc[-1].tolist()
    labels = [cell for cell in last if cell and not _NUMBER.match(cell)]
    is_named = any(map(TOTAL.match, labels))
    is_unlabelled = not labels and not last[0]
    if len(table) < 2 or not (is_named or is_unlabelled):
        return table
    numbers = [index for index, cell in enumerate(last) if _NUMBER.match(cell)]
    if _last_row_is_dated(table, numbers):
        return table
    adds_up = [_adds_up(table, index, 0.01 if is_named else 1e-9) for index in numbers]
    is_convincing = is_named or (all(adds_up) and len(table) > 2)
    if not (any(adds_up) and is_convincing):
        return table
    table.note(f"left out line {table.cells.index[-1]}, which is the sum of the others.")
    return table.with_cells(table.cells[:-1])


def _last_row_is_dated(table: Table, numbers: list[int]) -> bool:
    """`numbers` are the positions of its cells that are numbers."""
    stamps = stamp_columns(table.with_cells(table.cells[:-1][:_SAMPLE]))
    if any(table.cells.columns[index] in stamps for index in numbers):
        return True
    return bool(stamps and spelling_of(table.cells[stamps[0]].iloc[-1]))


def _adds_up(table: Table, column: int, tolerance: float) -> bool:
    codes, cells = table.cells.iloc[:, column].factorize()
    readings = readings_of(cells.astype(str))
    return any(
        np.isclose(np.nansum(values[:-1]), values[-1], tolerance, 0)
        for values in (readings.point[codes], readings.comma[codes])
    )
