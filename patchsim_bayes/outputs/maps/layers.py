"""What a map can show: a value for each patch with its 95% interval, and the main routes of infection."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.reports.series import LEVELS
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.equations.measurement import adds_up
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.storage.stored_fit import StoredFit

_QUANTILES = ["q2.5", "q50", "q97.5"]
_MOST_ROUTES, _LEAST_SHARE = 40, 0.01  # the share is of the largest route


@dataclass(frozen=True, eq=False)
class Layer:
    """Values are NaN where there is none, which for `arrival` means not within the fitted range."""

    name: str
    title: str
    unit: str
    lower: Floats  # (time, patch), with one row if there are no times. The patches are those of `MapGeometry`
    median: Floats
    upper: Floats
    scale: Literal["sequential", "diverging"] = "sequential"
    centre: float | None = None  # of a diverging scale
    times: Floats | None = None  # in days since t = 0
    labels: tuple[str, ...] | None = None  # of those times: dates, or such as "t = 7"
    shown: int = 0  # the row to show first: the end of the data, or of a forecast
    kind: str = field(default="", kw_only=True)  # a built-in quantity, "parameter", "forecast" or "misfit"


def layers_of(stored: StoredFit) -> list[Layer]:
    """A parameter keeps its name, and a built-in layer of the same name becomes such as `Rt (derived)`."""
    parameters = list(_parameters(stored))
    taken = {each.name for each in parameters}
    before, after = [*_epidemic(stored), *_spread(stored)], [*_streams(stored)]
    before, after = (
        [replace(e, name=f"{e.name} (derived)") if e.name in taken else e for e in own] for own in (before, after)
    )
    return [each for each in (*before, *parameters, *after) if np.isfinite([each.lower, each.median]).any()]


def routes_of(stored: StoredFit) -> pd.DataFrame:
    """Each patch's largest source other than itself, by the median of `infections`. The 40 largest, in order."""
    if (table := stored.spread) is None:
        return pd.DataFrame({"source": pd.Series(dtype=str), "target": pd.Series(dtype=str), "infections": np.empty(0)})
    rows = table[(table["quantity"] == "infections_from") & (table["source"] != table["patch"])]
    rows = rows[rows["q50"] > _LEAST_SHARE * rows["q50"].max()].sort_values("q50", ascending=False, kind="stable")
    rows = rows.drop_duplicates("patch").rename(columns={"patch": "target", "q50": "infections"})
    return rows[["source", "target", "infections"]].head(_MOST_ROUTES).reset_index(drop=True)


def _times(model: Model, rows: pd.DataFrame) -> Floats:
    if model.start and "date" in rows and rows["date"].notna().all():
        return (rows["date"] - pd.Timestamp(model.start)).dt.days.to_numpy(float)
    return rows["time"].to_numpy(float)


def _over_time(layer: Layer, model: Model, times: Floats, until: float, dated: bool) -> Layer:
    labels = tuple(model.when(each) if dated else f"t = {each:g}" for each in times.tolist())
    return replace(layer, times=times, labels=labels, shown=max(int(np.searchsorted(times, until + 1e-9)) - 1, 0))


def _epidemic(stored: StoredFit) -> Iterator[Layer]:
    if (table := stored.epidemic) is None:
        return
    model = stored.system.model
    count, last = len(model.strata.patches), max(each.times[-1] for each in model.streams)
    for quantity, title, unit, factor in (
        ("attack_rate", "Attack rate", "infections per 100 people", 100),
        ("Rt", "Effective reproduction number", "Rt", 1),
    ):
        rows = table[table["quantity"] == quantity]  # by patch and then time, with the total last
        values = factor * rows[_QUANTILES].to_numpy().reshape(count + (count > 1), -1, 3)[:count].T
        layer = Layer(quantity, title, unit, *values, kind=quantity)
        layer = replace(layer, scale="diverging", centre=1.0) if quantity == "Rt" else layer
        yield _over_time(layer, model, _times(model, rows[: values.shape[1]]), last, "date" in rows)


def _spread(stored: StoredFit) -> Iterator[Layer]:
    if (table := stored.spread) is None:
        return
    model = stored.system.model
    for quantity, title, unit, factor in (
        ("arrival", "Arrival of the epidemic", f"days since {model.when(0)}, not counting initial cases", 1),
        ("imported_share", "Infections caused by other patches", "% of the patch's infections", 100),
    ):
        rows = table[table["quantity"] == quantity].set_index("patch").reindex(list(model.strata.patches))
        values = factor * rows[_QUANTILES].to_numpy(float).T[:, None]
        if np.nansum(values):  # where movement is the only coupling, a map of zeros would suggest that nothing spread
            yield Layer(quantity, title, unit, *values, kind=quantity)


