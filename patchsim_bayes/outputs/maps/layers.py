"""What a map can show: a value for each patch with its 95% interval, and the main routes of infection."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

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
    centre: float | None = None  # if its scale is a diverging one
    times: Floats | None = None  # in days since t = 0
    labels: tuple[str, ...] | None = None  # of those times: dates, or such as "t = 7"
    shown: int = 0  # the row to show first: the end of the data, or of a forecast
    kind: str = field(default="", kw_only=True)  # a built-in quantity, "parameter", "forecast" or "misfit"


def layers_of(stored: StoredFit) -> list[Layer]:
    """A parameter keeps its name, and a built-in layer of the same name becomes such as `Rt (derived)`."""
    parameters = list(_parameters(stored))
    taken = {layer.name for layer in parameters}

    def built_in(layers: Iterator[Layer]) -> list[Layer]:
        return [replace(layer, name=f"{layer.name} (derived)") if layer.name in taken else layer for layer in layers]

    layers = [*built_in(_epidemic(stored)), *built_in(_spread(stored)), *parameters, *built_in(_streams(stored))]
    return [layer for layer in layers if np.isfinite([layer.lower, layer.median]).any()]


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
    labels = tuple(model.when(time) if dated else f"t = {time:g}" for time in times.tolist())
    shown = max(int(np.searchsorted(times, until + 1e-9)) - 1, 0)
    return replace(layer, times=times, labels=labels, shown=shown)


def _epidemic(stored: StoredFit) -> Iterator[Layer]:
    if (table := stored.epidemic) is None:
        return
    model = stored.system.model
    count = len(model.strata.patches)
    series_count = count + 1 if count > 1 else 1
    last = max(stream.times[-1] for stream in model.streams)
    for quantity, title, unit, factor in (
        ("attack_rate", "Attack rate", "infections per 100 people", 100),
        ("Rt", "Effective reproduction number", "Rt", 1),
    ):
        rows = table[table["quantity"] == quantity]  # by patch and then time, with the total last
        values = factor * rows[_QUANTILES].to_numpy().reshape(series_count, -1, 3)[:count].T
        layer = Layer(quantity, title, unit, *values, kind=quantity)
        if quantity == "Rt":
            layer = replace(layer, centre=1.0)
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
    layout = stored.system.named_layout
    summary = stored.summary[_QUANTILES]
    if list(summary.index) != layout.labels():
        summary = summary.reindex(layout.labels())
    quantiles = summary.to_numpy(float)
    for parameter, per in layout.per.items():
        if not per & Varies.PATCH:
            continue
        groups = layout.axes(parameter).get("group", ("",))
        values = quantiles[layout.slices[parameter]].T.reshape(3, layout.rows(parameter), -1, len(groups))
        for index, group in enumerate(groups):
            name = f"{parameter}[{group}]" if group else parameter
            layer = Layer(name, f"Parameter {name}", name, *values[..., index], kind="parameter")
            if knots := layout.knots.get(parameter):
                layer = replace(layer, times=np.array([*knots.values()]), labels=tuple(knots), shown=len(knots) - 1)
            yield layer


def _streams(stored: StoredFit) -> Iterator[Layer]:
    """Where there are several series for a patch, a name says which, as in `forecast[cases, child]`."""
    model = stored.system.model
    by_place = [stream for stream in model.streams if stream.level.per & Varies.PATCH or stream.level.regions]
    for stream in by_place if len(model.strata.patches) > 1 else model.streams:
        units = pd.DataFrame(stream.level.labels(LONE_PATCH))
        units["people"] = stream.level.summed(value_of(model.population))
        groups = units["group"].unique() if "group" in units else [""]
        for group in groups:
            series = f"{stream.name}, {group}" if len(groups) > 1 else stream.name
            suffix = f"[{series}]" if len(groups) > 1 or len(by_place) > 1 else ""
            forecast = _rows_of(stored.baseline, stream, group)
            if len(forecast):
                group_units = units[units["group"] == group] if group else units
                yield _forecast(stored, stream, f"forecast{suffix}", series, forecast, group_units)
            yield _misfit(model, stream, f"misfit{suffix}", series, _rows_of(stored.residuals, stream, group))


def _rows_of(table: pd.DataFrame, stream: Stream, group: str) -> pd.DataFrame:
    rows = table[table["stream"] == stream.name]
    return rows[rows["group"] == group] if group else rows


def _places(model: Model, stream: Stream) -> list[str]:
    """For each patch, the patch or region under which the stream reports it."""
    level = stream.level
    if level.region_of is None:
        return list(model.strata.patches)
    return [level.regions[region] for region in level.region_of]


def _forecast(
    stored: StoredFit, stream: Stream, name: str, series: str, rows: pd.DataFrame, units: pd.DataFrame
) -> Layer:
    """Over the fitted range too. Counts are shown as rates, or the map would be one of population."""
    model = stored.system.model
    reports = rows[:: len(LEVELS)]
    quantiles = rows["value"].to_numpy().reshape(-1, len(LEVELS))[:, np.isin(LEVELS, [0.025, 0.5, 0.975])]
    times, time_of_report = np.unique(_times(model, reports), return_inverse=True)
    places = pd.Index(units["patch"])
    values = np.full((3, len(times), len(places)), np.nan)
    values[:, time_of_report, places.get_indexer(reports["patch"])] = quantiles.T
    unit = stream.name
    if stream.likelihood.counts and adds_up(stored.system.resolver, stream) and model.compartments:
        values = 1e5 * values / units["people"].where(units["people"] > 0).to_numpy()
        unit += " per 100,000 people"
    looks_ahead = times[-1] > stream.times[-1] + 1e-9
    title = f"Forecast of {series}" if looks_ahead else f"Fit of {series}"
    if stream.level.regions:
        title += ", by region"
    by_patch = values[..., places.get_indexer(_places(model, stream))]
    return _over_time(Layer(name, title, unit, *by_patch, kind="forecast"), model, times, np.inf, stream.dated)


def _misfit(model: Model, stream: Stream, name: str, series: str, residuals: pd.DataFrame) -> Layer:
    """The interval takes the residuals to be independent, with the variance of 1 that they have in a good fit."""
    scores = residuals.groupby("patch")["score"].agg(["mean", "size"]).reindex(_places(model, stream))
    mean, size = scores.to_numpy(float).T[:, None]
    margin = 1.96 / np.sqrt(size)
    unit = "mean quantile residual (above 0: the data exceed the fit)"
    return Layer(name, f"Misfit of {series}", unit, mean - margin, mean, mean + margin, centre=0.0, kind="misfit")
