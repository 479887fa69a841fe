"""Scenarios side by side, a panel for each stream and patch."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import (
    BAND_LEVELS,
    PALETTE,
    Axis,
    Mark,
    Panel,
    as_numbers,
    over_time,
    shortened,
)

MOST_PANELS = 12


def scenario_panels(forecast: pd.DataFrame, observed: pd.DataFrame, patches: Sequence[str] | None) -> list[Panel]:
    """For these patches, or else the largest series. `observed` has the forecast's keys."""
    keys = [key for key in ("stream", "patch", "group") if key in forecast]
    forecast = forecast[forecast["quantile"].isin(BAND_LEVELS)]
    forecasts = forecast.groupby(keys, sort=False)
    observations = observed.groupby(keys, sort=False)
    sizes = forecasts["value"].sum()
    if patches is None:  # as many from each stream, whatever its scale
        chosen = sizes.groupby("stream").rank(ascending=False, method="first").nsmallest(MOST_PANELS).index
    else:
        chosen = [series for patch in patches for series in sizes.index if series[1] == patch]
    panels = []
    for series in chosen:
        seen = observations.get_group(series) if series in observations.groups else observed[:0]
        panels.append(_panel(series, forecasts.get_group(series), seen, observed))
    return panels


def _panel(series: tuple[str, ...], rows: pd.DataFrame, seen: pd.DataFrame, observed: pd.DataFrame) -> Panel:
    when = "date" if "date" in rows and rows["date"].notna().all() else "time"
    last = as_numbers(observed.loc[observed["stream"] == series[0], when]).max()
    tables = {
        name: table.pivot_table("value", when, "quantile") for name, table in rows.groupby("scenario", sort=False)
    }
    x = as_numbers(next(iter(tables.values())).index)
    scenarios = {name: table.to_numpy() for name, table in tables.items()}
    parting = _parting_time(x, list(scenarios.values()), last)
    is_recent = x >= parting - 2.5 * max(x[-1] - parting, 7)
    is_apart = x >= x[x < parting].max(initial=x[0])
    marks: list[Mark] = []
    heights = []
    for index, (name, colour) in enumerate(zip(scenarios, PALETTE, strict=False)):
        part = is_recent if index == 0 else is_recent & is_apart
        lowest, lower, median, upper, highest = scenarios[name][part].T
        bands = [(lower, upper)] if len(scenarios) > 2 else [(lowest, highest), (lower, upper)]
        marks += [Mark(x[part], bottom, colour, alpha=0.16, top=top) for bottom, top in bands]
        marks.append(Mark(x[part], median, colour, label=shortened(name, 24)))
        outer_bottom, outer_top = bands[0]
        heights += [np.minimum(outer_top, 2 * upper.max()), np.minimum(outer_bottom, 0)]
    seen_at, values = as_numbers(seen[when]), seen["value"].to_numpy()
    shown = seen_at >= x[is_recent][0]
    marks.append(Mark(seen_at[shown], values[shown], "black", 3, marker="o", label="data"))
    title = ", ".join(dict.fromkeys(series))
    return over_time(title, marks, Axis.around([*heights, values[shown]]), last, when == "date")


def _parting_time(times: Floats, scenarios: list[Floats], end_of_data: float) -> float:
    """When any (time, level) first differs from the baseline's, if that is before the data end."""
    baseline = scenarios[0]
    return min(times[(quantiles != baseline).any(axis=1)].min(initial=end_of_data) for quantiles in scenarios)
