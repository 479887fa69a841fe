"""The posterior predictive distribution of each stream, over the fitted range and beyond it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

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
        return (
            f"{self.failed} of {self.draws} draws cannot be solved to the end of the forecast{under}, and are left "
            f"out of {'every scenario, which may bias the baseline too' if self.scenarios.each else 'it'}. "
            "Shorten the horizon, or look for a rate that turns negative or a flow that empties its source."
        )

    @property
    def problems(self) -> list[Problem]:
        """A few failed draws are only worth a warning."""
        return [Problem("forecast", self.complaint)] if self.failed > _MOST_FAILED * self.draws else []

    def totals(self, name: str, series: Sequence[Series] | None = None) -> list[Series]:
        """Of the streams whose values add up, and of proportions, which are averaged. Other shares have none."""
        resolver, series = self.system.resolver, self.series if series is None else series
        own = (each for each in series if each.stream.likelihood.proportion or adds_up(resolver, each.stream))
        return [found for each in own if (found := each.totals(name))]

    def completed(self, total: str) -> list[Series]:
        """The series and their totals, with each report that is still incomplete replaced by its nowcast."""
        nowcasts = {(each.scenario, each.stream.name): each for each in (*self.nowcasts, *self.scenario_nowcasts)}
        streams = {extended.stream.name: extended for extended in self.extended}
        found = []
        for series in self.series:
            if nowcast := nowcasts.get((series.scenario, series.stream.name)):
                series = series.with_nowcast(streams[series.stream.name].incomplete, nowcast)
            found.append(series)
        return [*found, *self.totals(total, found)]


def predict(
    fitted: ParameterDraws, horizon: float, scenarios: Scenarios | None = None, most_repeats: int = 4
) -> Prediction:
    model = fitted.system.model
    scenarios = scenarios or Scenarios(model)
    models, own, latent = scenarios.models, extended_streams(model, horizon), fitted.latent
    resolved = map(build_system, models.values()) if scenarios.each else [fitted.system]
    systems = [system_ahead(each, horizon) for each in resolved]
    end = max(each.stream.end for each in own)
    for late in (each for each in scenarios.each if each.start >= end and horizon):
        logger.warning(f"{quoted(late.name)} starts at {model.when(late.start)}, after the forecast has ended.")
    generator, cells = np.random.default_rng([fitted.seed, 1]), sum(each.shown.size for each in own)
    most = int(min(np.clip(_QUICK_FLOATS / cells, _ENOUGH_DRAWS, _MOST_DRAWS), _MOST_FLOATS / cells))
    count = len(latent.draws) if latent else min(len(fitted.vectors), max(most, _FEWEST_DRAWS))
    check_memory(count * cells * len(models), "the forecast")
    # Few latent paths are kept, so each is observed several times. So is each draw of a small forecast.
    spare = min(int(_QUICK_FLOATS / (cells * count)), most_repeats) if count == _MOST_DRAWS else 1
    repeats = max(most // count if latent else spare, 1)
    incomplete = [each for each in own if each.stream.completeness]

    def observed(*chunks: Chunk) -> tuple[np.ndarray, list[Floats], list[Floats], list[Floats]]:
        valid, first = np.array([each.valid for each in chunks]), chunks[0]
        draws, values, finals = np.repeat(np.flatnonzero(valid.all(axis=0)), repeats), [], []
        censored, by_scenario = [], []
        for index, extended in enumerate(own):
            args = [[*np.moveaxis(each.outputs[index][draws], 2, 0)] for each in chunks]
            values.append(_reported(extended, args, first.generator))
            censored.append(np.array([each[:, *extended.censored] for each in args[0]]))
            if extended in incomplete:
                so_far = _so_far(extended, values[-1][0], args[0], first.generator)
                shares = _shares_reported(systems[0], extended, first.vectors[draws])
                by_scenario.append([_once_complete(extended, own_args, shares) for own_args in args])
                finals.append(_completed(extended, shares, by_scenario[-1][0], so_far, first.generator))
        for scenario in range(1, len(chunks)):
            for extended, final, args in zip(incomplete, finals, by_scenario, strict=False):
                likelihood, spawned = extended.stream.likelihood, first.generator.spawn(1)[0]
                finals.append(likelihood.under_change(spawned, final, args[0], args[scenario]))
        return valid, [each[scenario] for scenario in range(len(chunks)) for each in values], finals, censored

    found = []
    with progress_bar("forecasting", count) as bar:
        for each in by_chunks(observed, fitted, systems, count, generator):
            found.append(each)
            bar.update(each[0].shape[1])
    valid = np.hstack([each[0] for each in found])
    runs = enumerate(product(models, own))
    series = [Series.of(model, *run, [each[1][index] for each in found]) for index, run in runs]
    latest = [Series.of(model, name, each, []).at(each.incomplete) for name, each in product(models, incomplete)]
    nowcasts = [replace(one, chunks=[each[2][index] for each in found]) for index, one in enumerate(latest)]
    solved, culprit = int(valid.all(axis=0).sum()), list(models)[valid.sum(axis=1).argmin()]
    series, nowcasts = (series, nowcasts) if solved else ([], [])
    censored = [np.concatenate(each, axis=1) for each in zip(*(each[3] for each in found), strict=True)]
    of_baseline, of_scenarios = nowcasts[: len(incomplete)], nowcasts[len(incomplete) :]
    return Prediction(
        fitted.system, scenarios, series, of_baseline, of_scenarios, count, count - solved, culprit, own, censored
    )


def replicated_data(prediction: Prediction, horizon: float, chains: int, draws: int) -> list[Floats]:
    """For each stream, (chain, draw, row). Unless every draw is there, in its place, some make up one chain."""
    streams = extended_streams(prediction.system.model, horizon)
    count = sum(map(len, prediction.series[0].chunks))
    most = max(int(_STORED_FLOATS / sum(len(each.report) for each in streams)), _FEWEST_STORED)
    is_whole = most >= prediction.draws == chains * draws and not prediction.failed
    kept = np.arange(0, count, count // prediction.draws) if is_whole else evenly(count, most)
    found = []
    for extended, series in zip(streams, prediction.series, strict=False):
        starts = np.cumsum([0, *map(len, series.chunks)])
        parts = (
            chunk[kept[(kept >= low) & (kept < low + len(chunk))] - low]
            for chunk, low in zip(series.chunks, starts, strict=False)
        )
        rows = np.concatenate([each[:, extended.report, extended.fitted.unit] for each in parts])
        found.append(rows.reshape(chains if is_whole else 1, -1, rows.shape[-1]))
    return found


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
    likelihood, (old, *others) = extended.stream.likelihood, args
    values, seed = likelihood.drawn(generator, *old, *extended.trials), generator.integers(2**62)
    trials = [np.broadcast_to(each, old[0].shape) for each in extended.trials]
    changed = (
        likelihood.under_change(np.random.default_rng(seed), values, [*old, *trials], [*new, *trials]) for new in others
    )
    return [values, *changed]


def _so_far(extended: ExtendedStream, drawn: Floats, args: list[Floats], generator: np.random.Generator) -> Floats:
    """What has been reported of the incomplete periods: NaN if it is missing, and draws if it is an interval."""
    fitted, reports = extended.fitted, extended.incomplete
    lowest, highest = (extended.by_cell(each)[reports] for each in (fitted.values, fitted.highest))
    if not (lowest < highest).any():
        return lowest
    is_exact, own = lowest == highest, [each[:, reports] for each in args]
    drawn = np.where(is_exact | np.isnan(lowest), lowest, drawn[:, reports])
    return within(fitted.likelihood, generator.spawn(1)[0], drawn, lowest, highest, own)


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
