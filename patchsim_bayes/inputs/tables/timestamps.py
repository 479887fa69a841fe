"""When each row of a table applies: its date or time, from whichever columns say so."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from typing import NoReturn

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.calendars import BARE_YEAR, Calendar, Refuse, read_dates
from patchsim_bayes.inputs.formats.date_headers import convention_of, period_named
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.ids import as_number
from patchsim_bayes.inputs.keys.tables import STAMP_COLUMNS
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.conventions import (
    MONTHS_IN,
    bounded_period,
    calendar_columns,
    with_calendar_of_header,
    year_beside,
)
from patchsim_bayes.inputs.tables.numbers import MISSING, missing_words, numbers_in
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import calendar_starts

_STAMP_ROLES = (("date",), ("time",), ("day",), ("year", "week"), ("year", "month"))
TOTAL = re.compile(r"(?i)(?:grand )?(?:tota+l[es]?|summe|sum|all|overall|(?:ins)?gesamt|合計|合计|総数)(?![^\W\d])")
_UNKNOWN = re.compile(
    r"(?i)[-?.*\N{EN DASH}]+|(?:date )?(?:unk(?:nown)?|unspecified|not (?:known|stated|reported))(?: date)?"
    r"|nat|missing|undated|no date|unbekannt|inconnue?|desconocid[oa]|ignorado|不明"
)


@dataclass(frozen=True)
class Stamps:
    table: Table  # with `column`, which may have been made from two
    column: str
    distinct: Floats  # in order: day numbers if dated, else times
    codes: Integers  # each row's place among those, in a type that may be too narrow for arithmetic
    span: str  # what a stamp names: a day, a week, a month or a year; empty for times
    calendar: Calendar
    bounded: str = ""  # the week, month or year that each day starts or ends, by `dated` or by the header

    @property
    def dated(self) -> bool:
        return bool(self.span)

    @property
    def period(self) -> str:
        """What a row is about."""
        return self.bounded or self.span

    @property
    def first_days(self) -> Floats:
        """Of each distinct stamp's period."""
        return self.distinct if self._start_periods else _first_days(self.distinct, self.period)

    @property
    def last_days(self) -> Floats:
        if not self._start_periods:
            return self.distinct
        if self.period == "week":
            return self.distinct + 6
        return calendar_starts(self.distinct, MONTHS_IN[self.period], 1) - 1

    @property
    def _start_periods(self) -> bool:
        return bool(self.bounded) and self.table.choice("dated") == "start"

    @property
    def quietly(self) -> "Stamps":
        """For reading the rows once more, with no notes or warnings."""
        return replace(self, table=replace(self.table, notices=Notices()))

    def without(self, dropped: np.ndarray, reason: str) -> "Stamps":
        if not dropped.any():
            return self
        used, codes = np.unique(self.codes[~dropped], return_inverse=True)
        return replace(self, table=self.table.without(dropped, reason), distinct=self.distinct[used], codes=codes)

    def between(self, low: int, high: int) -> "Stamps":
        """The rows whose stamp has a place in this range."""
        low, high = max(low, 0), min(high, len(self.distinct))
        if high - low == len(self.distinct):
            return self
        keep = (self.codes >= low) & (self.codes < high)
        return replace(
            self, table=self.table.rows(keep), distinct=self.distinct[low:high], codes=self.codes[keep] - low
        )

    def known(self, as_of: AsOf, start: date | None) -> "Stamps":
        """For a table other than observations, which may say that it is `planned`."""
        if self.table.flag("planned") or as_of.origin == np.inf:
            return self
        ends = self.since(start) + (self.last_days - self.distinct)[self.codes]
        known = self.without(ends > as_of.in_days(start), "they are after the origin")
        as_of.saw(self.table.setting, known.table.cells)
        return known

    @property
    def starts(self) -> Floats | None:
        """The first day of each row's own period, if the table gives those."""
        if not (columns := period_columns(self.table)):
            return None
        if not self.dated:
            return numbers_in(self.table, columns[0], negative=True)
        codes, cells = self.table.distinct(columns[0])
        dates = read_dates(cells, self.calendar, _refusal(self.table, columns[0], codes, cells))
        return _first_days(dates.days.astype(float), dates.span)[codes]

    def since(self, start: date | None, first_day: bool = False) -> Floats:
        """In days from the start. With `first_day`, a week, a month or a year stands at its beginning."""
        days = (self.first_days if first_day else self.distinct)[self.codes]
        if not self.dated:
            return days
        if start is None:
            cause = f"{self.table.source} has dates, but nothing says which date is t = 0."
            self.table.setting.fail(cause, "Add a StartDate.")
        return days - start.toordinal()


def _first_days(days: Floats, span: str) -> Floats:
    if span in MONTHS_IN:
        return calendar_starts(days, MONTHS_IN[span])
    return days - 6 if span == "week" else days


