"""What only whole paths can tell: peaks, exceedance probabilities, and what a scenario averts."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.epidemic.summaries import SUMMARY_LEVELS
from patchsim_bayes.forecasting.reports.averted import NoSum, summation_of
from patchsim_bayes.forecasting.reports.predictive import Prediction
from patchsim_bayes.forecasting.reports.series import Series, quantiles_of
from patchsim_bayes.inputs.options.hub import EVERY_STREAM
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, Floats, name
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.scenarios import BASELINE
from patchsim_bayes.outputs.tables.tidy import by_report, joined, key_columns, when

_LABELS = [f"q{100 * level:g}" for level in SUMMARY_LEVELS]


def _by_unit(series: Series) -> dict[str, object]:
    return key_columns(series, np.arange(len(series.people)))


def path_table(model: Model, all_series: Sequence[Series], count: int) -> pd.DataFrame:
    frames = []
    for ahead in map(Series.after, all_series):
        paths = ahead.spaced(count)
        frames.append(by_report(model, ahead, "path", np.arange(len(paths)) + 1, paths))
    return joined(frames)


def peak_table(model: Model, all_series: Sequence[Series]) -> pd.DataFrame:
    """Of each path's highest report after the data. Equal highest ones share the date's probability."""
    records = {_identity(series): series.record for series in all_series if series.scenario == BASELINE}
    return joined([_peak_rows(model, series, records[_identity(series)]) for series in all_series])


def _peak_rows(model: Model, series: Series, record: Floats) -> pd.DataFrame:
    ahead = series.after()
    values = ahead.values
    sizes = values.max(axis=1)
    is_top = values == sizes[:, None]
    probabilities = (is_top / is_top.sum(axis=1, keepdims=True)).mean(axis=0)  # (report, unit)
    report_quantiles = (probabilities.cumsum(axis=0) < SUMMARY_LEVELS[:, None, None] - 1e-9).sum(axis=1)
    columns = _by_unit(series)
    for label, size in zip(_LABELS, quantiles_of([sizes], SUMMARY_LEVELS), strict=True):
        columns[f"size_{label}"] = size
    for label, reports in zip(_LABELS, report_quantiles, strict=True):
        for key, stamps in when(model, series.stream.dated, ahead.stream.times[reports]).items():
            columns[f"{key}_{label}"] = stamps
    columns["chance_at_end"] = probabilities[-1]
    columns["chance_of_record"] = np.where(np.isnan(record), np.nan, sizes > record).mean(axis=0)
    return pd.DataFrame(columns)


def main_peaks(peaks: pd.DataFrame) -> pd.DataFrame:
    """In brief, for the largest series of each stream, which is its total."""
    keys = [key for key in ("stream", "patch", "group") if key in peaks]
    largest = peaks.loc[peaks.groupby("stream", sort=False)["size_q50"].idxmax(), keys]
    dates = [key for key in ("date_q50", "time_q50") if key in peaks]
    return peaks.merge(largest)[["scenario", *keys, "size_q2.5", "size_q50", "size_q97.5", *dates, "chance_at_end"]]


def exceedance_table(
    model: Model, all_series: Sequence[Series], thresholds: Mapping[str, tuple[Expr, ...]]
) -> pd.DataFrame:
    frames = []
    for series in map(Series.after, all_series):
        values = series.values
        shown = series.shown.T
        unit, _ = np.nonzero(shown)
        for threshold in thresholds.get(series.stream.name, thresholds.get(EVERY_STREAM, ())):
            levels = np.broadcast_to(value_of(threshold, {name("population"): series.people}), series.people.shape)
            if np.isnan(levels).any():
                raise InputError("Forecast", "a threshold is not a number.", "Correct it.")
            above = values > levels
            on = above.mean(axis=0).T[shown]
            by = np.logical_or.accumulate(above, axis=1).mean(axis=0).T[shown]
            keys = by_report(model, series, "threshold", np.zeros(1), values[:1]).drop(columns="value")
            frames.append(keys.assign(threshold=levels[unit], chance_on=on, chance_by=by))
    return joined(frames)


def averted_table(prediction: Prediction, total: str) -> pd.DataFrame:
    """From a scenario's start on, the baseline's sum less its own, draw by draw, and that as a share of the first.

    A stream that has no sum has no rows, for a reason that `reasons_for_no_sum` gives.
    """
    all_series = prediction.completed(total)
    starts = {scenario.name: scenario.start for scenario in prediction.scenarios.alternatives}
    baselines = {_identity(series): series for series in all_series if series.scenario == BASELINE}
    frames = []
    for changed in (series for series in all_series if series.scenario != BASELINE):
        try:
            summation = summation_of(prediction.system.resolver, changed.stream)
        except NoSum:
            continue
        start = starts[changed.scenario]
        before, after = summation.of(baselines[_identity(changed)], start), summation.of(changed, start)
        with np.errstate(all="ignore"):
            share = np.where(before == after, 0, 1 - after / before)
        for quantity, unit, values in (("averted", summation.unit, before - after), ("share_averted", "share", share)):
            frames.append(pd.DataFrame(_by_unit(changed) | {"quantity": quantity} | _spread(values) | {"unit": unit}))
    if not frames:
        return pd.DataFrame(columns=["scenario", "stream", "patch", "quantity", "mean", *_LABELS, "unit"])
    return joined(frames)


def _identity(series: Series) -> tuple[str, ...]:
    return (series.stream.name, *(labels[0] for labels in series.labels.values()))


def _spread(values: Floats) -> dict[str, Floats]:
    mean = np.where(np.isfinite(values).all(axis=0), np.nan_to_num(values, neginf=0, posinf=0).mean(axis=0), np.nan)
    return {"mean": mean} | dict(zip(_LABELS, quantiles_of([values], SUMMARY_LEVELS), strict=True))
