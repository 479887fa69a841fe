"""The posterior predictive distribution of each stream, over the fitted range and beyond it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.forecasting.draws.horizon import ExtendedStream, extended_streams, system_ahead
from patchsim_bayes.forecasting.draws.trajectories import Chunk, ParameterDraws, by_chunks, unsolvable_priors
from patchsim_bayes.forecasting.reports.censored import within
from patchsim_bayes.forecasting.reports.series import Series
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import logger, progress_bar
from patchsim_bayes.model.equations.measurement import adds_up, scale_of
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.evaluation import tiled_values
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.scenarios import BASELINE, Scenarios
from patchsim_bayes.problems import Problem

_MOST_DRAWS, _ENOUGH_DRAWS, _FEWEST_DRAWS = 4000, 1000, 400
_MOST_FAILED = 0.005
_STORED_FLOATS, _FEWEST_STORED = 1e6, 20  # of the replicated data that a result keeps, and of their draws
_QUICK_FLOATS, _MOST_FLOATS = 2e6, 3e7  # of all draws together: the first to go beyond enough, the second to reach it


@dataclass(frozen=True)
class Prediction:
    system: System  # the fitted one
    scenarios: Scenarios
    series: list[Series]  # as the values are reported, by scenario and then stream; empty if no draw can be solved
    nowcasts: list[Series]  # the final values of the periods that are incomplete
    scenario_nowcasts: list[Series]  # the same under each scenario
    draws: int
    failed: int  # of those draws, how many had no valid solution under some scenario, and are left out of all
    culprit: str  # the scenario under which most failed
    extended: list[ExtendedStream]
    censored_args: list[Floats]  # for each stream (argument, draw, interval): the baseline's, at its `censored` cells

    @property
    def complaint(self) -> str:
        under = "" if self.culprit == BASELINE else f" under the scenario {quoted(self.culprit)}"
        forecasts = "every scenario, which may bias the baseline too" if self.scenarios.alternatives else "it"
        return (
            f"{self.failed} of {self.draws} draws cannot be solved to the end of the forecast{under}, and are left "
            f"out of {forecasts}. "
            "Shorten the horizon, or look for a rate that turns negative or a flow that empties its source."
        )

    @property
    def problems(self) -> list[Problem]:
        """A few failed draws are only worth a warning."""
        return [Problem("forecast", self.complaint)] if self.failed > _MOST_FAILED * self.draws else []

    def totals(self, name: str, series: Sequence[Series] | None = None) -> list[Series]:
        """Of the streams whose values add up, and of proportions, which are averaged. Other shares have none."""
        totals = []
        for by_unit in self.series if series is None else series:
            stream = by_unit.stream
            if stream.likelihood.proportion or adds_up(self.system.resolver, stream):
                totals.append(by_unit.totals(name))
        return [total for total in totals if total is not None]

    def completed(self, total: str) -> list[Series]:
        """The series and their totals, with each report that is still incomplete replaced by its nowcast."""
        nowcasts = {
            (nowcast.scenario, nowcast.stream.name): nowcast for nowcast in (*self.nowcasts, *self.scenario_nowcasts)
        }
        streams = {extended.stream.name: extended for extended in self.extended}
        completed = []
        for series in self.series:
            if nowcast := nowcasts.get((series.scenario, series.stream.name)):
                series = series.with_nowcast(streams[series.stream.name].incomplete, nowcast)
            completed.append(series)
        return [*completed, *self.totals(total, completed)]


class _Observed(NamedTuple):
    """What would be reported in one chunk of draws."""

    valid: np.ndarray  # (scenario, draw)
    reports: list[Floats]  # by scenario and then stream
    nowcasts: list[Floats]  # by scenario and then incomplete stream
    censored_args: list[Floats]  # by stream


def predict(
    fitted: ParameterDraws, horizon: float, scenarios: Scenarios | None = None, most_repeats: int = 4
) -> Prediction:
    model = fitted.system.model
    scenarios = scenarios or Scenarios(model)
    models = scenarios.models
    streams = extended_streams(model, horizon)
    resolved = map(build_system, models.values()) if scenarios.alternatives else [fitted.system]
    systems = [system_ahead(system, horizon) for system in resolved]
    if horizon:
        _warn_of_late_starts(model, scenarios, max(extended.stream.end for extended in streams))
    cells = sum(extended.shown.size for extended in streams)
    count, repeats = _draws_and_repeats(fitted, cells, most_repeats)
    check_memory(count * cells * len(models), "the forecast")

    parts: list[_Observed] = []
    observe = partial(_observe, systems[0], streams, repeats)
    with progress_bar("forecasting", count) as bar:
        for part in by_chunks(observe, fitted, systems, count, np.random.default_rng([fitted.seed, 1])):
            parts.append(part)
            bar.update(part.valid.shape[1])
    valid = np.hstack([part.valid for part in parts])
    solved = int(valid.all(axis=0).sum())
    series, nowcasts = _as_series(model, list(models), streams, parts) if solved else ([], [])
    args_by_stream = zip(*(part.censored_args for part in parts), strict=True)
    return Prediction(
        system=fitted.system,
        scenarios=scenarios,
        series=series,
        nowcasts=[nowcast for nowcast in nowcasts if nowcast.scenario == BASELINE],
        scenario_nowcasts=[nowcast for nowcast in nowcasts if nowcast.scenario != BASELINE],
        draws=count,
        failed=count - solved,
        culprit=list(models)[valid.sum(axis=1).argmin()],
        extended=streams,
        censored_args=[np.concatenate(args, axis=1) for args in args_by_stream],
    )


def _warn_of_late_starts(model: Model, scenarios: Scenarios, end: float) -> None:
    for scenario in scenarios.alternatives:
        if scenario.start >= end:
            when = model.when(scenario.start)
            logger.warning(f"{quoted(scenario.name)} starts at {when}, after the forecast has ended.")


def _draws_and_repeats(fitted: ParameterDraws, cells: int, most_repeats: int) -> tuple[int, int]:
    """Few latent paths are kept, so each is observed several times. So is each draw of a small forecast."""
    most = int(min(np.clip(_QUICK_FLOATS / cells, _ENOUGH_DRAWS, _MOST_DRAWS), _MOST_FLOATS / cells))
    if fitted.latent:
        count = len(fitted.latent.draws)
        return count, max(most // count, 1)
    count = min(len(fitted.vectors), max(most, _FEWEST_DRAWS))
    if count < _MOST_DRAWS:
        return count, 1
    return count, max(min(int(_QUICK_FLOATS / (cells * count)), most_repeats), 1)


def _observe(baseline: System, streams: Sequence[ExtendedStream], repeats: int, *chunks: Chunk) -> _Observed:
    """There is a chunk for each scenario, the baseline's first."""
    generator, vectors = chunks[0].generator, chunks[0].vectors
    valid = np.array([chunk.valid for chunk in chunks])
    draws = np.repeat(np.flatnonzero(valid.all(axis=0)), repeats)
    by_stream, censored_args, incomplete = [], [], []
    for index, extended in enumerate(streams):
        args = [[*np.moveaxis(chunk.outputs[index][draws], 2, 0)] for chunk in chunks]  # by scenario
        reported = _reported(extended, args, generator)
        by_stream.append(reported)
        censored_args.append(np.array([arg[:, *extended.censored] for arg in args[0]]))
        if extended.stream.completeness:
            so_far = _so_far(extended, reported[0], args[0], generator)
            shares = _shares_reported(baseline, extended, vectors[draws])
            final_args = [_once_complete(extended, of_scenario, shares) for of_scenario in args]
            final = _completed(extended, shares, final_args[0], so_far, generator)
            incomplete.append((extended.stream.likelihood, final, final_args))
    nowcasts = [final for _, final, _ in incomplete]
    for scenario in range(1, len(chunks)):
        for likelihood, final, final_args in incomplete:
            nowcasts.append(likelihood.under_change(generator.spawn(1)[0], final, final_args[0], final_args[scenario]))
    reports = [reported[scenario] for scenario in range(len(chunks)) for reported in by_stream]
    return _Observed(valid, reports, nowcasts, censored_args)


