"""What one cell says about a date, before the rest of its column settles what it leaves open."""

import re
from datetime import date
from typing import NamedTuple

from patchsim_bayes.inputs.formats.text import narrowed


class Spelt(NamedTuple):
    """`kind` is one of these, and the parts are in the order written for `triple`, and otherwise largest first.

    day; serial, which is a day too; triple, a date of three numbers; dotted, the same with points; week; month;
    label, which is a week or a month; maybe month, as Mar-20.
    """

    kind: str
    parts: tuple[int, ...]
    short_year: bool = False


_MONTHS = (
    "january januar jänner janvier enero gennaio|february februar février febrero febbraio|march märz mrz mars marzo|"
    "april avril abril aprile|may mai mayo maggio|june juni juin junio giugno|july juli juillet julio luglio|"
    "august août agosto|september septembre septiembre settembre|october oktober octobre octubre ottobre|"
    "november novembre noviembre|december dezember décembre diciembre dicembre"
)
_TIME = re.compile(r"(?:t|,? +(?:at )?|:)\d{1,2}:\d\d[\d:.,]* ?(?:[ap]\.?m\.?)? ?(?:[a-z]{1,5})? ?(?:[+-][\d:]+)?$")
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[.,]* *")
_ISO_DAY = re.compile(r"([0-9]{4})-(0[1-9]|1[0-2])-([0-9]{2})")
_WEEK = r"(?:[kce]?w|wk|week|woche|s|se)[-. ]?"
_GAP = r"[-/._, ]*"
_NAME = r"([^\W\d_]{3,10})"
_DAY = r"(\d{1,2})(?:st|nd|rd|th)?"
_SERIAL_ZERO, _UNIX_ZERO = date(1899, 12, 30).toordinal(), date(1970, 1, 1).toordinal()

# Each is a kind, a pattern, and the place of each part among the pattern's groups.
_PATTERNS = [
    (kind, re.compile(pattern), order)
    for kind, pattern, order in (
        ("day", r"(\d{4})[-/._年] ?(\d{1,2})[-/._月] ?(\d{1,2})[.日z]?", (0, 1, 2)),
        ("day", r"(\d{4})(\d\d)(\d\d)(?:\.0|t\d+z?)?", (0, 1, 2)),
        ("dotted", r"(\d{1,2})\. ?(\d{1,2})\. ?(\d{4}|\d\d)\.?", (0, 1, 2)),
        ("triple", r"(\d{1,2})[-/ ](\d{1,2})[-/ ](\d{4}|\d\d)", (0, 1, 2)),
        ("week", rf"(\d{{4}}){_GAP}{_WEEK}(\d{{1,2}})", (0, 1)),
        ("week", rf"{_WEEK}(\d{{1,2}})[-/._, ]+(\d{{4}})", (1, 0)),
        ("weekday", r"(\d{4})-?w(\d\d)-?([1-7])", (0, 1, 2)),
        ("month", r"(\d{4})-?m(\d{1,2})", (0, 1)),
        ("label", r"(\d{4})[-/_ ](\d{1,2})", (0, 1)),
        ("label", r"((?:19|20)\d\d)\.?(\d\d)(?:\.0)?", (0, 1)),
        ("label", r"(\d{1,2})[-/.]((?:19|20)\d\d)", (1, 0)),
        ("day", rf"{_DAY}{_GAP}(?:de |of )?{_NAME}{_GAP}(?:de )?(\d{{4}}|\d\d)", (2, 1, 0)),
        ("month", rf"{_NAME}{_GAP}(\d{{4}})", (1, 0)),
        ("day", rf"{_NAME}{_GAP}{_DAY}[-/., ]+(\d{{4}}|\d\d)", (2, 0, 1)),
        ("day", rf"(\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}", (0, 1, 2)),
        ("month", rf"(\d{{4}}){_GAP}{_NAME}", (0, 1)),
        ("maybe month", rf"{_NAME}[- ](\d\d)", (1, 0)),
    )
]


def full_year(year: int) -> int:
    """Two digits are a year from 1969 to 2068, as in POSIX."""
    return year if year > 99 else year + (1900 if year > 68 else 2000)


def _month(word: str) -> int:
    """The only one that has a name which starts so, or else 0."""
    months = [
        month
        for month, names in enumerate(_MONTHS.split("|"), 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else 0


def spelling_of(cell: str) -> Spelt | None:
    """A time of day is ignored."""
    if iso := _ISO_DAY.fullmatch(cell):  # a short cut for the usual spelling
        return Spelt("day", tuple(map(int, iso.groups())))
    if len(cell) > 60:
        return None
    plain = _WEEKDAY.sub("", _TIME.sub("", " ".join(narrowed(cell).lower().split())))
    if re.fullmatch(r"[1-7][0-9]{4}([.,][0-9]*)?", plain):
        return Spelt("serial", (_SERIAL_ZERO + int(plain[:5]),))
    if re.fullmatch(r"1[0-9]{9}([0-9]{3})?", plain):
        return Spelt("serial", (_UNIX_ZERO + int(plain[:10]) // 86400,))
    for kind, pattern, order in _PATTERNS:
        if match := pattern.fullmatch(plain):
            words = [match[index + 1] for index in order]
            parts = [int(word) if word.isdecimal() else _month(word) for word in words]
            if kind in ("triple", "dotted"):
                return Spelt(kind, tuple(parts), len(words[2]) == 2)
            if parts[1]:
                year = full_year(parts[0]) if len(words[0]) == 2 else parts[0]
                return Spelt(kind, (year, *parts[1:]))
    return None
