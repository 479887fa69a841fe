"""What a column's header says about its dates, such as "week commencing" or "MMWR week"."""

import re
from typing import NamedTuple

_PERIODS = {
    "week": "week weeks wk woche wochen kw semaine semana settimana",
    "month": "month monat mois mes mese",
    "year": "year yr jahr année annee año ano anno",
}
_ENDS = {
    "start": "start starts starting begin begins beginning commencing commence first from beginn début debut inicio"
    " anfang",
    "end": "end ends ending ended last ende fin",
}
_CALENDARS = {
    "mmwr": "mmwr cdc",
    "iso": "iso",
    "epi": "epi epid epidemiological epidemiologic epidemiológica epidemiologica",
}
_FILLERS = {"date", "day", "dt", "of", "the", "period", "report", "reporting", "current", "number", "no", "nr"}
_SHORT_FORMS = {"w c": "week commencing", "w b": "week beginning", "w e": "week ending", "week of": "week starting"}
_WORD = re.compile(r"[^\W\d_]+")
_JOINED = re.compile(
    r"(?<=[a-z])(?=[A-Z])|(?i:(epi|iso|mmwr|year|week|month)(?=week|wk|year|month|start|begin|commenc|end(?:ing|date)))"
    r"|(?i:(?<=wochen)(?=beginn|anfang|start|ende))"
)


class Convention(NamedTuple):
    """Each part is empty where the header does not say."""

    period: str  # week, month or year: the shortest that it names
    dated: str  # start or end
    calendar: str  # mmwr, iso or epi


def convention_of(header: str) -> Convention:
    words = _words(header)
    period = next(iter(_named(_PERIODS, words)), "")
    calendar = next(iter(_named(_CALENDARS, words)), "")
    ends = _named(_ENDS, words)
    # Without a period, "start" may be that of symptoms or of a treatment.
    is_about_dates = bool(period) or len(set(words) - _FILLERS) == 1
    return Convention(period, ends[0] if len(ends) == 1 and is_about_dates else "", calendar)


def period_named(header: str) -> str:
    """If the header names a period and nothing else, as "MMWR Year" does and "cases this week" does not."""
    known = " ".join([*_PERIODS.values(), *_CALENDARS.values(), *_FILLERS]).split()
    return convention_of(header).period if set(_words(header)) <= set(known) else ""


def _words(header: str) -> list[str]:
    """In lower case, however they were joined: by spaces, signs, capitals or nothing."""
    spaced = " ".join(_WORD.findall(_JOINED.sub(r"\1 ", header).lower()))
    return _SHORT_FORMS.get(spaced, spaced).split()


def _named(spellings: dict[str, str], words: list[str]) -> list[str]:
    return [name for name, forms in spellings.items() if not set(forms.split()).isdisjoint(words)]
