"""Paths of the values that will stand once reporting is complete: the past as far as it is known, and the future."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.forecasting.reports.censored import within
from patchsim_bayes.forecasting.reports.predictive import Prediction
from patchsim_bayes.forecasting.reports.series import Series
from patchsim_bayes.inputs.observations.reports import Reports


def final_values(prediction: Prediction, index: int, seed: int) -> Series:
    """Of one stream under the baseline, for each of its usual periods. A path is the same draw throughout.

    A complete report is its own final value, and an incomplete one has its nowcast. A missing one is drawn, and so is
    one that is known as an interval, within that. Of replicates, the highest stands, as it does for a record.
    """
    series, extended = prediction.series[index], prediction.extended[index]
    values, fitted, stream = series.values, extended.fitted, series.stream
    censored = extended.censored
    ends = fitted.values[~fitted.exact], fitted.highest[~fitted.exact]
    args = [*prediction.censored_args[index], *(trials[censored] for trials in extended.trials)]
    generator = np.random.default_rng([seed, 4, index])
    in_intervals = within(stream.likelihood, generator, values[:, *censored], *ends, args)
    cells = extended.report, fitted.unit
    values[:, *cells] = extended.highest_by_cell(np.where(fitted.exact, fitted.values, -np.inf))[cells]
    np.maximum.at(np.moveaxis(values, 0, -1), censored, in_intervals.T)
    for nowcast in prediction.nowcasts:
        if nowcast.stream.name == stream.name:
            values[:, extended.incomplete] = nowcast.values
    is_usual = np.isclose([stream.begins, stream.ends], stream.frequency.spans(stream.times), 0, 1e-6).all(axis=0)
    return replace(series, chunks=[values], shown=np.ones_like(series.shown)).at(np.flatnonzero(is_usual))


def with_history(series: Series, history: Reports, offset: float, since: float) -> tuple[Series, np.ndarray]:
    """Extended back to the time `since` by reports that were not fitted, whose stamps are `offset` at t = 0.

    Also returns which cells, as (report, unit), are only lower bounds: an interval's lower end, or 0 if it is missing.
    """
    stream = series.stream
    units = series.shown.shape[1]
    count = max(int(np.ceil((stream.times[0] - since) / stream.frequency.period)) + 1, 0)
    times = stream.frequency.shifted(stream.times[0], np.arange(-count, 0))
    earlier, is_bound = np.zeros((count, units)), np.ones((count, units), dtype=bool)
    for rows, is_exact in ((replace(history, highest=history.values), False), (history, True)):
        rows = rows.single_periods
        rows = rows.rows(np.isin(rows.stamps - offset, times) & np.isfinite(rows.values))
        cells = np.searchsorted(times, rows.stamps - offset), rows.unit
        earlier[cells], is_bound[cells] = -np.inf, not is_exact
        np.maximum.at(earlier, cells, rows.values)
    edges = np.hstack([[times, *stream.frequency.spans(times)], [stream.times, stream.begins, stream.ends]])
    known = np.where(is_bound, np.nan, earlier)
    longer = replace(
        series,
        stream=stream.reporting_at(*edges),
        shown=np.vstack([np.ones_like(is_bound), series.shown]),
        observed=np.vstack([known, series.observed]),
        highest=np.vstack([known, series.highest]),
        chunks=[np.hstack([np.broadcast_to(earlier, (len(chunk), count, units)), chunk]) for chunk in series.chunks],
    )
    return longer, np.vstack([is_bound, np.zeros_like(series.shown)])
