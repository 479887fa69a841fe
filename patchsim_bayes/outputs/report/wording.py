"""Numbers, intervals, dates and lists as the report's sentences write them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from patchsim_bayes.model.expressions.graph import Floats

CREDIBLE, PREDICTION = "95% credible interval: ", "95% prediction interval: "


@dataclass(frozen=True)
class Answer:
    headline: str
    sentences: list[str] = field(default_factory=list)


def written_time(time: float, dated: bool) -> str:
    """A date is given in days from 1970."""
    if not dated:
        return f"day {time:g}"
    day = date(1970, 1, 1) + timedelta(days=math.floor(time))
    return f"{day.day} {day:%B %Y}"


def figure(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0  # which leaves no -0
    return f"{rounded:,.12g}"


def _figures(quantiles: Floats, digits: int) -> list[str]:
    """The 95% interval around the median, with up to two more digits where rounding would hide its width."""
    for more in range(3):
        low, median, high = (figure(value, digits + more) for value in quantiles[::2])
        if low != high:
            return [low, median, high]
    return [figure(value, digits) for value in quantiles[::2]]


def estimate(quantiles: Floats, interval: str = "", digits: int = 3) -> str:
    """From the five quantiles of `Bands`."""
    low, median, high = _figures(quantiles, digits)
    return f"{median} ({interval}{low} to {high})"


def span(quantiles: Floats, digits: int) -> str:
    """The 95% interval."""
    low, _, high = _figures(quantiles, digits)
    return f"about {low}" if low == high else f"{low} to {high}"


def rt_estimate(quantiles: Floats, interval: str = "") -> str:
    return f"{quantiles[2]:.2f} ({interval}{quantiles[0]:.2f} to {quantiles[4]:.2f})"


def change(ratios: Floats, interval: str = "") -> str:
    """From the five quantiles of a ratio."""
    percents = (100 * (ratio - 1) for ratio in ratios[::2])
    low, median, high = (f"{'+' if percent > 0 else ''}{figure(percent, 2)}%" for percent in percents)
    return f"{median} ({interval}{low} to {high})"


def in_words(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def direction(quantiles: Floats, threshold: float) -> int:
    """2 if the 95% interval lies above the threshold, 1 if only the 50% interval does, and negative for below."""
    return int((quantiles[:2] > threshold).sum() - (quantiles[3:] < threshold).sum())
