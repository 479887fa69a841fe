"""Fit and forecast bands over the data, a panel for each stream and patch."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from patchsim_bayes.outputs.figures import BLUE, GREY, ORANGE, Plot, add_legend, name_panel, panels

PANELS_A_PAGE = 24
Series = tuple[str, ...]  # stream, patch and, if there are groups, group


def _keys(frame: pd.DataFrame) -> list[str]:
    return [key for key in ("stream", "patch", "group") if key in frame]


def all_series(forecast: pd.DataFrame, observed: pd.DataFrame, most: int) -> list[Series]:
    """In the patch file's order. If there are too many, those with the largest observed totals."""
    keys = _keys(forecast)
    series = list(forecast[keys].drop_duplicates().itertuples(index=False, name=None))
    totals = observed.groupby(keys)["value"].sum().to_dict()
    kept = set(sorted(series, key=lambda each: -totals.get(each, -1))[:most])
    return [each for each in series if each in kept]


def plot_fit(forecast: pd.DataFrame, observed: pd.DataFrame, series: Sequence[Series], title: str) -> Plot:
    keys = _keys(forecast)
    bands = forecast[forecast["quantile"].isin([0.025, 0.25, 0.5, 0.75, 0.975])].groupby(keys)
    points = dict(list(observed.groupby(keys)))
    figure, axes = panels(len(series), title)
    legend: dict[str, Any] = {}
    for each, panel in zip(series, axes, strict=True):
        rows, stream = bands.get_group(each), observed[observed["stream"] == each[0]]
        when = "date" if "date" in rows and rows["date"].notna().all() else "time"
        band, last = rows.pivot(index=when, columns="quantile", values="value"), stream[when].max()
        for part, colour, label in ((band.loc[:last], BLUE, "fit"), (band.loc[last:], ORANGE, "forecast")):
            if len(part) > 1:
                shades = [
                    panel.fill_between(part.index, part[low], part[high], color=colour, alpha=0.2, linewidth=0)
                    for low, high in ((0.025, 0.975), (0.25, 0.75))
                ]
                legend[f"{label}: median, 50% and 95%"] = (shades[0], *panel.plot(part.index, part[0.5], color=colour))
        if each in points:
            size = 3.5 if len(points[each]) < 50 else 2
            (legend["data"],) = panel.plot(
                points[each][when], points[each]["value"], "o", color="black", markersize=size
            )
        panel.axvline(last, color=GREY, linewidth=0.6, linestyle=":")
        name_panel(panel, ", ".join(dict.fromkeys([each[0], *(part for part in each[1:] if part != "all")])))
        if when == "date":
            panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
            panel.xaxis.get_offset_text().set_fontsize(8)
        else:
            panel.set_xlabel("day", fontsize=8, labelpad=1)
    add_legend(figure, list(legend.values()), list(legend))
    return figure