def _parameters(stored: StoredFit) -> Iterator[Layer]:
    layout, summary = stored.system.named_layout, stored.summary[_QUANTILES]
    summary = summary if list(summary.index) == layout.labels() else summary.reindex(layout.labels())
    for text in (text for text, per in layout.per.items() if per & Varies.PATCH):
        groups = layout.axes(text).get("group", ("",))
        values = summary.to_numpy(float)[layout.slices[text]].T.reshape(3, layout.rows(text), -1, len(groups))
        for index, group in enumerate(groups):
            name = f"{text}[{group}]" if group else text
            layer = Layer(name, f"Parameter {name}", name, *values[..., index], kind="parameter")
            if knots := layout.knots.get(text):
                layer = replace(layer, times=np.array([*knots.values()]), labels=tuple(knots), shown=len(knots) - 1)
            yield layer


def _streams(stored: StoredFit) -> Iterator[Layer]:
    """Where there are several series for a patch, a name says which, as in `forecast[cases, child]`."""
    model = stored.system.model
    streams = [each for each in model.streams if each.level.per & Varies.PATCH or each.level.regions]
    for stream in streams if len(model.strata.patches) > 1 else model.streams:
        units = pd.DataFrame(stream.level.labels(LONE_PATCH)).assign(
            people=stream.level.summed(value_of(model.population))
        )
        forecast, misses = (each[each["stream"] == stream.name] for each in (stored.baseline, stored.residuals))
        groups = units["group"].unique() if "group" in units else [""]
        for group in groups:
            own = [each[each["group"] == group] if group else each for each in (units, forecast, misses)]
            series = f"{stream.name}, {group}" if len(groups) > 1 else stream.name
            suffix = f"[{series}]" if len(groups) > 1 or len(streams) > 1 else ""
            if len(own[1]):
                yield _forecast(stored, stream, f"forecast{suffix}", series, own[1], own[0])
            yield _misfit(model, stream, f"misfit{suffix}", series, own[2])


def _places(model: Model, stream: Stream) -> list[str]:
    """For each patch, the patch or region under which the stream reports it."""
    level = stream.level
    return list(model.strata.patches) if level.region_of is None else [level.regions[e] for e in level.region_of]


def _forecast(
    stored: StoredFit, stream: Stream, name: str, series: str, rows: pd.DataFrame, units: pd.DataFrame
) -> Layer:
    """Over the fitted range too. Counts are shown as rates, or the map would be one of population."""
    model = stored.system.model
    cells, places = rows[:: len(LEVELS)], _places(model, stream)
    quantiles = rows["value"].to_numpy().reshape(-1, len(LEVELS))[:, np.isin(LEVELS, [0.025, 0.5, 0.975])]
    times, time = np.unique(_times(model, cells), return_inverse=True)
    known, unit = pd.Index(units["patch"]), stream.name
    values = np.full((3, len(times), len(known)), np.nan)
    values[:, time, known.get_indexer(cells["patch"])] = quantiles.T
    if stream.likelihood.counts and adds_up(stored.system.resolver, stream) and model.compartments:
        values, unit = (
            1e5 * values / units["people"].where(units["people"] > 0).to_numpy(),
            f"{unit} per 100,000 people",
        )
    title = f"{'Forecast' if times[-1] > stream.times[-1] + 1e-9 else 'Fit'} of {series}"
    layer = Layer(
        name, title + (", by region" if stream.level.regions else ""), unit, *values[..., known.get_indexer(places)]
    )
    return _over_time(replace(layer, kind="forecast"), model, times, np.inf, stream.dated)


def _misfit(model: Model, stream: Stream, name: str, series: str, residuals: pd.DataFrame) -> Layer:
    """The interval takes the residuals to be independent, with the variance of 1 that they have in a good fit."""
    scores = residuals.groupby("patch")["score"].agg(["mean", "size"]).reindex(_places(model, stream))
    mean, size = scores.to_numpy(float).T[:, None]
    unit, margin = "mean quantile residual (above 0: the data exceed the fit)", 1.96 / np.sqrt(size)
    return Layer(name, f"Misfit of {series}", unit, mean - margin, mean, mean + margin, "diverging", 0.0, kind="misfit")
