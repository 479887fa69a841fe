"""A column of dates, weeks, months or years to day numbers (proleptic ordinals). A period is dated by its last day."""

import re
from calendar import SATURDAY, SUNDAY, monthrange
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NoReturn

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.date_spellings import Spelt, full_year, spelling_of
from patchsim_bayes.inputs.keys.tables import CALENDAR_KEYS
from patchsim_bayes.model.expressions.graph import Integers

_ORDERS = CALENDAR_KEYS["date_order"].choices
BARE_YEAR = re.compile(r"((?:1[5-9]|2[01])[0-9]{2})(?:\.0+|年)?")
_REMEDY = "Write dates as 2020-03-31, weeks as 2020-W14, or months as Mar 2020."

Refuse = Callable[[int, str, str, str], NoReturn]  # the cell's index, the cause, a remedy, and a key that settles it


@dataclass(frozen=True)
class Calendar:
    """Either part is empty while nothing has settled it."""

    name: str = ""  # a choice of the key `calendar`
    order: str = ""

    @classmethod
    def given(cls, options: Fields) -> "Calendar":
        name = options["calendar"].choice(CALENDAR_KEYS["calendar"].choices) if "calendar" in options else ""
        return cls(name, options["date_order"].choice(_ORDERS) if "date_order" in options else "")


@dataclass(frozen=True)
class Dates:
    days: Integers
    span: str  # what each names: a day, a week, a month or a year
    calendar: Calendar
    notes: list[str]  # on what was inferred


def day_of(setting: Setting, calendar: Calendar | None = None) -> int:
    def refuse(_index: int, cause: str, remedy: str, _key: str) -> NoReturn:
        setting.fail(f"{quoted(setting.text())} {cause}", remedy or _REMEDY)

    typed = setting.text("a date")
    calendar = calendar or Calendar()
    spelling = spelling_of(typed)
    names_a_day = spelling is not None and len(spelling.parts) == 3
    if names_a_day and calendar.name in ("month", "year"):  # a day is still a day
        calendar = replace(calendar, name="")
    return int(read_dates([typed], calendar, refuse).days[0])


def read_dates(cells: Sequence[str], calendar: Calendar, refuse: Refuse) -> Dates:
    spellings = [
        _spelling(cell, calendar) or refuse(index, "is not a date.", _REMEDY, "") for index, cell in enumerate(cells)
    ]
    if not calendar.name:
        _refuse_ambiguous_labels(spellings, refuse)
    notes = []
    first_triple = _first(spellings, "triple", "dotted")
    if first_triple is not None and not calendar.order:
        calendar = replace(calendar, order=_order_of(spellings, refuse))
        example = date.fromordinal(_day(spellings[first_triple], calendar) or 1)
        notes.append(f"{quoted(cells[first_triple])} is read as {example}")
    days = _days(cells, spellings, calendar, refuse)
    span = _shared_span(cells, spellings, calendar, refuse)
    first_serial = _first(spellings, "serial")
    if first_serial is not None:
        notes.append(f"the serial number {cells[first_serial]} is read as {date.fromordinal(days[first_serial])}")
    if span == "week" and not calendar.name:
        notes.append("weeks are ISO weeks, Monday to Sunday; for US weeks, give `calendar: mmwr`")
        calendar = replace(calendar, name="iso")
    return Dates(days, span, calendar, notes)


def _refuse_ambiguous_labels(spellings: list[Spelt], refuse: Refuse) -> None:
    index = _first(spellings, "label", "maybe month")
    if index is None:
        return
    if spellings[index].kind != "label":
        refuse(index, "could be a month and a year, or a month and a day.", "", "calendar: month")
    could_be_months = all(spelling.parts[1] <= 12 for spelling in spellings if spelling.kind == "label")
    if could_be_months and _first(spellings, "week") is None:
        refuse(index, "could be a week or a month.", "", "calendar: iso` (or `mmwr`), or `calendar: month")


def _days(cells: Sequence[str], spellings: list[Spelt], calendar: Calendar, refuse: Refuse) -> Integers:
    days = np.array([_day(spelling, calendar) for spelling in spellings], dtype=np.intp)
    if days.all():
        return days
    index = int(np.argmin(days))
    if _span(spellings[index].kind, calendar) == "week" and spellings[index].parts[1] == 53:
        _refuse_week_53(cells, spellings, index, calendar, refuse)
    refuse(index, "is not a date.", _REMEDY, "")


def _shared_span(cells: Sequence[str], spellings: list[Spelt], calendar: Calendar, refuse: Refuse) -> str:
    spans = [_span(spelling.kind, calendar) for spelling in spellings]
    for index, span in enumerate(spans):
        if span != spans[0]:
            cause = f"is a {span}, but {quoted(cells[0])} is a {spans[0]}."
            refuse(index, cause, "Put each kind in its own table, or give each row's `start` and `end` as days.", "")
    return spans[0]


def _spelling(cell: str, calendar: Calendar) -> Spelt | None:
    """A bare number is a year only where the calendar says so."""
    if calendar.name == "year" and (year := BARE_YEAR.fullmatch(cell)):
        return Spelt("day", (int(year[1]), 1, 1))
    return spelling_of(cell)