def usual_gap(gaps: Floats) -> float:
    spacings, counts = np.unique(gaps, return_counts=True)
    return float(spacings[np.argmax(counts)])


def names_no_date(cell: str) -> bool:
    """Whether a cell says that its row has no date, which a mistyped date does not."""
    return cell.lower() in MISSING or bool(_UNKNOWN.fullmatch(cell) or TOTAL.match(cell))


def period_columns(table: Table) -> list[str]:
    """Those of the roles `start` and `end`. Their names are enough only where no other column says when."""
    is_given = "start" in table.options or "end" in table.options
    has_stamps = table.options.keys() & STAMP_COLUMNS.keys() or any(map(table.named, STAMP_COLUMNS))
    if is_given or ("start" in table.keys and not has_stamps and table.named("start") and table.named("end")):
        return [table.column("start"), table.column("end")]
    return []


def looks_like_dates(cells: list[str]) -> bool:
    """A bare number never does, since a count can pass for a serial."""
    cells = [cell for cell in cells if not names_no_date(cell)]
    return bool(cells) and all(not cell.replace(".", "", 1).isdecimal() and spelling_of(cell) for cell in cells)


def stamp_columns(table: Table) -> list[str]:
    """The column of dates or times, or those of the year and the week or month. Empty if there is none."""
    if start_and_end := period_columns(table):
        return start_and_end[1:]
    return _stamps_by_role(table) or _stamps_by_content(table)


def _stamps_by_role(table: Table) -> list[str]:
    """A role that the config gives comes before one that only a header has."""
    for roles in sorted(_STAMP_ROLES, key=lambda roles: roles[-1] not in table.options):
        columns = [column for column in map(table.find, roles) if column]
        if len(columns) == len(roles):
            if roles == ("day",) and "day" not in table.options and table.named("year") and table.named("month"):
                return [table.column(role) for role in ("year", "month", "day")]
            return columns
        if roles[-1] in table.options:
            return [*year_beside(table, roles[-1]), table.column(roles[-1])]
    return []


def _stamps_by_content(table: Table) -> list[str]:
    labels = table.find("week") or table.find("month")
    if labels and all(map(spelling_of, table.distinct(labels)[1])):
        return [labels]
    head = table.rows(np.arange(min(len(table), 50))).cells
    dates = [str(header) for header, cells in head.items() if looks_like_dates(cells.tolist())]
    if dates:
        return dates
    filled = {str(header): [cell for cell in cells if not names_no_date(cell)] for header, cells in head.items()}
    return calendar_columns(table, filled)


def read_stamps(table: Table, every_row: bool = False) -> Stamps:
    """Rows with no date are left out, or with `every_row` refused."""
    table, column = _with_one_stamp_column(table, every_row)
    codes, cells = table.distinct(column)
    start_and_end = period_columns(table)
    is_time = "date" not in table.options and column in (table.find("time"), table.find("day"))
    is_time |= bool(start_and_end) and not any(map(spelling_of, cells[:50]))
    are_years = _are_years(table, cells, is_time)
    if is_time and not are_years and not looks_like_dates(cells[:50]):
        times, codes = np.unique(np.round(numbers_in(table, column, negative=True), 9), return_inverse=True)
        return Stamps(table, column, times, codes, "", Calendar())
    table = table.with_role("calendar", "year") if are_years else with_calendar_of_header(table, column, cells)
    stamps = _dated_stamps(table, column, codes, cells)
    if every_row or start_and_end or stamps.span != "day":
        return stamps
    return _with_bounded_periods(stamps)


def _with_one_stamp_column(table: Table, every_row: bool) -> tuple[Table, str]:
    columns = stamp_columns(table)
    if not columns:
        table.column("date")  # which fails, and lists the columns
    if len(columns) > 1 and columns[0] != table.find("year") and period_named(columns[0]) != "year":
        cause = f"any of {listed(map(quoted, columns))} could hold the dates."
        raise InputError(table.source, cause, f"To name the column, {table.how_to_add('date: COLUMN')}.")
    if not every_row:
        table = _without_undated(table, columns)
    return _joined(table, columns) if len(columns) > 1 else (table, columns[0])


def _dated_stamps(table: Table, column: str, codes: Integers, cells: list[str]) -> Stamps:
    calendar = Calendar.given(table.options)
    start_and_end = period_columns(table)
    if start_and_end and not calendar.order:  # either column may settle the order of day and month
        with suppress(InputError):
            both = [*cells, *table.distinct(start_and_end[0])[1]]
            settled = read_dates(both, calendar, _refusal(table, column, codes, both)).calendar
            calendar = replace(calendar, order=settled.order)
    dates = read_dates(cells, calendar, _refusal(table, column, codes, cells))
    for note in dates.notes:
        table.note(f"{note}.")
    days, places = np.unique(dates.days, return_inverse=True)
    return Stamps(table, column, days.astype(float), places.astype(codes.dtype)[codes], dates.span, dates.calendar)


