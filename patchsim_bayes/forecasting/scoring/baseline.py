"""The flat baseline of forecast hubs: the last value, and a random walk whose steps are past changes, either way."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.forecasting.reports.series import Series
from patchsim_bayes.inputs.observations.reports import Reports

_PAIRS = 1000


def baseline_forecast(series: Series, history: Reports, offset: float, generator: np.random.Generator) -> Series:
    """For the reports of `series`, which all come after the history. That has stamps which are `offset` at t = 0."""
    stream, history = series.stream, history.single_periods
    period = stream.frequency.period
    shown = np.zeros_like(series.shown)
    paths = np.zeros((2 * _PAIRS + 1, *shown.shape))
    edges = np.searchsorted(history.unit, np.arange(shown.shape[1] + 1))
    for unit in np.flatnonzero(np.diff(edges)):
        rows = slice(edges[unit], edges[unit + 1])
        stamps, replicate_of = np.unique(history.stamps[rows], return_inverse=True)
        values = np.bincount(replicate_of, history.values[rows]) / np.bincount(replicate_of)
        changes = np.diff(values)[np.diff(stamps) < 1.2 * period]
        ahead = np.maximum(np.round((stream.times + offset - stamps[-1]) / period).astype(int), 1)
        size = (_PAIRS, ahead.max(initial=1))
        steps = generator.choice(changes if len(changes) else [0.0], size) * generator.choice([-1, 1], size)
        walks = steps.cumsum(axis=1)[:, ahead - 1]
        paths[:, :, unit] = values[-1] + np.vstack([walks, -walks, 0 * ahead])
        shown[:, unit] = series.shown[:, unit]
    lowest = -np.inf if stream.likelihood.signed else 0
    highest = 1 if stream.likelihood.proportion else np.inf
    return replace(series, shown=shown, chunks=[paths.clip(lowest, highest)])