def _first(spellings: list[Spelt], *kinds: str) -> int | None:
    return next((index for index, spelling in enumerate(spellings) if spelling.kind in kinds), None)


def _weeks(calendar: Calendar) -> str:
    return "MMWR" if calendar.name == "mmwr" else "ISO"


def _refuse_week_53(
    cells: Sequence[str], spellings: list[Spelt], index: int, calendar: Calendar, refuse: Refuse
) -> NoReturn:
    """The other calendar is advised only if it has every week 53 of the file."""
    other = Calendar("iso" if calendar.name == "mmwr" else "mmwr")
    cause = f"is not a week: that year has 52 {_weeks(calendar)} weeks"
    lacking = [
        cell for cell, week in zip(cells, spellings, strict=True) if week.parts[1:] == (53,) and not _day(week, other)
    ]
    if not lacking:
        refuse(index, f"{cause}.", "", f"calendar: {other.name}")
    cause += f", and the {_weeks(other)} calendar has no {quoted(lacking[0])}. So no calendar has all of these weeks."
    refuse(index, cause, "Ask the source which days they cover, and give those as dates, or as `start` and `end`.", "")


def _span(kind: str, calendar: Calendar) -> str:
    if kind == "week" or (kind == "label" and calendar.name != "month"):
        return "week"
    if calendar.name == "year":
        return "year"
    return "month" if "month" in kind or calendar.name == "month" else "day"


def _order_of(spellings: list[Spelt], refuse: Refuse) -> str:
    """The one order in which every cell is a date. With points, the day comes first unless it cannot."""
    triples = [index for index, spelling in enumerate(spellings) if spelling.kind in ("triple", "dotted")]
    days = {order: np.array([_day(spellings[index], Calendar("", order)) for index in triples]) for order in _ORDERS}
    possible = [order for order in ("dmy", "mdy") if days[order].all()]
    # 20-03-31 and its neighbours are days apart with the year first, and years apart with it last.
    if days["ymd"].all() and all(np.ptp(days["ymd"]) < np.ptp(days[order]) for order in possible):
        if possible:
            orders = "date_order: ymd`, `date_order: dmy` or `date_order: mdy"
            refuse(triples[0], "could have its year first or last.", "", orders)
        if not (days["dmy"] | days["mdy"]).all():
            return "ymd"
    if not possible:
        _refuse_mixed_orders(triples, days, refuse)
    differing = np.flatnonzero(days["dmy"] != days["mdy"])
    if len(possible) > 1 and len(differing) and any(spellings[index].kind == "triple" for index in triples):
        one, other = (date.fromordinal(days[order][differing[0]]) for order in possible)
        cause = f"could be {one} or {other}, and no other date settles it."
        refuse(triples[differing[0]], cause, "", "date_order: dmy` or `date_order: mdy")
    return possible[0]


def _refuse_mixed_orders(triples: list[int], days: dict[str, Integers], refuse: Refuse) -> NoReturn:
    either = days["dmy"] | days["mdy"]
    if not either.all():
        refuse(triples[int(np.argmin(either))], "is not a date.", _REMEDY, "")
    later = max(int(np.argmin(days[order])) for order in ("dmy", "mdy"))
    refuse(triples[later], "has its day and month the other way round from an earlier date.", _REMEDY, "")


def _day(spelling: Spelt, calendar: Calendar) -> int:
    """0 for what is no date."""
    span = _span(spelling.kind, calendar)
    try:
        if span == "week":
            return _end_of_week(spelling.parts[0], spelling.parts[1], calendar.name == "mmwr")
        day = _date_named(spelling, calendar.order)
    except ValueError:
        return 0
    if span == "year":
        day = date(day.year, 12, 31)
    elif span == "month":
        day = day.replace(day=monthrange(day.year, day.month)[1])
    return day.toordinal()


def _date_named(spelling: Spelt, order: str) -> date:
    """A month's is its first day. Raises a ValueError if there is no such date."""
    parts = spelling.parts
    if spelling.kind in ("triple", "dotted"):
        if order == "ymd" and not spelling.short_year:
            raise ValueError
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        return date(full_year(year), month, day)
    if spelling.kind == "serial":
        return date.fromordinal(parts[0])
    if spelling.kind == "weekday":
        return date.fromisocalendar(*parts)
    return date(parts[0], parts[1], parts[2] if len(parts) > 2 else 1)


def _end_of_week(year: int, week: int, is_mmwr: bool) -> int:
    """0 if the year has no such week."""
    first = _end_of_first_week(year, is_mmwr)
    end = first + 7 * (week - 1)
    return end if first <= end < _end_of_first_week(year + 1, is_mmwr) else 0


def _end_of_first_week(year: int, is_mmwr: bool) -> int:
    """In both calendars week 1 holds 4 January. An MMWR week ends on Saturday, and an ISO week on Sunday."""
    fourth = date(year, 1, 4)
    last_weekday = SATURDAY if is_mmwr else SUNDAY
    return fourth.toordinal() + (last_weekday - fourth.weekday()) % 7
