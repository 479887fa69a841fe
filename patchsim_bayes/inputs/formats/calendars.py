"""A column of dates, weeks, months or years to day numbers (proleptic ordinals). A period is dated by its last day."""

import re
from calendar import monthrange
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

    text, calendar = setting.text("a date"), calendar or Calendar()
    if (
        calendar.name in ("month", "year") and (spelt := spelling_of(text)) and len(spelt.parts) == 3
    ):  # a day is still a day
        calendar = replace(calendar, name="")
    return int(read_dates([text], calendar, refuse).days[0])


def read_dates(cells: Sequence[str], calendar: Calendar, refuse: Refuse) -> Dates:
    spelt = [
        _spelling(cell, calendar) or refuse(index, "is not a date.", _REMEDY, "") for index, cell in enumerate(cells)
    ]
    kinds, notes = {each.kind for each in spelt}, []
    if not calendar.name and (index := _first(spelt, "label", "maybe month")) is not None:
        if spelt[index].kind != "label":
            refuse(index, "could be a month and a year, or a month and a day.", "", "calendar: month")
        if "week" not in kinds and all(each.parts[1] <= 12 for each in spelt if each.kind == "label"):
            refuse(index, "could be a week or a month.", "", "calendar: iso` (or `mmwr`), or `calendar: month")
    if not calendar.order and (index := _first(spelt, "triple", "dotted")) is not None:
        calendar = replace(calendar, order=_order_of(spelt, refuse))
        notes.append(f"{quoted(cells[index])} is read as {date.fromordinal(_day(spelt[index], calendar) or 1)}")
    days = np.array([_day(each, calendar) for each in spelt], dtype=np.intp)
    spans = [_span(each.kind, calendar) for each in spelt]
    if not days.all():
        index = int(np.argmin(days))
        if spans[index] == "week" and spelt[index].parts[1] == 53:
            _refuse_week_53(cells, spelt, index, calendar, refuse)
        refuse(index, "is not a date.", _REMEDY, "")
    if len(set(spans)) > 1:
        index = next(index for index, each in enumerate(spans) if each != spans[0])
        cause = f"is a {spans[index]}, but {quoted(cells[0])} is a {spans[0]}."
        refuse(index, cause, "Put each kind in its own table, or give each row's `start` and `end` as days.", "")
    if (index := _first(spelt, "serial")) is not None:
        notes.append(f"the serial number {cells[index]} is read as {date.fromordinal(days[index])}")
    if spans[0] == "week" and not calendar.name:
        notes.append("weeks are ISO weeks, Monday to Sunday; for US weeks, give `calendar: mmwr`")
        calendar = replace(calendar, name="iso")
    return Dates(days, spans[0], calendar, notes)


def _spelling(cell: str, calendar: Calendar) -> Spelt | None:
    """A bare number is a year only where the calendar says so."""
    if calendar.name == "year" and (year := BARE_YEAR.fullmatch(cell)):
        return Spelt("day", (int(year[1]), 1, 1))
    return spelling_of(cell)


def _first(spelt: list[Spelt], *kinds: str) -> int | None:
    return next((index for index, each in enumerate(spelt) if each.kind in kinds), None)


def _weeks(calendar: Calendar) -> str:
    return "MMWR" if calendar.name == "mmwr" else "ISO"


def _refuse_week_53(cells: Sequence[str], spelt: list[Spelt], index: int, own: Calendar, refuse: Refuse) -> NoReturn:
    """The other calendar is advised only if it has every week 53 of the file."""
    other, cause = (
        Calendar("iso" if own.name == "mmwr" else "mmwr"),
        f"is not a week: that year has 52 {_weeks(own)} weeks",
    )
    lacking = [
        cell for cell, each in zip(cells, spelt, strict=True) if each.parts[1:] == (53,) and not _day(each, other)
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


def _order_of(spelt: list[Spelt], refuse: Refuse) -> str:
    """The one order in which every cell is a date. With points, the day comes first unless it cannot."""
    own = [index for index, each in enumerate(spelt) if each.kind in ("triple", "dotted")]
    days = {order: np.array([_day(spelt[index], Calendar("", order)) for index in own]) for order in _ORDERS}
    possible = [order for order in ("dmy", "mdy") if days[order].all()]
    # 20-03-31 and its neighbours are days apart with the year first, and years apart with it last.
    if days["ymd"].all() and all(np.ptp(days["ymd"]) < np.ptp(days[order]) for order in possible):
        if possible:
            orders = "date_order: ymd`, `date_order: dmy` or `date_order: mdy"
            refuse(own[0], "could have its year first or last.", "", orders)
        return "ymd" if not (days["dmy"] | days["mdy"]).all() else _mixed(own, days, refuse)
    if not possible:
        return _mixed(own, days, refuse)
    differing = np.flatnonzero(days["dmy"] != days["mdy"])
    if len(possible) > 1 and len(differing) and any(spelt[index].kind == "triple" for index in own):
        one, other = (date.fromordinal(days[order][differing[0]]) for order in possible)
        cause = f"could be {one} or {other}, and no other date settles it."
        refuse(own[differing[0]], cause, "", "date_order: dmy` or `date_order: mdy")
    return possible[0]


def _mixed(own: list[int], days: dict[str, Integers], refuse: Refuse) -> NoReturn:
    if not (either := days["dmy"] | days["mdy"]).all():
        refuse(own[int(np.argmin(either))], "is not a date.", _REMEDY, "")
    later = max(int(np.argmin(days[order])) for order in ("dmy", "mdy"))
    refuse(own[later], "has its day and month the other way round from an earlier date.", _REMEDY, "")


def _day(spelt: Spelt, calendar: Calendar) -> int:
    """0 for what is no date."""
    kind, parts, span = spelt.kind, spelt.parts, _span(spelt.kind, calendar)
    try:
        if span == "week":
            return _end_of_week(parts[0], parts[1], calendar.name == "mmwr")
        if kind in ("triple", "dotted"):
            if calendar.order == "ymd" and not spelt.short_year:
                return 0
            year, month, day = (parts[calendar.order.index(letter)] for letter in "ymd")
            parts = (full_year(year), month, day)
        if kind == "serial":
            found = date.fromordinal(parts[0])
        else:
            found = date.fromisocalendar(*parts) if kind == "weekday" else date(*(*parts, 1)[:3])
        if span == "year":
            return date(found.year, 12, 31).toordinal()
        return (found.replace(day=monthrange(found.year, found.month)[1]) if span == "month" else found).toordinal()
    except ValueError:
        return 0


def _end_of_week(year: int, week: int, is_mmwr: bool) -> int:
    """In both calendars week 1 holds 4 January. An MMWR week ends on Saturday, and an ISO week on Sunday."""
    firsts = [date(each, 1, 4) for each in (year, year + 1)]
    own, following = (each.toordinal() + ((5 if is_mmwr else 6) - each.weekday()) % 7 for each in firsts)
    end = own + 7 * (week - 1)
    return end if own <= end < following else 0
