"""Results as tidy tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.epidemic.summaries import QUANTITIES, SUMMARY_LEVELS, EpidemicSummaries
from patchsim_bayes.forecasting.reports.series import LEVELS, Series, quantiles_of
from patchsim_bayes.inference.diagnostics import CONVERGENCE
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.strata import Level

_KEYS = ("scenario", "stream", "patch", "group", "date", "time")


def unit_columns(level: Level, unit: Integers) -> dict[str, Any]:
    """The patch and group of each unit, with `all` for what it is a total over."""
    return {axis: pd.array(labels, dtype=str).take(unit) for axis, labels in level.labels(LONE_PATCH).items()}


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Streams with dates and with times may be mixed."""
    frame = pd.concat(frames, ignore_index=True)
    if "group" in frame:  # only some streams may have categories
        frame = frame.fillna({"group": LONE_PATCH})
    return frame[[*(key for key in _KEYS if key in frame), *(key for key in frame if key not in _KEYS)]]


def observation_table(reports: Sequence[Reports]) -> pd.DataFrame:
    """A value that is known only as an interval is empty, and has its ends in `lowest` and `highest`."""
    return joined([_observation_rows(stream) for stream in reports])


def _observation_rows(reports: Reports) -> pd.DataFrame:
    columns = {"stream": reports.name, **unit_columns(reports.level, reports.unit)}
    if reports.dated:
        columns["date"] = as_dates(reports.stamps)
    else:
        columns["time"] = reports.stamps
    is_exact = reports.values == reports.highest
    columns["value"] = np.where(is_exact, reports.values, np.nan)
    if not is_exact.all():
        columns["lowest"] = np.where(is_exact, np.nan, reports.values)
        columns["highest"] = np.where(is_exact, np.nan, reports.highest)
    return pd.DataFrame(columns)


def when(model: Model, dated: bool, times: Floats) -> dict[str, Any]:
    return {"date": as_dates(model.start.toordinal() + times)} if dated and model.start else {"time": times}


def key_columns(series: Series, unit: Integers) -> dict[str, Any]:
    labels = {axis: pd.array(names, dtype=str).take(unit) for axis, names in series.labels.items()}
    return {"scenario": series.scenario, "stream": series.stream.name, **labels}


def by_report(model: Model, series: Series, column: str, entries: np.ndarray, values: Floats) -> pd.DataFrame:
    """A row for each unit, report and entry of `column`, from values that are (entry, report, unit)."""
    unit, report = np.nonzero(series.shown.T)
    stamps = when(model, series.stream.dated, series.stream.times[report].repeat(len(entries)))
    numbers = {column: np.tile(entries, len(unit)), "value": values[:, report, unit].T.ravel()}
    return pd.DataFrame(key_columns(series, unit.repeat(len(entries))) | stamps | numbers)


def forecast_table(model: Model, all_series: Sequence[Series]) -> pd.DataFrame:
    return joined(
        [by_report(model, series, "quantile", LEVELS, quantiles_of(series.chunks, LEVELS)) for series in all_series]
    )


def epidemic_table(model: Model, epidemic: EpidemicSummaries) -> pd.DataFrame:
    values = epidemic.values.transpose(0, 1, 3, 2)
    quantity, patch, time = np.indices(values.shape[1:]).reshape(3, -1)
    patches = np.array([*model.strata.patches, LONE_PATCH], object)
    keys = {"quantity": np.array(QUANTITIES)[quantity], "patch": patches[patch]}
    levels = {f"q{100 * level:g}": quantiles.ravel() for level, quantiles in zip(SUMMARY_LEVELS, values, strict=True)}
    return pd.DataFrame(keys | when(model, epidemic.dated, epidemic.times[time]) | levels)


def summary_table(labels: Sequence[str], values: Floats, convergence: Floats | None) -> pd.DataFrame:
    """`values` is (draw, parameter)."""
    columns = {"mean": values.mean(axis=0), "sd": np.where(np.ptp(values, axis=0) > 0, values.std(axis=0, ddof=1), 0)}
    columns |= dict(zip(("q2.5", "q50", "q97.5"), np.quantile(values, [0.025, 0.5, 0.975], axis=0), strict=True))
    if convergence is None:
        columns |= dict.fromkeys(CONVERGENCE, np.nan)
    else:
        columns |= dict(zip(CONVERGENCE, convergence, strict=True))
    return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))


def shared_first(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary for reading: with the parameters that have one value first, and with rounded diagnostics."""
    table = summary.dropna(axis=1, how="all").round({"ess_bulk": 0, "ess_tail": 0, "r_hat": 3})
    return table.iloc[np.argsort(table.index.str.endswith("]"), kind="stable")].reset_index()