def _as_series(
    model: Model, scenarios: Sequence[str], streams: Sequence[ExtendedStream], parts: Sequence[_Observed]
) -> tuple[list[Series], list[Series]]:
    """Those of the reports, and those of the nowcasts."""
    series = [
        Series.of(model, scenario, extended, [part.reports[index] for part in parts])
        for index, (scenario, extended) in enumerate(product(scenarios, streams))
    ]
    incomplete = [extended for extended in streams if extended.stream.completeness]
    nowcasts = []
    for index, (scenario, extended) in enumerate(product(scenarios, incomplete)):
        latest = Series.of(model, scenario, extended, []).at(extended.incomplete)
        nowcasts.append(replace(latest, chunks=[part.nowcasts[index] for part in parts]))
    return series, nowcasts


def replicated_data(prediction: Prediction, horizon: float, chains: int, draws: int) -> list[Floats]:
    """For each stream, (chain, draw, row). Unless every draw is there, in its place, some make up one chain."""
    streams = extended_streams(prediction.system.model, horizon)
    count = sum(map(len, prediction.series[0].chunks))
    most = max(int(_STORED_FLOATS / sum(len(extended.report) for extended in streams)), _FEWEST_STORED)
    is_whole = most >= prediction.draws == chains * draws and not prediction.failed
    kept = np.arange(0, count, count // prediction.draws) if is_whole else evenly(count, most)
    replicated = []
    for extended, series in zip(streams, prediction.series, strict=False):
        starts = np.cumsum([0, *map(len, series.chunks)])
        parts = (
            chunk[kept[(kept >= low) & (kept < low + len(chunk))] - low]
            for chunk, low in zip(series.chunks, starts, strict=False)
        )
        rows = np.concatenate([part[:, extended.report, extended.fitted.unit] for part in parts])
        replicated.append(rows.reshape(chains if is_whole else 1, -1, rows.shape[-1]))
    return replicated


def predict_from_priors(system: System, count: int, seed: int) -> Prediction:
    """Over the range of the data."""
    check_memory(count * system.layout.size, "the draws from the priors")
    vectors = system.prior_draws(count, np.random.default_rng([seed, 3]))
    prediction = predict(ParameterDraws(system, vectors, None, "compiled", seed), 0, most_repeats=1)
    if not prediction.series:
        raise unsolvable_priors(count)
    return prediction


def _reported(extended: ExtendedStream, args: list[list[Floats]], generator: np.random.Generator) -> list[Floats]:
    """Draws for the baseline, and for each scenario the nearest that have its own distribution."""
    likelihood = extended.stream.likelihood
    old, *others = args
    values = likelihood.drawn(generator, *old, *extended.trials)
    seed = generator.integers(2**62)
    trials = [np.broadcast_to(by_cell, old[0].shape) for by_cell in extended.trials]
    changed = (
        likelihood.under_change(np.random.default_rng(seed), values, [*old, *trials], [*new, *trials]) for new in others
    )
    return [values, *changed]


def _so_far(extended: ExtendedStream, drawn: Floats, args: list[Floats], generator: np.random.Generator) -> Floats:
    """What has been reported of the incomplete periods: NaN if it is missing, and draws if it is an interval."""
    fitted, reports = extended.fitted, extended.incomplete
    lowest, highest = (extended.by_cell(ends)[reports] for ends in (fitted.values, fitted.highest))
    if not (lowest < highest).any():
        return lowest
    is_exact = lowest == highest
    their_args = [arg[:, reports] for arg in args]
    drawn = np.where(is_exact | np.isnan(lowest), lowest, drawn[:, reports])
    return within(fitted.likelihood, generator.spawn(1)[0], drawn, lowest, highest, their_args)


def _shares_reported(system: System, extended: ExtendedStream, vectors: Floats) -> Floats:
    """Of the incomplete periods, as (draw, report, unit)."""
    stream = extended.stream
    tiling = scale_of(replace(stream, weekday=()), system.resolver.static, system.size)
    assert tiling is not None
    shares = tiled_values(tiling, system.layout.given(vectors))
    return shares[..., extended.incomplete, :][..., stream.level.first % tiling.width]


def _once_complete(extended: ExtendedStream, args: list[Floats], shares: Floats) -> list[Floats]:
    """The likelihood's arguments for the final values of the incomplete periods."""
    mean, *rest = (arg[:, extended.incomplete] for arg in args)
    return [mean / shares, *rest]


def _completed(
    extended: ExtendedStream, shares: Floats, args: list[Floats], so_far: Floats, generator: np.random.Generator
) -> Floats:
    """Draws of the final values, given what has been reported of them."""
    likelihood = extended.stream.likelihood
    assert likelihood.completed is not None
    given = likelihood.completed(generator, np.nan_to_num(so_far), np.minimum(shares, 1), *args)
    if (shares > 1).any():  # a report that is expected to be revised downwards
        lowered = so_far / shares
        given = np.where(shares > 1, np.round(lowered) if likelihood.counts else lowered, given)
    return np.where(np.isnan(so_far), likelihood.sample(generator, *args), given)
