"""Which of matplotlib's locators and formatters suit an axis of a small panel."""

import math

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis as FigureAxis

from patchsim_bayes.outputs.drawing.pages import Axis

Ticks = tuple[ticker.Locator, ticker.Formatter]
_FEWEST_TICKS, _MOST_TICKS = 3, 7
_FONT_SIZE = 8
_PLAIN_POWERS = (-5, 7)  # of ten, between which numbers are written in full
_MOST_DATES = {dates.YEARLY: 6, dates.MONTHLY: 6, dates.DAILY: 5, dates.HOURLY: 5}
# For ticks that are years, months, days, hours or minutes apart, and for a lone tick.
_DATE_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%Y-%m-%d"]
_FIRST_DATE_FORMATS = ["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%Y-%m-%d"]  # for the first of a larger unit


def origin_of(axis: Axis) -> float:
    """Where the axis's 0 lies for matplotlib, whose dates count from an epoch that its user may have moved."""
    return float(dates.date2num(np.datetime64("1970-01-01"))) if axis.kind == "date" else 0.0


def set_ticks(figure_axis: FigureAxis, axis: Axis, room: float) -> None:
    """`room` is the number of ticks that would fit."""
    if axis.kind == "none" or not axis.numbered:
        figure_axis.set_visible(False)
        return
    most = min(max(int(room), _FEWEST_TICKS), _MOST_TICKS)
    if axis.names:
        locator, formatter = _for_names(axis.names)
    elif axis.kind == "date":
        locator, formatter = _for_dates(axis)
    elif axis.kind == "log":
        locator, formatter = _for_logarithms(axis, most)
    else:
        locator, formatter = _for_numbers(most)
    figure_axis.set_major_locator(locator)
    figure_axis.set_major_formatter(formatter)
    figure_axis.set_minor_locator(ticker.NullLocator())
    figure_axis.set_tick_params(labelsize=_FONT_SIZE)


def _for_names(names: tuple[str, ...]) -> Ticks:
    as_typed = [" ".join(name.splitlines()).replace("$", r"\$") for name in names]
    return ticker.FixedLocator(range(len(names))), ticker.FixedFormatter(as_typed)


def _for_dates(axis: Axis) -> Ticks:
    """A January is named by its year."""
    spans_months = axis.high - axis.low > 62  # days are evenly spaced, or the 29th would run into the 1st
    locator = dates.AutoDateLocator(tz="UTC", minticks=2, maxticks=_MOST_DATES, interval_multiples=spans_months)
    locator.intervald[dates.DAILY] = [1, 2, 7, 14, 21]
    locator.intervald[dates.YEARLY] = [1, 2, 5, 10, 25, 100, 1000]
    formatter = dates.ConciseDateFormatter(
        locator, tz="UTC", formats=_DATE_FORMATS, zero_formats=_FIRST_DATE_FORMATS, show_offset=False
    )
    return locator, formatter


def _for_logarithms(axis: Axis, most: int) -> Ticks:
    powers_of_ten = math.floor(math.log10(axis.high)) - math.ceil(math.log10(axis.low)) + 1
    if powers_of_ten < 2:
        return _for_numbers(min(most, 4))  # even steps crowd together at the high end
    return ticker.LogLocator(numticks=most + 1), ticker.StrMethodFormatter("{x:g}")


def _for_numbers(most: int) -> Ticks:
    formatter = ticker.ScalarFormatter(useOffset=False)
    formatter.set_powerlimits(_PLAIN_POWERS)
    return ticker.MaxNLocator(nbins=most, steps=[1, 2, 2.5, 5, 10]), formatter
