"""What the stored quantiles cannot tell, since it needs whole draws: each stream's trend, and its forecast total."""

from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.forecasting.draws.horizon import ExtendedStream, extended_streams
from patchsim_bayes.forecasting.draws.trajectories import Chunk, ParameterDraws, by_chunks
from patchsim_bayes.forecasting.epidemic.summaries import SUMMARY_LEVELS
from patchsim_bayes.forecasting.reports.series import quantiles_of
from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.equations.measurement import adds_up, scale_of
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import tiled_values
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.streams import Stream

_DRAWS, _REPEATS = 400, 5  # each draw is observed several times, which costs no solve
_SPAN = 7  # days at least, so that the day of the week cancels


@dataclass(frozen=True)
class Trend:
    """Of a stream's expected value once reporting is complete. Each array's last axis is the five quantiles."""

    times: Floats  # of the earlier report, the latest one, and the first and last ones of the forecast
    level: Floats  # (unit, quantile) at the latest report; after the units comes their total, if it is `summed`
    difference: Floats  # (unit, quantile) from the earlier report, and NaN if there is none
    ratio: Floats  # likewise, and NaN unless both are positive
    totals: Floats | None  # (report, quantile): the forecast's first and last reports, with their noise
    summed: bool


def is_summed(system: System, stream: Stream) -> bool:
    """Whether it has several series whose sum means something. With trials, the mean is a share or a weight."""
    return len(stream.level.first) > 1 and stream.trials is None and adds_up(system.resolver, stream)


def trends_of(fitted: ParameterDraws, horizon: float) -> dict[str, Trend]:
    """By stream. It is empty if no draw can be solved."""
    extended = extended_streams(fitted.system.model, horizon)
    streams = [extension.stream for extension in extended]
    system = fitted.system.observing(streams)
    reports = [_reports(extension) for extension in extended]
    summed = [is_summed(fitted.system, extension.fitted) for extension in extended]

    def of_chunk(chunk: Chunk) -> list[tuple[Floats, Floats]]:
        return [
            _means_and_totals(system, stream, chunk, chunk.outputs[index], reports[index], summed[index])
            for index, stream in enumerate(streams)
        ]

    chunks = list(by_chunks(of_chunk, fitted, [system], _DRAWS, np.random.default_rng([fitted.seed, 5])))
    trends = {}
    for index, stream in enumerate(streams):
        means = np.concatenate([chunk[index][0] for chunk in chunks])
        totals = np.concatenate([chunk[index][1] for chunk in chunks])
        if len(means):
            trends[stream.name] = _trend(stream, reports[index], means, totals if summed[index] else None)
    return trends


def _means_and_totals(
    system: System, stream: Stream, chunk: Chunk, outputs: Floats, reports: Integers, summed: bool
) -> tuple[Floats, Floats]:
    """(draw, report, unit) for the two past reports, and (draw, report) for the two that are forecast."""
    valid = chunk.valid
    args = np.moveaxis(outputs[:, reports][valid], 2, 0)  # (output, draw, report, unit)
    means = args[0, :, :2] / _completeness(system, stream, chunk.vectors[valid], reports[:2])
    means = _as_shares(stream, means)
    if not summed:
        return means, np.zeros((0, 2))
    means = np.concatenate([means, means.sum(axis=-1, keepdims=True)], axis=-1)
    ahead = args[:, :, 2:].repeat(_REPEATS if means.shape[-1] < 100 else 1, axis=1)
    return means, stream.likelihood.drawn(chunk.generator, *ahead).sum(axis=-1)


def _reports(extended: ExtendedStream) -> Integers:
    """Those of `Trend.times`, among the reports that cover one usual period. One that is lacking is the latest."""
    stream, times = extended.stream, extended.stream.times
    usual = np.flatnonzero(np.isclose([stream.begins, stream.ends], stream.frequency.spans(times), 0, 1e-6).all(axis=0))
    past = usual[times[usual] <= extended.fitted.times[-1] + 1e-9]
    latest = past[-1]
    long_ago = past[times[past] <= times[latest] - _SPAN + 1e-9]
    earlier = long_ago[-1] if len(long_ago) else past[0]
    ahead = usual[len(past) :]
    if not len(ahead):
        return np.array([earlier, latest, latest, latest])
    return np.array([earlier, latest, ahead[0], ahead[-1]])


def _completeness(system: System, stream: Stream, vectors: Floats, reports: Integers) -> Floats | float:
    """The share that is reported so far. Left in, it would show every last week as a fall."""
    tiling = scale_of(replace(stream, weekday=()), system.resolver.static, system.size)
    if tiling is None:
        return 1.0
    return tiled_values(tiling, system.layout.given(vectors))[..., reports, :][..., stream.level.first % tiling.width]


def _as_shares(stream: Stream, means: Floats) -> Floats:
    """A split's means are only weights, which may all fall together."""
    if not isinstance(stream.likelihood, Multinomial):
        return means
    categories = stream.likelihood.categories
    splits = means.reshape(*means.shape[:2], means.shape[2] // categories, categories)
    with np.errstate(all="ignore"):
        return (splits / splits.sum(axis=-1, keepdims=True)).reshape(means.shape)


def measure_of(stream: Stream) -> str:
    """The word for what its `Trend` holds."""
    return "level" if stream.trials is None else "share"


def _trend(stream: Stream, reports: Integers, means: Floats, totals: Floats | None) -> Trend:
    def quantiles(draws: Floats) -> Floats:
        return np.where(np.isnan(draws).any(axis=0), np.nan, quantiles_of([draws], SUMMARY_LEVELS)).T

    before, latest = means[:, 0], means[:, 1]
    if reports[0] == reports[1]:
        before = np.full_like(before, np.nan)
    elif stream.counts_flows and stream.likelihood.counts and stream.trials is None:
        days = (stream.ends - stream.begins)[reports[:2]]
        before = before * (days[1] / days[0])  # since months differ in length
    with np.errstate(all="ignore"):
        ratios = np.where((before > 0) & (latest >= 0), latest / before, np.nan)
    return Trend(
        times=stream.times[reports],
        level=quantiles(latest),
        difference=quantiles(latest - before),
        ratio=quantiles(ratios),
        totals=None if totals is None else quantiles(totals),
        summed=totals is not None,
    )
