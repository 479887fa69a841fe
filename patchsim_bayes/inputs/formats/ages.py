"""Age labels, such as `0-4`, `under 5` and `Y_GE80`, as ranges."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple

from patchsim_bayes.inputs.formats.ids import folded

_OLD_AGE = 100  # a last band that reaches it is open, and an open band is as wide as if it ended there
_LEAST_TOP_YEAR = 25  # bare numbers that all stay below it may be codes of bands

_PREFIX = re.compile(r"^(?:age ?groups?|age[ds]?|y|x)[ :]*")
_UNIT = r"y(?:ears?|rs?|o)?(?: old| of age)?|ans?|anos?|anni|jahren?|jaar|m(?:onths?|os?|ths?)?"
_FIRST = rf"a?(?P<first>\d{{1,3}}(?:\.\d+)?) ?(?P<first_unit>{_UNIT})?"
_LAST = rf"a?(?P<last>\d{{1,3}}(?:\.\d+)?) ?(?P<last_unit>{_UNIT})?"
_BELOW = r"(?:<|lt|under|below|less than|younger than|unter|moins de|menos de|menor de)"
_OR_MORE = r"(?:\+|-|plus|(?:and|or|&|et|und|y|e|ou|o) ?(?:over|older|above|more|up|plus|alter|mehr|mas|mais|oltre))"
_SPELLINGS = {
    "through": rf"(?:{_FIRST} ?(?:-+|to|through|t|a|bis|\.\.| ) ?|(?:<=|≤|le|up to|bis) ?){_LAST}",
    "or under": rf"{_LAST} ?(?:and|or|&) ?(?:under|younger|below|less)",
    "below": rf"(?:{_FIRST} ?(?:-|to|bis) ?)?{_BELOW} ?{_LAST}",
    "or over": rf"{_FIRST} ?{_OR_MORE} ?(?P<last_unit>{_UNIT})?",
    "at least": rf"(?:>=|≥|ge|at least|ab) ?{_FIRST}",
    "over": rf"(?:>|gt|over|above|more than|older than|uber|plus de|mas de) ?{_FIRST}",
    "interval": rf"(?P<opening>[\[(])(?:-1|-inf|{_FIRST}), ?(?:inf|{_LAST})(?P<closing>[\])])",
    "year": _FIRST,
}


class AgeRange(NamedTuple):
    """In years. The end is excluded, so 0-4 ends at 5."""

    start: float
    end: float

    def holds(self, other: "AgeRange") -> bool:
        return self.start <= other.start and other.end <= self.end

    def overlaps(self, other: "AgeRange") -> bool:
        return self.start < other.end and other.start < self.end

    def share_in(self, parts: Iterable["AgeRange"]) -> float:
        """The share of its years that lie in these ranges, which do not overlap one another."""
        end = self.end if self.end < math.inf else max(_OLD_AGE, self.start + 1)
        years = sum(max(min(part.end, end) - max(part.start, self.start), 0) for part in parts)
        return round(years / (end - self.start), 9)

    @property
    def label(self) -> str:
        if self.end == math.inf:
            return f"{self.start:g}+"
        return f"{self.start:g}-{self.end - 1:g}" if self.end % 1 == 0 else f"{self.start:g}-<{self.end:g}"


@dataclass(frozen=True)
class _Label:
    """What a label says on its own. Its neighbours settle whether `10-20` holds 20, and whether `over 80` holds 80."""

    spelling: str
    start: float
    end: float
    step: float  # one of its last digit, in years


def _parsed(label: str) -> _Label | None:
    plain = _PREFIX.sub("", folded(label).replace("_", " ").strip())
    for spelling, pattern in _SPELLINGS.items():
        if match := re.fullmatch(pattern, plain):
            return _from_parts(spelling, match.groupdict())
    return None


def _from_parts(spelling: str, parts: dict[str, str | None]) -> _Label | None:
    start, first_step = _in_years(parts, "first", "last")
    end, step = _in_years(parts, "last", "first")
    if spelling == "year":
        end, step = start + first_step, first_step
    elif not parts.get("last"):
        end, step = math.inf, first_step
    elif spelling in ("through", "or under") or parts.get("closing") == "]":
        end += step
    if parts.get("opening") == "(" and parts["first"]:
        start += first_step
    return _Label(spelling, round(start, 6), round(end, 6), step) if start < end else None


def _in_years(parts: dict[str, str | None], end: str, other_end: str) -> tuple[float, float]:
    """One end of a label, and one of its last digit. An end with no unit has that of the other."""
    number = parts.get(end) or "0"
    unit = parts.get(f"{end}_unit") or parts.get(f"{other_end}_unit") or "years"
    per_year = 12 if unit.startswith("m") else 1
    decimals = len(number.partition(".")[2])
    return float(number) / per_year, 10.0**-decimals / per_year


def age_ranges(labels: Sequence[str]) -> list[AgeRange | None]:
    """Those of one column's labels, with None for a label that is no age."""
    parsed = {index: label for index, typed in enumerate(labels) if (label := _parsed(typed))}
    if not _are_ages(list(parsed.values())):
        return [None] * len(labels)
    parsed = _with_lower_ends(_with_upper_ends(parsed))
    top = max(label.end for label in parsed.values())
    open_end = top if top >= _OLD_AGE else math.inf
    ranges = {
        index: AgeRange(label.start, math.inf if label.end == open_end else label.end)
        for index, label in parsed.items()
    }
    return [ranges.get(index) for index in range(len(labels))]


