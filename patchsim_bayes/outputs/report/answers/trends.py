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
    system, reports = fitted.system.observing(each.stream for each in extended), [*map(_reports, extended)]
    summed = [is_summed(fitted.system, each.fitted) for each in extended]

    def of_chunk(chunk: Chunk) -> list[tuple[Floats, Floats]]:
        found, valid = [], chunk.valid
        for each, outputs, own, adds in zip(extended, chunk.outputs, reports, summed, strict=True):
            args = np.moveaxis(outputs[:, own][valid], 2, 0)  # (output, draw, report, unit)
            means = args[0, :, :2] / _completeness(system, each.stream, chunk.vectors[valid], own[:2])
            means, totals = _as_shares(each.stream, means), np.zeros((0, 2))
            if adds:
                means = np.concatenate([means, means.sum(axis=-1, keepdims=True)], axis=-1)
                ahead = args[:, :, 2:].repeat(_REPEATS if means.shape[-1] < 100 else 1, axis=1)
                totals = each.stream.likelihood.drawn(chunk.generator, *ahead).sum(axis=-1)
            found.append((means, totals))
        return found

    chunks = list(by_chunks(of_chunk, fitted, [system], _DRAWS, np.random.default_rng([fitted.seed, 5])))
    found = {}
    for index, (each, own, adds) in enumerate(zip(extended, reports, summed, strict=True)):
        means, totals = (np.concatenate(part) for part in zip(*(chunk[index] for chunk in chunks), strict=True))
        if len(means):
            found[each.stream.name] = _trend(each.stream, own, means, totals if adds else None)
    return found


def _reports(extended: ExtendedStream) -> Integers:
    """Those of `Trend.times`, among the reports that cover one usual period. One that is lacking is the latest."""
    stream, times = extended.stream, extended.stream.times
    usual = np.flatnonzero(np.isclose([stream.begins, stream.ends], stream.frequency.spans(times), 0, 1e-6).all(axis=0))
    past = usual[times[usual] <= extended.fitted.times[-1] + 1e-9]
    earlier, ahead = past[times[past] <= times[past[-1]] - _SPAN + 1e-9], usual[len(past) :]
    return np.array(
        [earlier[-1] if len(earlier) else past[0], past[-1], *(ahead[[0, -1]] if len(ahead) else past[[-1, -1]])]
    )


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
    splits = means.reshape(
        *means.shape[:2], means.shape[2] // stream.likelihood.categories, stream.likelihood.categories
    )
    with np.errstate(all="ignore"):
        return (splits / splits.sum(axis=-1, keepdims=True)).reshape(means.shape)


def measure_of(stream: Stream) -> str:
    """The word for what its `Trend` holds."""
    return "level" if stream.trials is None else "share"


def _trend(stream: Stream, reports: Integers, means: Floats, totals: Floats | None) -> Trend:
    def quantiles(draws: Floats) -> Floats:
        return np.where(np.isnan(draws).any(axis=0), np.nan, quantiles_of([draws], SUMMARY_LEVELS)).T

    days = (stream.ends - stream.begins)[reports[:2]]
    longer = days[1] / days[0] if stream.counts_flows and stream.likelihood.counts and stream.trials is None else 1
    before, latest = means[:, 0] * (longer if reports[0] != reports[1] else np.nan), means[:, 1]  # months differ
    with np.errstate(all="ignore"):
        ratios = np.where((before > 0) & (latest >= 0), latest / before, np.nan)
    parts = quantiles(latest), quantiles(latest - before), quantiles(ratios)
    return Trend(stream.times[reports], *parts, None if totals is None else quantiles(totals), totals is not None)
