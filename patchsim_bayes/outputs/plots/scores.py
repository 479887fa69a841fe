"""Where forecasts gain and lose their score, and the forecasts over what happened."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.scoring.scores import PARTS, summarised
from patchsim_bayes.outputs.drawing.pages import BLUE, GREY, PALETTE, Axis, Mark, Page, Panel, as_numbers, shortened

_MOST_MODELS, _MOST_PANELS = 4, 12
_SHADES = (0.15, 0.4, 0.75)


def _ranked(table: pd.DataFrame, baseline: str | None) -> list[str]:
    """The models other than the baseline, the best first."""
    summary = summarised(table, ["model"]).sort_values("wis" if baseline is None else "relative_wis")
    return [model for model in summary["model"] if model != baseline] or list(summary["model"])


def _kind(column: pd.Series) -> str:
    return "date" if column.dtype.kind == "M" else "linear"


def _panel(title: str, marks: list[Mark], x: Axis, rule: float | None = None) -> Panel:
    y = Axis.around([[0, rule or 0], *(mark.y if mark.top is None else mark.top for mark in marks)])
    rules = [] if rule is None else [Mark(np.array([x.low, x.high]), np.full(2, rule), GREY, 0.8)]
    return Panel(title, [*rules, *marks], x, y)


def scores_page(table: pd.DataFrame, calibration: pd.DataFrame, baseline: str | None) -> Page:
    """Of the first target, since scores of different ones have different units."""
    title = "Scores"
    if target := next((column for column in ("stream", "target") if column in table), None):
        first = table[target].iloc[0]
        title = f"Scores for {first}"
        table = table[table[target] == first]
    models = _ranked(table, baseline)[:_MOST_MODELS]
    colours = dict(zip(models, PALETTE, strict=False))
    with_baseline = dict(colours)
    if baseline is not None:
        with_baseline.setdefault(baseline, GREY)
    measure, name, rule = ("wis", "WIS", None) if baseline is None else ("relative_wis", "relative WIS", 1.0)
    by_horizon, by_origin, by_patch = (summarised(table, ["model", key]) for key in ("horizon", "origin", "patch"))
    by_patch["size"] = by_patch["patch"].map(table.groupby("patch")["observed"].mean()).astype(float)
    horizons = Axis.around([by_horizon["horizon"]], label="horizon")
    origins = Axis.around([as_numbers(by_origin["origin"])], _kind(by_origin["origin"]), "origin")
    sizes = Axis.around([by_patch["size"]], "log" if (by_patch["size"] > 0).any() else "linear", "mean observed value")
    diagonal = Mark(np.array([0, 1.0]), np.array([0, 1.0]), GREY, 0.8)
    panels = [
        _panel(f"{name} by horizon", _by_model(by_horizon, "horizon", measure, colours), horizons, rule),
        _panel("WIS by origin", _by_model(by_origin, "origin", "wis", with_baseline), origins),
        _panel(f"{name} by patch", _by_model(by_patch, "size", measure, colours, dots=True), sizes, rule),
        _parts(by_horizon[by_horizon["model"] == models[0]], horizons),
        _panel("coverage of the 95% interval", _by_model(by_origin, "origin", "coverage_95", colours), origins, 0.95),
        _panel(
            "coverage", [diagonal, *_by_model(calibration, "level", "coverage", colours)], Axis(0, 1, label="interval")
        ),
    ]
    return Page.grid(title, panels, 3, (4.4, 3.1))


def _by_model(summary: pd.DataFrame, x: str, y: str, colours: dict[str, str], dots: bool = False) -> list[Mark]:
    """With `dots`, no line joins them."""
    marks = []
    for model, colour in colours.items():
        rows = summary[summary["model"] == model].sort_values(x)
        places, values = as_numbers(rows[x]), rows[y].to_numpy(float)
        if not dots:
            marks.append(Mark(places, values, colour, label=shortened(model, 30)))
        marks.append(Mark(places, values, colour, 3.5 if dots or len(rows) < 12 else 1, marker="o"))
    return marks


def _parts(rows: pd.DataFrame, x: Axis) -> Panel:
    horizons = rows["horizon"].to_numpy(float)
    edges = np.cumsum([np.zeros(len(rows)), *rows[PARTS].to_numpy().T], axis=0)
    if len(horizons) == 1:
        horizons, edges = np.array([x.low, x.high]), edges.repeat(2, axis=1)
    marks = [
        Mark(horizons, edges[index], BLUE, alpha=_SHADES[index], top=edges[index + 1], label=part)
        for index, part in enumerate(PARTS)
    ]
    return _panel(shortened(f"WIS of {rows['model'].iloc[0]}, in parts", 48), marks, x)


def forecasts_page(
    table: pd.DataFrame, baseline: str | None, patches: Sequence[str] | None, model: str | None = None
) -> Page:
    """Of the best model, unless one is named."""
    if not model or model not in set(table["model"]):
        model = _ranked(table, baseline)[0]
    keys = [column for column in ("stream", "target", "patch", "group", "age_group") if column in table]
    groups = table[table["model"] == model].groupby(keys, sort=False, dropna=False)
    sizes = {key: rows["observed"].sum() for key, rows in groups}
    chosen = sorted(sizes, key=lambda key: -sizes[key])[:_MOST_PANELS]
    if patches is not None:
        chosen = [key for patch in patches for key in sizes if key[keys.index("patch")] == patch]
    panels = [_fans(", ".join(map(str, key)), groups.get_group(key)) for key in chosen]
    return Page.grid(f"Forecasts by {shortened(model)}", panels)


def _fans(title: str, rows: pd.DataFrame) -> Panel:
    """From as many origins as do not overlap."""
    when = "date" if "date" in rows else "time"
    marks = []
    reached = -np.inf
    for _, fan in rows.sort_values(when).groupby("origin"):
        x = as_numbers(fan[when])
        if x[0] > reached:
            reached = x[-1]
            for low, high in (("q2.5", "q97.5"), ("q25", "q75")):
                marks.append(Mark(x, fan[low].to_numpy(), BLUE, alpha=0.2, top=fan[high].to_numpy()))
            marks.append(Mark(x, fan["q50"].to_numpy(), BLUE, label="median, 50% and 95%"))
            marks.append(Mark(x, fan["q50"].to_numpy(), BLUE, 2, marker="o"))
    seen = rows.drop_duplicates(when)
    marks.append(Mark(as_numbers(seen[when]), seen["observed"].to_numpy(), "black", 2.5, marker="o", label="observed"))
    most = seen["observed"].max()  # a wild forecast must not flatten the data
    y = Axis.around([[0], seen["observed"], rows["q50"].clip(upper=5 * most), rows["q97.5"].clip(upper=1.6 * most)])
    return Panel(shortened(title), marks, Axis.around([marks[-1].x], _kind(rows[when])), y)
