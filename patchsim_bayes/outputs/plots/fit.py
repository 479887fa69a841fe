"""Posterior bands over time: each stream's fit and forecast over its data, and the epidemic summaries."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import (
    BAND_LEVELS,
    GREY,
    PURPLE,
    Axis,
    Mark,
    Panel,
    as_numbers,
    band_marks,
    known,
    over_time,
    segments,
)

PANELS_A_PAGE = 24
SeriesKey = tuple[str, ...]  # stream, patch and, if there are groups, group


class _BySeries:
    """A table's columns of numbers, for one series at a time."""

    def __init__(self, frame: pd.DataFrame) -> None:
        keys = [key for key in ("stream", "patch", "group") if key in frame]
        self.rows: dict[SeriesKey, np.ndarray] = frame.groupby(keys, sort=False).indices
        self._columns = {key: frame[key].to_numpy() for key in frame if key not in (*keys, "scenario")}

    def of(self, series: SeriesKey, column: str) -> np.ndarray:
        if series not in self.rows or column not in self._columns:
            return np.zeros(0)
        return self._columns[column][self.rows[series]]

    def bands(self, series: SeriesKey, when: str) -> tuple[Floats, Floats]:
        """The times, and (level, time). A forecast's rows run through the levels at each time."""
        times = as_numbers(self.of(series, when)[:: len(BAND_LEVELS)])
        return times, self.of(series, "value").reshape(-1, len(BAND_LEVELS)).T


class FitPanels:
    def __init__(
        self, forecast: pd.DataFrame, nowcast: pd.DataFrame | None, observed: pd.DataFrame, name: str = "fit"
    ) -> None:
        if nowcast is None:
            nowcast = forecast[:0]
        self._forecast = _BySeries(forecast[forecast["quantile"].isin(BAND_LEVELS)])
        self._nowcast = _BySeries(nowcast[nowcast["quantile"].isin(BAND_LEVELS)])
        self._observed = _BySeries(observed)
        self._name = name
        self._last = observed.groupby("stream")[[key for key in ("date", "time") if key in observed]].max()

    @cached_property
    def by_size(self) -> list[SeriesKey]:
        """Those with the largest observed totals first."""
        return sorted(self.series(), key=lambda series: -np.nansum(self._observed.of(series, "value")))

    def series(self, most: int | None = None) -> list[SeriesKey]:
        """In the patch file's order. If there are too many, the largest."""
        kept = self._forecast.rows if most is None else self.by_size[:most]
        return sorted(kept, key=lambda series: self._forecast.rows[series][0])

    def chosen(self, patches: Iterable[str] | None) -> list[SeriesKey]:
        """Those of these patches, or else as many as fill a page."""
        if patches is None:
            return self.series(PANELS_A_PAGE)
        all_series = self.series()
        wanted = known("patch", patches, [series[1] for series in all_series])
        return [series for patch in wanted for series in all_series if series[1] == patch]

    def panels(self, series: Sequence[SeriesKey]) -> list[Panel]:
        return [self._panel(key) for key in series]

    def _panel(self, series: SeriesKey) -> Panel:
        stream = series[0]
        dated = "date" in self._last and bool(pd.notna(self._last.at[stream, "date"]))
        when = "date" if dated else "time"
        last = float(as_numbers(self._last[when])[self._last.index.get_loc(stream)])
        x, bands = self._forecast.bands(series, when)
        nowcast_times, nowcast = self._nowcast.bands(series, when)
        observed = self._observed.of(series, "value")
        y = Axis.around([bands, observed, nowcast])
        # A wide forecast must not flatten the data.
        top = max(3 * np.nanmax([0, *bands[:, x <= last].ravel(), *observed]), 1.1 * bands[3].max())
        if 0 < top < y.high:
            y = replace(y, low=min(bands.min(), 0) - 0.04 * top, high=top)
        marks = band_marks(x, bands, last, self._name)
        if len(nowcast_times):
            marks.append(segments(nowcast_times, nowcast[0], nowcast[-1], PURPLE))
            marks.append(Mark(nowcast_times, nowcast[2], PURPLE, 3, marker="D", label="nowcast"))
        if len(observed):
            marks += self._data_marks(series, when, y)
        return over_time(series_name(series), marks, y, last, dated)

    def _data_marks(self, series: SeriesKey, when: str, y: Axis) -> list[Mark]:
        times = as_numbers(self._observed.of(series, when))
        values = self._observed.of(series, "value")
        marks = [Mark(times, values, "black", 3.5 if len(values) < 50 else 2, marker="o", label="data")]
        is_interval = np.isnan(values)
        if is_interval.any():
            lowest = self._observed.of(series, "lowest")[is_interval].clip(y.low, y.high)
            highest = self._observed.of(series, "highest")[is_interval].clip(y.low, y.high)
            marks.append(segments(times[is_interval], lowest, highest, "black", label="interval"))
        return marks


def as_prior(panel: Panel) -> Panel:
    """The same for bands that come from the priors, which may reach so high as to flatten the data."""
    marks = panel.marks[1:]
    middle = np.concatenate([[0], *(mark.y for mark in marks if mark.top is None)])  # the data and the median
    low, high = 4 * np.nanmin(middle) - 0.16 * np.nanmax(middle), 4 * np.nanmax(middle)
    y = replace(panel.y, low=max(panel.y.low, low), high=high) if 0 < high < panel.y.high else panel.y
    return replace(panel, marks=marks, y=y)


TITLES = {"Rt": "effective reproduction number", "infections": "new infections", "attack_rate": "attack rate"}


def epidemic_panels(epidemic: pd.DataFrame, quantity: str, patches: Sequence[str], last: float) -> list[Panel]:
    """`last` is when the data end, as `as_numbers` gives it."""
    table = epidemic[epidemic["quantity"] == quantity]
    dated = "date" in table
    rows = table.groupby("patch").indices
    times = as_numbers(table["date" if dated else "time"])
    values = table[["q2.5", "q25", "q50", "q75", "q97.5"]].to_numpy()
    panels = []
    for patch in patches:
        x, bands = times[rows[patch]], values[rows[patch]].T
        threshold = [Mark(x[[0, -1]], np.ones(2), GREY, 0.8)] if quantity == "Rt" else []
        y = replace(Axis.around([bands, [0, 1 if threshold else 0]]), low=0)
        title = "all patches" if patch == "all" else patch
        panels.append(over_time(title, [*threshold, *band_marks(x, bands, last)], y, last, dated))
    return panels