def _are_years(table: Table, cells: list[str], is_time: bool) -> bool:
    """Times stay times, unless they were the headers of a wide table."""
    if table.format_version < 3 or (is_time and (table.from_header != "time" or "time" in table.options)):
        return False
    return all(map(BARE_YEAR.fullmatch, cells))


def _with_bounded_periods(stamps: Stamps) -> Stamps:
    """Where `dated` or else the header says that each day starts or ends a longer period."""
    table = stamps.table
    convention = convention_of(stamps.column)
    given = table.choice("dated")
    dated = given or convention.dated
    if table.format_version < 3 or not dated:
        return stamps
    period = bounded_period(stamps.distinct, dated, convention.period)
    if table.flag("line_list"):  # whose `dated` is about the periods that its cases are counted in
        is_weekly = convention.dated and convention.period == period == "week" and not np.ptp(stamps.distinct % 7)
        length = str(table.options["period"].value) if "period" in table.options else "7"
        are_whole_weeks = length.isdecimal() and int(length) % 7 == 0
        return _as_weeks(stamps, convention.dated) if is_weekly and are_whole_weeks else stamps
    if given:
        return replace(stamps, bounded=period)
    skips_days = len(stamps.distinct) > 1 and np.diff(stamps.distinct).min() > 1
    if period or skips_days or "rolling" in table.options:
        other = "end" if dated == "start" else "start"
        table.note(
            f"by the header {quoted(stamps.column)}, each date is the {dated} of its {period or 'period'}. "
            f"If it is the {other}, give `dated: {other}`."
        )
    return replace(stamps, table=table.with_role("dated", dated), bounded=period)


def _as_weeks(stamps: Stamps, dated: str) -> Stamps:
    stamps.table.note(f"by the header {quoted(stamps.column)}, each case is known only by its week.")
    return replace(stamps, distinct=stamps.distinct + (6 if dated == "start" else 0), span="week")


def _refusal(table: Table, column: str, codes: Integers, cells: list[str]) -> Refuse:
    def refuse(index: int, cause: str, remedy: str, key: str) -> NoReturn:
        remedy = remedy or f"To settle it, {table.how_to_add(key)}."
        table.fail(int(np.argmax(codes == index)), f"{column or 'date'} {quoted(cells[index])} {cause}", remedy)

    return refuse


def _without_undated(table: Table, columns: list[str]) -> Table:
    words = missing_words(table) if "missing" in table.options else MISSING

    def is_undated(cell: str) -> bool:
        return names_no_date(cell) or (cell.lower() in words and not cell.isdecimal())

    undated = reduce(np.logical_or, [table.matching(column, is_undated) for column in columns])
    if not undated.any():
        return table
    lines = np.unique(table.cells.index[undated])
    is_line_list = table.flag("line_list")
    if undated.all() or (undated.mean() > 0.5 and not is_line_list):  # as when a spreadsheet's cells are merged
        table.refuse(undated, columns[-1], "is no date, and most rows have none.", "Give every row its date.")

    def content(line: int) -> str:
        rows = table.cells[table.cells.index == line].drop(columns=columns)[:4]
        return listed((f"{key} {quoted(cell)}" for _, row in rows.iterrows() for key, cell in row.items() if cell), 8)

    shown = listed(table.line(line) if is_line_list else f"{table.line(line)} ({content(line)})" for line in lines[:5])
    cause = "1 row has no date, and is" if len(lines) == 1 else f"{len(lines):,} rows have no date, and are"
    table.notices.warn(
        f"{table.source}: {cause} left out: {shown}{' and more' if len(lines) > 5 else ''}. "
        "To use one, give it a date; `where` leaves rows out without a warning."
    )
    return table.rows(~undated)


def _joined(table: Table, columns: list[str]) -> tuple[Table, str]:
    """A year with a week, a month, or a month and a day, as one label. The second may be a whole label already."""
    codes, distinct = pd.factorize(pd.MultiIndex.from_frame(table.cells[columns]))
    is_week = columns[1] != table.find("month") and (
        columns[1] == table.find("week") or convention_of(columns[1]).period == "week"
    )
    mark = "W" if is_week else "M"
    if len(columns) > 2:
        mark = ""

    def label(year: str, part: str, *day: str) -> str:
        if spelling_of(part):
            return part
        number = as_number(part)
        return "-".join([as_number(year), mark + number if number.isdecimal() else number, *map(as_number, day)])

    column = " and ".join(columns)
    labels = pd.Categorical([label(*parts) for parts in distinct])[codes]
    resets = table.named(table.options["resets"].text("a column's name")) if "resets" in table.options else None
    others = table.cells.drop(columns=[name for name in columns if name != resets])
    return table.with_cells(others.assign(**{column: labels})), column
