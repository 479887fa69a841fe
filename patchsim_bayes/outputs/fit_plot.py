"""Fit and forecast bands over the data, a panel for each stream and patch."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from patchsim_bayes.outputs.figures import PURPLE, Plot, add_legend, name_panel, panels, plot_bands, time_axis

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


def plot_fit(
    forecast: pd.DataFrame, nowcast: pd.DataFrame | None, observed: pd.DataFrame, series: Sequence[Series], title: str
) -> Plot:
    keys = _keys(forecast)
    bands = forecast[forecast["quantile"].isin([0.025, 0.25, 0.5, 0.75, 0.975])].groupby(keys)
    points = dict(list(observed.groupby(keys)))
    finals = {} if nowcast is None else dict(list(nowcast.groupby(keys)))
    figure, axes = panels(len(series), title)
    legend: dict[str, Any] = {}
    for each, panel in zip(series, axes, strict=True):
        rows, stream = bands.get_group(each), observed[observed["stream"] == each[0]]
        when = "date" if "date" in rows and rows["date"].notna().all() else "time"
        legend |= plot_bands(panel, rows.pivot(index=when, columns="quantile", values="value"), stream[when].max())
        if each in finals:
            final = finals[each].pivot(index=when, columns="quantile", values="value")
            errors = [final[0.5] - final[0.025], final[0.975] - final[0.5]]
            legend["nowcast"] = panel.errorbar(
                final.index, final[0.5], errors, fmt="D", color=PURPLE, markersize=3, linewidth=1
            )
        if each in points:
            size = 3.5 if len(points[each]) < 50 else 2
            (legend["data"],) = panel.plot(
                points[each][when], points[each]["value"], "o", color="black", markersize=size
            )
            if "lowest" in points[each] and len(ranges := points[each].dropna(subset="lowest")):
                ends = [ranges[key].clip(*panel.get_ylim()) for key in ("lowest", "highest")]
                legend["interval"] = panel.vlines(ranges[when], *ends, color="black", linewidth=1)
        # A wide forecast must not flatten the data.
        seen = max(
            rows.loc[rows[when] <= stream[when].max(), "value"].max(),
            points[each]["value"].max() if each in points else 0,
        )
        if 0 < (top := max(3 * seen, 1.1 * rows.loc[rows["quantile"] == 0.75, "value"].max())) < panel.get_ylim()[1]:
            panel.set_ylim(min(rows["value"].min(), 0) - 0.04 * top, top)
        name_panel(panel, ", ".join(dict.fromkeys([each[0], *(part for part in each[1:] if part != "all")])))
        time_axis(panel, when)
    add_legend(figure, list(legend.values()), list(legend))
    return figure
