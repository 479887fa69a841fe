"""When each row of a table applies: its date or time, from whichever columns say so."""

from dataclasses import dataclass, replace
from datetime import date
from typing import NoReturn

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.calendars import CALENDAR_KEYS, Calendar, read_dates
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.ids import as_number
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import month_starts

STAMP_KEYS = ("date", "time", "day", "year", "week", "month", *CALENDAR_KEYS)


@dataclass(frozen=True)
class Stamps:
    table: Table  # with `column`, which may have been made from two
    column: str
    distinct: Floats  # in order: day numbers if dated, else times
    codes: Integers  # each row's place among those, in a type that may be too narrow for arithmetic
    span: str  # day, week or month; empty for times
    calendar: Calendar

    @property
    def dated(self) -> bool:
        return bool(self.span)

    def without(self, dropped: np.ndarray, reason: str) -> "Stamps":
        if not dropped.any():
            return self
        used, codes = np.unique(self.codes[~dropped], return_inverse=True)
        return replace(self, table=self.table.without(dropped, reason), distinct=self.distinct[used], codes=codes)

    def known(self, as_of: AsOf, start: date | None) -> "Stamps":
        """For a table other than observations, which may say that it is `planned`."""
        is_planned = "planned" in self.table.options and self.table.options["planned"].flag()
        if is_planned or as_of.origin == np.inf:
            return self
        known = self.without(self.since(start) > as_of.in_days(start), "they are after the origin")
        as_of.saw(self.table.setting, known.table.cells)
        return known

    def since(self, start: date | None, first_day: bool = False) -> Floats:
        """In days from the start. With `first_day`, a week or a month stands at its beginning."""
        days = self.distinct[self.codes]
        if not self.dated:
            return days
        if start is None:
            cause = f"{self.table.source} has dates, but nothing says which date is t = 0."
            self.table.setting.fail(cause, "Add a StartDate.")
        if first_day and self.span != "day":
            days = days - 6 if self.span == "week" else month_starts(days)
        return days - start.toordinal()


def looks_like_dates(cells: list[str]) -> bool:
    """A bare number never does, since a count can pass for a serial."""
    return bool(cells) and all(not cell.replace(".", "", 1).isdecimal() and spelling_of(cell) for cell in cells)


def stamp_columns(table: Table) -> list[str]:
    """The column of dates or times, or those of the year and the week or month. Empty if there is none."""
    roles = [["date"], ["time"], ["day"], ["year", "week"], ["year", "month"]]
    for own in sorted(roles, key=lambda own: own[-1] not in table.options):
        if all(columns := [table.find(role) for role in own]):
            if own == ["day"] and "day" not in table.options and table.named("year") and table.named("month"):
                return [table.column(role) for role in ("year", "month", "day")]
            return [str(each) for each in columns]
        if own[-1] in table.options:
            return [table.column(own[-1])]
    if (column := table.find("week") or table.find("month")) and all(map(spelling_of, table.distinct(column)[1])):
        return [column]
    head = table.rows(np.arange(min(len(table), 50))).cells
    return [str(each) for each, cells in head.items() if looks_like_dates(cells.tolist())]


def read_stamps(table: Table) -> Stamps:
    columns = stamp_columns(table)
    if not columns:
        table.column("date")
    if len(columns) > 1 and columns[0] != table.find("year"):
        cause = f"any of {listed(map(quoted, columns))} could hold the dates."
        raise InputError(table.source, cause, f"To name the column, {table.how_to_add('date: COLUMN')}.")
    table, column = _joined(table, columns) if len(columns) > 1 else (table, columns[0])
    codes, cells = table.distinct(column)
    is_time = "date" not in table.options and column in (table.find("time"), table.find("day"))
    if is_time and not looks_like_dates(cells[:50]):
        times, codes = np.unique(np.round(numbers_in(table, column, negative=True), 9), return_inverse=True)
        return Stamps(table, column, times, codes, "", Calendar())

    def refuse(index: int, cause: str, remedy: str, key: str) -> NoReturn:
        remedy = remedy or f"To settle it, {table.how_to_add(key)}."
        table.fail(int(np.argmax(codes == index)), f"{column or 'date'} {quoted(cells[index])} {cause}", remedy)

    dates = read_dates(cells, Calendar.given(table.options), refuse)
    for note in dates.notes:
        table.note(f"{note}.")
    days, places = np.unique(dates.days, return_inverse=True)
    return Stamps(table, column, days.astype(float), places.astype(codes.dtype)[codes], dates.span, dates.calendar)


def _joined(table: Table, columns: list[str]) -> tuple[Table, str]:
    """A year with a week, a month, or a month and a day, as one label. The second may be a whole label already."""
    codes, distinct = pd.factorize(pd.MultiIndex.from_frame(table.cells[columns]))
    mark = "" if len(columns) > 2 else "W" if columns[1] == table.find("week") else "M"

    def label(year: str, part: str, *day: str) -> str:
        if spelling_of(part):
            return part
        number = as_number(part)
        return "-".join([as_number(year), mark + number if number.isdecimal() else number, *map(as_number, day)])

    column = " and ".join(columns)
    labels = pd.Categorical([label(*each) for each in distinct])[codes]
    return table.with_cells(table.cells.drop(columns=columns).assign(**{column: labels})), column
