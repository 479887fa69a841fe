"""Posterior bands over time: each stream's fit and forecast over its data, and the epidemic summaries."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import (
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
_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


class _BySeries:
    """A table's columns of numbers, for one series at a time."""

    def __init__(self, frame: pd.DataFrame) -> None:
        keys = [key for key in ("stream", "patch", "group") if key in frame]
        self.rows: dict[SeriesKey, np.ndarray] = frame.groupby(keys, sort=False).indices
        self._columns = {key: frame[key].to_numpy() for key in frame if key not in (*keys, "scenario")}

    def of(self, series: SeriesKey, column: str) -> np.ndarray:
        return (
            self._columns[column][self.rows[series]] if series in self.rows and column in self._columns else np.zeros(0)
        )

    def bands(self, series: SeriesKey, when: str) -> tuple[Floats, Floats]:
        """The times, and (level, time). A forecast's rows run through the levels at each time."""
        return as_numbers(self.of(series, when)[:: len(_LEVELS)]), self.of(series, "value").reshape(-1, len(_LEVELS)).T


class FitPanels:
    def __init__(
        self, forecast: pd.DataFrame, nowcast: pd.DataFrame | None, observed: pd.DataFrame, name: str = "fit"
    ) -> None:
        tables = (forecast, forecast[:0] if nowcast is None else nowcast)
        self._forecast, self._nowcast = (_BySeries(each[each["quantile"].isin(_LEVELS)]) for each in tables)
        self._observed, self._name = _BySeries(observed), name
        self._last = observed.groupby("stream")[[key for key in ("date", "time") if key in observed]].max()

    @cached_property
    def by_size(self) -> list[SeriesKey]:
        """Those with the largest observed totals first."""
        return sorted(self.series(), key=lambda each: -np.nansum(self._observed.of(each, "value")))

    def series(self, most: int | None = None) -> list[SeriesKey]:
        """In the patch file's order. If there are too many, the largest."""
        kept = self._forecast.rows if most is None else self.by_size[:most]
        return sorted(kept, key=lambda each: self._forecast.rows[each][0])

    def chosen(self, patches: Iterable[str] | None) -> list[SeriesKey]:
        """Those of these patches, or else as many as fill a page."""
        if patches is None:
            return self.series(PANELS_A_PAGE)
        every = self.series()
        return [each for patch in known("patch", patches, [e[1] for e in every]) for each in every if each[1] == patch]

    def panels(self, series: Sequence[SeriesKey]) -> list[Panel]:
        return [self._panel(each) for each in series]

    def _panel(self, series: SeriesKey) -> Panel:
        when = "date" if "date" in self._last and pd.notna(self._last.at[series[0], "date"]) else "time"
        last = float(as_numbers(self._last[when])[self._last.index.get_loc(series[0])])
        x, bands = self._forecast.bands(series, when)
        seen_at, seen = as_numbers(self._observed.of(series, when)), self._observed.of(series, "value")
        final_at, final = self._nowcast.bands(series, when)
        y, marks = Axis.around([bands, seen, final]), band_marks(x, bands, last, self._name)
        # A wide forecast must not flatten the data.
        top = max(3 * np.nanmax([0, *bands[:, x <= last].ravel(), *seen]), 1.1 * bands[3].max())
        if 0 < top < y.high:
            y = replace(y, low=min(bands.min(), 0) - 0.04 * top, high=top)
        if len(final_at):
            marks.append(segments(final_at, final[0], final[-1], PURPLE))
            marks.append(Mark(final_at, final[2], PURPLE, 3, marker="D", label="nowcast"))
        if len(seen):
            marks.append(Mark(seen_at, seen, "black", 3.5 if len(seen) < 50 else 2, marker="o", label="data"))
        if (vague := np.isnan(seen)).any():
            ends = (self._observed.of(series, key)[vague].clip(y.low, y.high) for key in ("lowest", "highest"))
            marks.append(replace(segments(seen_at[vague], next(ends), next(ends), "black"), label="interval"))
        return over_time(series_name(series), marks, y, last, when == "date")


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
    own, dated = epidemic[epidemic["quantity"] == quantity], "date" in epidemic
    rows, times = own.groupby("patch").indices, as_numbers(own["date" if dated else "time"])
    values, panels = own[["q2.5", "q25", "q50", "q75", "q97.5"]].to_numpy(), []
    for patch in patches:
        x, bands = times[rows[patch]], values[rows[patch]].T
        threshold = [Mark(x[[0, -1]], np.ones(2), GREY, 0.8)] if quantity == "Rt" else []
        y = replace(Axis.around([bands, [0, len(threshold)]]), low=0)
        title = "all patches" if patch == "all" else patch
        panels.append(over_time(title, [*threshold, *band_marks(x, bands, last)], y, last, dated))
    return panels
