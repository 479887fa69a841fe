"""Where an axis has its ticks, and what they say."""

import math
from functools import lru_cache

import numpy as np

from patchsim_bayes.outputs.pages import Axis

_MOST_DATES = 6
# A unit of NumPy's, a stride in it, and how a tick is written.
_CALENDAR = [
    *(("D", stride, "%d %b") for stride in (1, 2, 7, 14)),
    *(("M", stride, "%b") for stride in (1, 2, 3, 6)),
    *(("Y", stride, "%Y") for stride in (1, 2, 5, 10, 25, 100)),
]


@lru_cache(maxsize=64)
def ticks_of(axis: Axis, most: int) -> list[tuple[float, str]]:
    if axis.kind == "none":
        return []
    if axis.kind == "date":
        return _dates(axis.low, axis.high)
    if axis.kind == "log":
        first, last = math.ceil(math.log10(axis.low)), math.floor(math.log10(axis.high))
        if last > first:
            return [(10.0**power, f"{10.0**power:g}") for power in range(first, last + 1, (last - first) // most + 1)]
    return _round_numbers(axis.low, axis.high, most)


def _round_numbers(low: float, high: float, most: int) -> list[tuple[float, str]]:
    power = math.floor(math.log10(high / most - low / most))
    for step in np.array([1, 2, 2.5, 5, 10, 20]) * 10.0**power:
        if len(counts := range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)) <= most:
            break
    digits = max(math.floor(math.log10(max(abs(low), abs(high)))) - power + 2, 6)
    return [(count * step, f"{count * step:.{digits}g}".replace("e+0", "e")) for count in counts]


def _dates(low: float, high: float) -> list[tuple[float, str]]:
    """A January is named by its year."""
    first, last = np.datetime64(math.ceil(low), "D"), np.datetime64(math.floor(high), "D")
    for unit, stride, form in _CALENDAR:  # noqa: B007
        every = np.arange(first.astype(f"datetime64[{unit}]"), last.astype(f"datetime64[{unit}]") + 1)
        days = every[every.astype(int) % stride == 0].astype("datetime64[D]")
        if len(days := days[days >= first]) <= _MOST_DATES - (unit == "D"):
            break
    return [
        (float(day.astype(int)), day.item().strftime("%Y" if unit == "M" and day.item().month == 1 else form))
        for day in days
    ]
