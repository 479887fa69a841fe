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
    return [each for each in summary["model"] if each != baseline] or list(summary["model"])


def _kind(column: pd.Series) -> str:
    return "date" if column.dtype.kind == "M" else "linear"


def _panel(title: str, marks: list[Mark], x: Axis, rule: float | None = None) -> Panel:
    y = Axis.around([[0, rule or 0], *(each.y if each.top is None else each.top for each in marks)])
    rules = [] if rule is None else [Mark(np.array([x.low, x.high]), np.full(2, rule), GREY, 0.8)]
    return Panel(title, [*rules, *marks], x, y)


def scores_page(table: pd.DataFrame, calibration: pd.DataFrame, baseline: str | None) -> Page:
    """Of the first target, since scores of different ones have different units."""
    target = next((each for each in ("stream", "target") if each in table), None)
    title = "Scores" if target is None else f"Scores for {table[target].iloc[0]}"
    table = table if target is None else table[table[target] == table[target].iloc[0]]
    models = _ranked(table, baseline)[:_MOST_MODELS]
    colours = dict(zip(models, PALETTE, strict=False))
    with_baseline = colours | ({} if baseline is None or baseline in colours else {baseline: GREY})
    measure, name, rule = ("wis", "WIS", None) if baseline is None else ("relative_wis", "relative WIS", 1.0)

    def lines(summary: pd.DataFrame, x: str, y: str, chosen: dict[str, str], dots: bool = False) -> list[Mark]:
        marks = []
        for model, colour in chosen.items():
            own = summary[summary["model"] == model].sort_values(x)
            at, values = as_numbers(own[x]), own[y].to_numpy(float)
            marks += [] if dots else [Mark(at, values, colour, label=shortened(model, 30))]
            marks.append(Mark(at, values, colour, 3.5 if dots or len(own) < 12 else 1, marker="o"))
        return marks

    by_horizon, by_origin, by_patch = (summarised(table, ["model", each]) for each in ("horizon", "origin", "patch"))
    by_patch["size"] = by_patch["patch"].map(table.groupby("patch")["observed"].mean()).astype(float)
    horizons = Axis.around([by_horizon["horizon"]], label="horizon")
    origins = Axis.around([as_numbers(by_origin["origin"])], _kind(by_origin["origin"]), "origin")
    sizes = Axis.around([by_patch["size"]], "log" if (by_patch["size"] > 0).any() else "linear", "mean observed value")
    diagonal = Mark(np.array([0, 1.0]), np.array([0, 1.0]), GREY, 0.8)
    panels = [
        _panel(f"{name} by horizon", lines(by_horizon, "horizon", measure, colours), horizons, rule),
        _panel("WIS by origin", lines(by_origin, "origin", "wis", with_baseline), origins),
        _panel(f"{name} by patch", lines(by_patch, "size", measure, colours, dots=True), sizes, rule),
        _parts(by_horizon[by_horizon["model"] == models[0]], horizons),
        _panel("coverage of the 95% interval", lines(by_origin, "origin", "coverage_95", colours), origins, 0.95),
        _panel("coverage", [diagonal, *lines(calibration, "level", "coverage", colours)], Axis(0, 1, label="interval")),
    ]
    return Page.grid(title, panels, 3, (4.4, 3.1))


def _parts(rows: pd.DataFrame, x: Axis) -> Panel:
    at, edges = rows["horizon"].to_numpy(float), np.cumsum([np.zeros(len(rows)), *rows[PARTS].to_numpy().T], axis=0)
    if len(at) == 1:
        at, edges = np.array([x.low, x.high]), edges.repeat(2, axis=1)
    marks = [
        Mark(at, edges[index], BLUE, alpha=_SHADES[index], top=edges[index + 1], label=part)
        for index, part in enumerate(PARTS)
    ]
    return _panel(shortened(f"WIS of {rows['model'].iloc[0]}, in parts", 48), marks, x)


def forecasts_page(
    table: pd.DataFrame, baseline: str | None, patches: Sequence[str] | None, model: str | None = None
) -> Page:
    """Of the best model, unless one is named."""
    model = model if model and model in set(table["model"]) else _ranked(table, baseline)[0]
    keys = [each for each in ("stream", "target", "patch", "group", "age_group") if each in table]
    groups = table[table["model"] == model].groupby(keys, sort=False, dropna=False)
    sizes = {key: rows["observed"].sum() for key, rows in groups}
    chosen = sorted(sizes, key=lambda key: -sizes[key])[:_MOST_PANELS]
    if patches is not None:
        chosen = [key for patch in patches for key in sizes if key[keys.index("patch")] == patch]
    panels = [_fans(", ".join(map(str, key)), groups.get_group(key)) for key in chosen]
    return Page.grid(f"Forecasts by {shortened(model)}", panels)


def _fans(title: str, rows: pd.DataFrame) -> Panel:
    """From as many origins as do not overlap."""
    when, marks, reached = "date" if "date" in rows else "time", [], -np.inf
    for _, own in rows.sort_values(when).groupby("origin"):
        if (x := as_numbers(own[when]))[0] > reached:
            reached = x[-1]
            for low, high in (("q2.5", "q97.5"), ("q25", "q75")):
                marks.append(Mark(x, own[low].to_numpy(), BLUE, alpha=0.2, top=own[high].to_numpy()))
            marks.append(Mark(x, own["q50"].to_numpy(), BLUE, label="median, 50% and 95%"))
            marks.append(Mark(x, own["q50"].to_numpy(), BLUE, 2, marker="o"))
    seen = rows.drop_duplicates(when)
    marks.append(Mark(as_numbers(seen[when]), seen["observed"].to_numpy(), "black", 2.5, marker="o", label="observed"))
    most = seen["observed"].max()  # a wild forecast must not flatten the data
    y = Axis.around([[0], seen["observed"], rows["q50"].clip(upper=5 * most), rows["q97.5"].clip(upper=1.6 * most)])
    return Panel(shortened(title), marks, Axis.around([marks[-1].x], _kind(rows[when])), y)