def _are_ages(labels: list[_Label]) -> bool:
    """Bare numbers may also be codes, or the first years of bands."""
    if any(label.spelling != "year" for label in labels):
        return True
    years = {label.start for label in labels}
    return max(years, default=0) >= _LEAST_TOP_YEAR and any(year + 1 in years for year in years)


def _with_upper_ends(labels: dict[int, _Label]) -> dict[int, _Label]:
    """In `0-10, 10-20`, each band stops short of its second number."""
    starts = {label.start for label in labels.values() if label.spelling != "over"}
    ranges = {index: label for index, label in labels.items() if label.spelling == "through"}
    shorter = {index: round(label.end - label.step, 6) for index, label in ranges.items()}
    shorter = {index: end for index, end in shorter.items() if end > labels[index].start}
    inclusive = {index for index, label in ranges.items() if label.end in starts}
    exclusive = {index for index, end in shorter.items() if end in starts} - inclusive
    if exclusive and not inclusive:
        exclusive = set(shorter)
    return labels | {index: replace(labels[index], end=shorter[index]) for index in exclusive}


def _with_lower_ends(labels: dict[int, _Label]) -> dict[int, _Label]:
    """`over 79` starts at 80, and so does `over 80` after `70-79`."""
    ends = {label.end for label in labels.values()}

    def settled(label: _Label) -> _Label:
        following = round(label.start + label.step, 6)
        is_later = label.start not in ends and (following in ends or following % 5 == 0)
        return replace(label, start=following) if label.spelling == "over" and is_later else label

    return {index: settled(label) for index, label in labels.items()}


def overlapping_pairs(ranges: Sequence[AgeRange | None]) -> list[tuple[int, int]]:
    """By their positions, with the wider of each pair first."""
    known = sorted(
        ((index, ages) for index, ages in enumerate(ranges) if ages), key=lambda entry: (entry[1].start, -entry[1].end)
    )
    return [(one, other) for (one, first), (other, second) in combinations(known, 2) if first.overlaps(second)]


def first_out_of_order(labels: Sequence[str]) -> tuple[str, str] | None:
    """The first age label that is younger than the one before it, and that one."""
    known = [(label, ages) for label, ages in zip(labels, age_ranges(labels), strict=True) if ages]
    for (previous_label, previous_ages), (label, ages) in pairwise(known):
        if ages.start < previous_ages.start:
            return label, previous_label
    return None


@dataclass(frozen=True)
class Bands:
    """A model's groups, of which those that one age label spans are joined."""

    names: tuple[str, ...]
    ranges: tuple[AgeRange | None, ...]
    band_of: tuple[int, ...]  # (group,)

    @classmethod
    def of_groups(cls, groups: Sequence[str]) -> "Bands":
        """Groups that overlap are known only by their names, since an age could be in either."""
        ranges = age_ranges(groups)
        ranges = [None] * len(groups) if overlapping_pairs(ranges) else ranges
        return cls(tuple(groups), tuple(ranges), tuple(range(len(groups))))

    def holding(self, ages: AgeRange | None) -> int:
        """The band that these ages lie within, or -1."""
        return next((index for index, band in enumerate(self.ranges) if ages and band and band.holds(ages)), -1)

    def spanned_by(self, ages: AgeRange | None) -> dict[int, AgeRange]:
        """The bands that share these ages, if between them they hold them all."""
        shared = {index: band for index, band in enumerate(self.ranges) if ages and band and band.overlaps(ages)}
        return shared if ages and ages.share_in(shared.values()) == 1 else {}

    def joined_for(self, ages: AgeRange, label: str) -> "Bands":
        """Such that one band holds these ages."""
        if len(spanned := self.spanned_by(ages)) < 2:
            return self
        whole = AgeRange(min(spanned.values()).start, max(spanned.values()).end)
        first = min(spanned)
        kept = [index for index in range(len(self.names)) if index == first or index not in spanned]
        name = label if whole == ages else whole.label
        return Bands(
            tuple(name if index == first else self.names[index] for index in kept),
            tuple(whole if index == first else self.ranges[index] for index in kept),
            tuple(kept.index(first if band in spanned else band) for band in self.band_of),
        )
