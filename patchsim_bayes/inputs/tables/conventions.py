"""Which columns hold a table's weeks, months or years, and by which convention, where its headers say so."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.formats.calendars import BARE_YEAR, Calendar, read_dates
from patchsim_bayes.inputs.formats.date_headers import convention_of, period_named
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.frequency import calendar_starts

MONTHS_IN = {"month": 1, "year": 12}
_NUMBERS = {"week": re.compile(r"[0-5]?[0-9](\.0)?"), "month": re.compile(r"[01]?[0-9](\.0)?")}
_TIME_HEADER = re.compile(r"(?i)(?:x|day|time|t)?[ _=]?[0-9][0-9./-]*")
_WEEKS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}


def year_beside(table: Table, role: str) -> list[str]:
    """For a column of bare weeks or months, the one whose header names a year."""
    if role not in _NUMBERS or table.format_version < 3 or any(map(spelling_of, table.cells[table.column(role)][:5])):
        return []
    years = [header for header in table.cells if period_named(header) == "year"]
    return years if len(years) == 1 else []


def calendar_columns(table: Table, head: Mapping[str, list[str]]) -> list[str]:
    """Those whose headers name a period, as "MMWR Year" does. `head` has each column's first cells that are filled."""
    if table.format_version < 3 or "columns" not in table.keys:  # other tables may well have no dates
        return []
    if any(spelling_of(header) or _TIME_HEADER.fullmatch(header) for header in head):  # it has a column for each date
        return []

    def holding(period: str, test: Callable[[str], Any]) -> list[str]:
        return [
            header
            for header, cells in head.items()
            if period_named(header) == period and cells and all(map(test, cells))
        ]

    days = [header for header in head if _bounds_a_period(header) and all(map(spelling_of, head[header]))]
    if len(days) == 1:  # such as a spreadsheet's serial numbers under "week ending"
        return days
    years = [table.column("year")] if "year" in table.options else holding("year", BARE_YEAR.fullmatch)
    for period, pattern in _NUMBERS.items():
        labels = holding(period, lambda cell: len(cell) > 5 and spelling_of(cell))
        if len(labels) == 1:
            return labels
        numbers = holding(period, pattern.fullmatch)
        if len(years) == len(numbers) == 1:
            return years + numbers
    return years if len(years) == 1 else []


def _bounds_a_period(header: str) -> bool:
    convention = convention_of(header)
    return bool(convention.period and convention.dated)


def with_calendar_of_header(table: Table, column: str, cells: list[str]) -> Table:
    """For labels such as 2020-W05 or 202005, which leave their calendar open."""
    if table.format_version < 3 or "calendar" in table.options:
        return table
    convention = convention_of(column)
    first = spelling_of(cells[0])
    if first is None or first.kind not in ("week", "label"):
        return table
    if convention.period == "month" and first.kind == "label":
        table.note(f"by the header {quoted(column)}, its labels are months.")
        return table.with_role("calendar", "month")
    if convention.period != "week" or not convention.calendar:
        return table
    name = "iso" if convention.calendar == "iso" else "mmwr"
    if convention.calendar == "epi" and not _are_weeks_of(Calendar(name), cells):  # some agencies mean ISO weeks by it
        return table
    other = "mmwr" if name == "iso" else "iso"
    table.note(f"by the header {quoted(column)}, weeks are {_WEEKS[name]}. If they are not, give `calendar: {other}`.")
    return table.with_role("calendar", name)


def _are_weeks_of(calendar: Calendar, cells: list[str]) -> bool:
    def refuse(*_fault: Any) -> NoReturn:
        raise ValueError

    with suppress(ValueError):
        return read_dates(cells, calendar, refuse).span == "week"
    return False


def bounded_period(days: Floats, dated: str, named: str) -> str:
    """The header's, if the days allow it. If it names none, that which the days' spacing shows."""
    gaps = np.diff(days)
    if named == "week":
        return named if not len(gaps) or np.median(gaps) >= 7 else ""
    if named:
        return named if bound_calendar_periods(days, named, dated) else ""
    if not len(gaps):
        return ""
    if gaps.min() == 7:
        return "week"
    for period, months in MONTHS_IN.items():
        if 28 * months <= gaps.min() <= 31 * months and bound_calendar_periods(days, period, dated):
            return period
    return ""


def bound_calendar_periods(days: Floats, period: str, dated: str) -> bool:
    """Whether each day is the `start` or the `end` of its month or year."""
    firsts = days if dated == "start" else days + 1
    return bool((firsts == calendar_starts(firsts, MONTHS_IN[period])).all())
