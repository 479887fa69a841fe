"""A plot as data: a page of panels that hold marks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.model.expressions.graph import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart, with two dark ones for their yellow and black.
BLUE, ORANGE, GREY, PURPLE, RED = "#0072b2", "#e69f00", "#8a8a8a", "#cc79a7", "#d55e00"
PALETTE = (BLUE, ORANGE, "#009e73", PURPLE, "#56b4e9", RED, "#332288", "#661100")
BAND_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]  # of the five rows that `band_marks` takes
Box = tuple[float, float, float, float]  # left, top, width and height, in inches from the page's upper left corner


@dataclass(frozen=True)
class Mark:
    """A band from `y` to `top` if that is given, dots if `marker` is, and otherwise a line that breaks at each NaN."""

    x: Floats
    y: Floats
    colour: str
    size: float = 1.5  # in points
    alpha: float = 1.0
    top: Floats | None = None
    marker: str = ""
    label: str = ""


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    kind: str = "linear"  # or "log", "date" (in days from 1970), or "none" for one without ticks
    label: str = ""
    numbered: bool = True  # if not, it has neither ticks nor its label
    names: tuple[str, ...] = ()  # for ticks at 0, 1 and so on, in place of numbers

    @classmethod
    def around(cls, values: Sequence[Any], kind: str = "linear", label: str = "", numbered: bool = True) -> Axis:
        """One that holds all the finite values of these arrays, with a margin."""
        places = np.concatenate([np.ravel(array) for array in values])
        if kind == "log":
            places = np.log(places[places > 0])
        places = places[np.isfinite(places)]
        low, high = (places.min(), places.max()) if len(places) else (0.0, 1.0)
        margin = _margin(low, high, kind)
        low, high = low - margin, high + margin
        if kind == "log":
            low, high = np.exp([low, high])
        return cls(float(low), float(high), kind, label, numbered)


def _margin(low: float, high: float, kind: str) -> float:
    if high - low > 1e-12 * abs(high):
        return 0.05 * (high - low)
    if kind == "date" or high == 0:
        return 1.0
    return 0.05 * abs(high)


@dataclass(frozen=True)
class Panel:
    title: str
    marks: Sequence[Mark]
    x: Axis
    y: Axis


@dataclass(frozen=True)
class Page:
    title: str
    size: tuple[float, float]  # in inches
    panels: Sequence[Panel]
    boxes: Sequence[Box] = field(repr=False)

    @classmethod
    def grid(
        cls, title: str, panels: Sequence[Panel], columns: int = 4, size: tuple[float, float] = (3.3, 2.3)
    ) -> Page:
        rows = math.ceil(len(panels) / columns)
        columns = math.ceil(len(panels) / rows)
        width, height = size
        if len(panels) <= 2:  # so few have room to be larger
            width *= 2.7 if len(panels) == 1 else 2
            height *= 1.7
        places = (divmod(index, columns) for index in range(len(panels)))
        boxes = [(0.8 + column * width, 0.95 + row * height, width - 0.7, height - 0.7) for row, column in places]
        return cls(title, (width * columns + 0.35, height * rows + 0.75), panels, boxes)


Drawable = Page | Callable[[], "Figure"]


def known(kind: str, wanted: Iterable[str], choices: list[str]) -> list[str]:
    """What a caller asks to see."""
    wanted = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    for name in wanted or [""]:
        if name not in choices:
            remedy = f"{nearest(name, choices)}There are {listed(choices)}."
            raise InputError("", f"there is no {kind} {quoted(name)}.", remedy)
    return wanted


def shortened(words: str, most: int = 40) -> str:
    return words if len(words) <= most else f"{words[: most - 3]}..."


def as_numbers(when: Any) -> Floats:
    """Times as they are, and dates as days from 1970."""
    values = np.asarray(when)
    return values.astype("datetime64[s]").astype(float) / 86400 if values.dtype.kind == "M" else values.astype(float)


def band_marks(x: Floats, quantiles: Floats, last: float, name: str = "fit") -> list[Mark]:
    """Five rows of quantiles, in one colour up to `last`, which has this name, and another after it."""
    meeting = x[x <= last].max(initial=x[0])
    marks = []
    for part, colour, label in ((x <= meeting, BLUE, name), (x >= meeting, ORANGE, "forecast")):
        if part.sum() > 1:
            lowest, lower, median, upper, highest = quantiles[:, part]
            marks.append(Mark(x[part], lowest, colour, alpha=0.2, top=highest))
            marks.append(Mark(x[part], lower, colour, alpha=0.2, top=upper))
            marks.append(Mark(x[part], median, colour, label=f"{label}: median, 50% and 95%"))
    return marks


def segments(x: Floats, low: Floats, high: Floats, colour: str, size: float = 1.0, label: str = "") -> Mark:
    """Upright ones."""
    return Mark(np.repeat(x, 3), np.column_stack([low, high, x * np.nan]).ravel(), colour, size, label=label)


def over_time(title: str, marks: list[Mark], y: Axis, last: float, dated: bool) -> Panel:
    """With a rule where the data end."""
    rule = Mark(np.array([last, last]), np.array([y.low, y.high]), GREY, 0.5, 0.6)
    times = [rule.x, *(mark.x for mark in marks)]
    x = Axis.around(times, "date") if dated else Axis.around(times, label="day")
    return Panel(shortened(title), [rule, *marks], x, y)
