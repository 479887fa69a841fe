"""Which of matplotlib's locators and formatters suit an axis of a small panel."""

from functools import partial

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis as FigureAxis

from patchsim_bayes.outputs.drawing.pages import Axis

Ticks = tuple[ticker.Locator, ticker.Formatter]
_FEWEST_TICKS, _MOST_TICKS = 3, 7
_FONT_SIZE = 8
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
    else:
        locator = _for_numbers(axis, most)
        formatter = ticker.FuncFormatter(partial(_written_number, axis))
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
    locator.intervald[dates.DAILY] = [1, 2, 3, 7, 14, 21]
    locator.intervald[dates.YEARLY] = [1, 2, 5, 10, 25, 100, 1000]
    formatter = dates.ConciseDateFormatter(
        locator, tz="UTC", formats=_DATE_FORMATS, zero_formats=_FIRST_DATE_FORMATS, show_offset=False
    )
    return locator, formatter


def _for_numbers(axis: Axis, most: int) -> ticker.Locator:
    if axis.kind == "log" and axis.high > 10 * axis.low:
        multiples = (1,) if axis.high > 100 * axis.low else (1, 3)
        return ticker.LogLocator(subs=multiples, numticks=most + 1)
    if axis.kind == "log":
        most = min(most, 4)  # even steps crowd together at the high end
    return ticker.MaxNLocator(nbins=most, steps=[1, 2, 2.5, 5, 10])


def _written_number(axis: Axis, value: float, position: int | None) -> str:
    """In full, since matplotlib would put a shared power of ten where the panel's title is."""
    is_rounding_error = axis.kind != "log" and abs(value) < 1e-12 * (axis.high - axis.low)
    if value == 0 or is_rounding_error:
        return "0"
    if 1e-4 <= abs(value) < 1e6:
        return f"{value:.13g}"
    return np.format_float_scientific(value, precision=12, trim="-", exp_digits=1).replace("+", "").replace(".e", "e")
