"""Scenarios side by side, a panel for each stream and patch."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.outputs.drawing.pages import PALETTE, Axis, Mark, Panel, as_numbers, over_time, shortened

_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
MOST_PANELS = 12


def scenario_panels(forecast: pd.DataFrame, observed: pd.DataFrame, patches: Sequence[str] | None) -> list[Panel]:
    """For these patches, or else the largest series. `observed` has the forecast's keys."""
    keys = [key for key in ("stream", "patch", "group") if key in forecast]
    forecast = forecast[forecast["quantile"].isin(_LEVELS)]
    groups, seen = forecast.groupby(keys, sort=False), observed.groupby(keys, sort=False)
    sizes = groups["value"].sum()
    if patches is None:  # as many from each stream, whatever its scale
        chosen = sizes.groupby("stream").rank(ascending=False, method="first").nsmallest(MOST_PANELS).index
    else:
        chosen = [each for patch in patches for each in sizes.index if each[1] == patch]
    return [
        _panel(each, groups.get_group(each), seen.get_group(each) if each in seen.groups else observed[:0], observed)
        for each in chosen
    ]


def _panel(series: tuple[str, ...], rows: pd.DataFrame, seen: pd.DataFrame, observed: pd.DataFrame) -> Panel:
    when = "date" if "date" in rows and rows["date"].notna().all() else "time"
    last = as_numbers(observed.loc[observed["stream"] == series[0], when]).max()
    wide = {text: own.pivot_table("value", when, "quantile") for text, own in rows.groupby("scenario", sort=False)}
    x, baseline = as_numbers((first := next(iter(wide.values()))).index), first.to_numpy().T
    parting = min([last, *(x[(baseline != own.to_numpy().T).any(axis=0)].min(initial=last) for own in wide.values())])
    recent, marks, tops = x >= parting - 2.5 * max(x[-1] - parting, 7), list[Mark](), []
    for (text, own), colour in zip(wide.items(), PALETTE, strict=False):
        part = recent & (x >= x[x < parting].max(initial=x[0])) if marks else recent
        low, lower, middle, upper, high = own.to_numpy()[part].T
        bands = [(lower, upper)] if len(wide) > 2 else [(low, high), (lower, upper)]
        marks += [Mark(x[part], bottom, colour, alpha=0.16, top=top) for bottom, top in bands]
        marks.append(Mark(x[part], middle, colour, label=shortened(text, 24)))
        tops += [np.minimum(bands[0][1], 2 * upper.max()), np.minimum(bands[0][0], 0)]
    seen_at, values = as_numbers(seen[when]), seen["value"].to_numpy()
    shown = seen_at >= x[recent][0]
    marks.append(Mark(seen_at[shown], values[shown], "black", 3, marker="o", label="data"))
    title = ", ".join(dict.fromkeys(series))
    return over_time(title, marks, Axis.around([*tops, values[shown]]), last, when == "date")
