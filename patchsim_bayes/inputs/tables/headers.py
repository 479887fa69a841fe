"""What the name of a column of values, or the `where` that picks them, says that they are."""

import re
from dataclasses import dataclass

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import NOTHING
from patchsim_bayes.inputs.tables.table import Table

_PEOPLE = {
    r"100 ?k|1 e 5|(?:100|1 00) ?000|hundred thousand|lakh": 100_000,
    r"10 ?k|10 ?000": 10_000,
    r"million|1 ?m|1 ?e ?6|1 ?000 ?000|mio": 1_000_000,
    r"1 ?k|1 ?000|thousand|mille": 1000,
    r"capita|person|head": 1,
    r"100|hundred|cent": 100,
}
_PER = re.compile(r"\b(?:per|pro|pour|por|par|je|p|inc|incidence|rate|taux|tasa) (?=(.+))")
_RATE = re.compile(r"\b(?:rates?|taux|tasa|tasso|taxa|\w*inzidenz|100 ?k|100 ?000)\b")
_PERCENT = re.compile(r"%|\b(?:percent(?:age)?|pct|perc|prozent)\b")
_MEAN = re.compile(
    r"\b(?:avg|ave?|average[ds]?|mean|ma \d+|smooth(?:ed)?|moyenne|media|\w*mittel(?:wert)?|\w*schnitt)\b"
)
_ROLLING = re.compile(r"\b(?:roll(?:ing)?|moving|trailing|glissante?|gleitend\w*|smooth(?:ed)?)\b")
_DAYS = re.compile(r"\b(\d{1,2}|seven|fourteen) (?:d|da|dma|dra|days?|tage?n?|t|j|jours?|dias?|giorni|gg)\b")
_DAYS_AFTER = re.compile(r"\b(?:[sr]?ma|avg|mean|roll(?:ing)?|sum|last|past) (7|14|28)\b")
_NAMES_A_MEASURE = re.compile(r"(?i)indi[ck]at|measure|metric|variable|target|unit|type|signal|statistic")
_NUMBER_WORDS = {"seven": 7, "fourteen": 14}


@dataclass(frozen=True)
class Header:
    label: str  # for messages, as in `the column "rate"`
    is_rate: bool
    people: int | None  # that a rate is for, if it says
    is_mean: bool
    is_rolling: bool
    days: int | None  # that a value covers, if it says


def headers_of(table: Table, column: str) -> list[Header]:
    """That of the column, and those of any labels that pick its rows or, in a wide table, its columns."""
    labels = {f"the column {quoted(column)}": column}
    for key, setting in table.filters.items():
        if isinstance(setting.value, str) and _NAMES_A_MEASURE.search(key):
            labels[f"{key} {quoted(setting.value)}"] = setting.value
    pattern = table.options.get("columns", NOTHING).value
    if isinstance(pattern, str) and "{" in pattern:
        labels[f"the pattern {quoted(pattern)}"] = pattern
    return [_header(label, _words(typed)) for label, typed in labels.items()]


def _words(typed: str) -> str:
    """In lower case, and parted wherever a word or a number begins."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)", " ", typed.replace("/", " per "))
    return " ".join(re.findall(r"[^\W_]+|%", parted.lower()))


def _people_per(words: str) -> int | None:
    if "inc 100" in words and "inc 100 0" not in words:  # as Sentinelles writes cases per 100,000
        return 100_000
    for after_per in _PER.findall(words):
        for form, people in _PEOPLE.items():
            if re.match(rf"(?:{form})\b", after_per):
                return people
    return 100 if _PERCENT.search(words) else None


def _header(label: str, words: str) -> Header:
    people = _people_per(words)
    return Header(
        label,
        is_rate=bool(people or _RATE.search(words)),
        people=people,
        is_mean=bool(_MEAN.search(words) or re.search(r"\d (?:da|dma|dra)\b", words)),
        is_rolling=bool(_ROLLING.search(words)),
        days=_days_covered(words),
    )


def _days_covered(words: str) -> int | None:
    match = _DAYS.search(words) or _DAYS_AFTER.search(words)
    if match is None:
        return None
    days = _NUMBER_WORDS.get(match[1]) or int(match[1])
    if re.search(r"\b(?:deaths?|died|mortality)\b", words) and days in (28, 30, 60) and not _ROLLING.search(words):
        return None  # deaths within so many days of a test
    return days


def warn_if_named_as_rate(table: Table, column: str) -> bool:
    """For values that are read as counts. Returns whether it warned."""
    rates = [header for header in headers_of(table, column) if header.is_rate]
    if not rates or "scale" in table.options:
        return False
    people = rates[0].people or 100_000
    scale = "scale: population" + (f" / {people}" if people > 1 else "")
    table.notices.warn(
        f"{table.source}: {rates[0].label} looks like a rate, but is read as counts. If it is for every {people:,} "
        f"people, {table.how_to_add(scale)}; if it holds counts, `scale: 1`."
    )
    return True
