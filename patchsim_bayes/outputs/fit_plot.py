"""Fit and forecast bands over the data, a panel for each stream and patch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.model.expression import Floats
from patchsim_bayes.outputs.pages import PURPLE, Axis, Mark, Panel, as_numbers, band_marks, over_time, segments

PANELS_A_PAGE = 24
Series = tuple[str, ...]  # stream, patch and, if there are groups, group
_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


class _BySeries:
    """A table's columns of numbers, for one series at a time."""

    def __init__(self, frame: pd.DataFrame) -> None:
        keys = [key for key in ("stream", "patch", "group") if key in frame]
        self.rows: dict[Series, np.ndarray] = frame.groupby(keys, sort=False).indices
        self._columns = {key: frame[key].to_numpy() for key in frame if key not in (*keys, "scenario")}

    def of(self, series: Series, column: str) -> np.ndarray:
        return (
            self._columns[column][self.rows[series]] if series in self.rows and column in self._columns else np.zeros(0)
        )

    def bands(self, series: Series, when: str) -> tuple[Floats, Floats]:
        """The times, and (level, time). A forecast's rows run through the levels at each time."""
        return as_numbers(self.of(series, when)[:: len(_LEVELS)]), self.of(series, "value").reshape(-1, len(_LEVELS)).T


class FitPanels:
    def __init__(self, forecast: pd.DataFrame, nowcast: pd.DataFrame | None, observed: pd.DataFrame) -> None:
        self._forecast, self._nowcast = (
            _BySeries(each[each["quantile"].isin(_LEVELS)])
            for each in (forecast, forecast[:0] if nowcast is None else nowcast)
        )
        self._observed = _BySeries(observed)
        self._last = observed.groupby("stream")[[key for key in ("date", "time") if key in observed]].max()

    def series(self, most: int | None = None) -> list[Series]:
        """In the patch file's order. If there are too many, those with the largest observed totals."""
        every = sorted(self._forecast.rows, key=lambda each: self._forecast.rows[each][0])
        kept = set(sorted(every, key=lambda each: -np.nansum(self._observed.of(each, "value")))[:most])
        return [each for each in every if each in kept]

    def panels(self, series: Sequence[Series]) -> list[Panel]:
        return [self._panel(each) for each in series]

    def _panel(self, series: Series) -> Panel:
        when = "date" if "date" in self._last and pd.notna(self._last.at[series[0], "date"]) else "time"
        last = float(as_numbers(self._last[when])[self._last.index.get_loc(series[0])])
        x, bands = self._forecast.bands(series, when)
        seen_at, seen = as_numbers(self._observed.of(series, when)), self._observed.of(series, "value")
        final_at, final = self._nowcast.bands(series, when)
        y, marks = Axis.around([bands, seen, final]), band_marks(x, bands, last)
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
        title = ", ".join(dict.fromkeys([series[0], *(part for part in series[1:] if part != "all")]))
        return over_time(title, marks, y, last, when == "date")
