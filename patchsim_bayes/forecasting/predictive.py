"""The posterior predictive distribution of each stream, over the fitted range and beyond it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.forecasting.outlook import Outlook, outlooks, system_ahead
from patchsim_bayes.forecasting.paths import Chunk, Fitted, by_chunks
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.evaluation import sheet_values
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.likelihoods import LIKELIHOODS
from patchsim_bayes.model.limits import check_memory
from patchsim_bayes.model.names import Resolver
from patchsim_bayes.model.readouts import scale_of
from patchsim_bayes.model.system import System
from patchsim_bayes.model.threads import side_by_side

LEVELS = np.round(np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]]), 3)
_MOST_DRAWS, _ENOUGH_DRAWS, _FEWEST_DRAWS = 4000, 1000, 400
_QUICK_FLOATS, _MOST_FLOATS = 2e6, 3e7  # of all draws together: the first to go beyond enough, the second to reach it
_SORTED_AT_ONCE = 128  # cells


@dataclass(frozen=True)
class Quantiles:
    outlook: Outlook
    reports: np.ndarray  # which of the outlook's
    values: Floats  # (level, report, unit)


@dataclass(frozen=True)
class Prediction:
    forecasts: list[Quantiles]  # as the values are reported; empty if no draw can be solved
    nowcasts: list[Quantiles]  # the final values of the periods that are incomplete
    draws: int
    failed: int  # of those draws, how many had no valid solution and are left out

    @property
    def complaint(self) -> str:
        return (
            f"{self.failed} of {self.draws} draws cannot be solved to the end of the forecast, and are left out of it. "
            "Shorten the horizon, or look for a rate that turns negative or a flow that empties its source."
        )


def predict(fitted: Fitted, horizon: float) -> Prediction:
    system, own, latent = system_ahead(fitted.model, horizon), outlooks(fitted.model, horizon), fitted.latent
    generator, cells = np.random.default_rng([fitted.seed, 1]), sum(each.shown.size for each in own)
    most = int(min(np.clip(_QUICK_FLOATS / cells, _ENOUGH_DRAWS, _MOST_DRAWS), _MOST_FLOATS / cells))
    count = len(latent.draws) if latent else min(len(fitted.vectors), max(most, _FEWEST_DRAWS))
    check_memory(count * cells, "the forecast")
    repeats = max(most // count, 1) if latent else 1  # few latent paths are kept, so each is observed several times
    reported: dict[Outlook, list[Floats]] = {each: [] for each in own}
    final: dict[Outlook, list[Floats]] = {each: [] for each in own if each.stream.completeness}

    def observed(chunk: Chunk) -> tuple[np.ndarray, list[Floats], list[Floats]]:
        valid, values, finals = chunk.valid, [], []
        for outputs in chunk.outputs:
            valid &= np.isfinite(outputs).all(axis=(1, 2, 3)) & (outputs[:, :, 1:] > 0).all(axis=(1, 2, 3))
        draws = np.repeat(np.flatnonzero(valid), repeats)
        for outlook, outputs in zip(own, chunk.outputs, strict=True):
            args = [outputs[draws, :, index] for index in range(outputs.shape[2])]
            values.append(LIKELIHOODS[outlook.stream.likelihood].sample(chunk.generator, *args, *outlook.trials))
            if outlook in final:
                finals.append(_completed(system, outlook, chunk.vectors[draws], args, chunk.generator))
        return valid, values, finals

    solved = 0
    with progress_bar("forecasting", count) as bar:
        for valid, values, finals in by_chunks(observed, fitted, system, count, generator):
            for kept, each in zip([*reported.values(), *final.values()], [*values, *finals], strict=True):
                kept.append(each)
            solved += int(valid.sum())
            bar.update(len(valid))
    forecasts = [
        Quantiles(key, np.arange(len(key.shown)), quantiles_of(each, LEVELS))
        for key, each in reported.items()
        if solved
    ]
    nowcasts = [Quantiles(key, _incomplete(key), quantiles_of(each, LEVELS)) for key, each in final.items() if solved]
    return Prediction(forecasts, nowcasts, count, count - solved)


def _incomplete(outlook: Outlook) -> np.ndarray:
    stream = outlook.stream
    return np.flatnonzero((stream.ends > stream.incomplete[-1] + 1e-9) & (stream.begins < stream.incomplete[0] - 1e-9))


def _completed(
    system: System, outlook: Outlook, vectors: Floats, args: list[Floats], generator: np.random.Generator
) -> Floats:
    """Draws of the final values, given what has been reported of them where that is known exactly."""
    reports, stream, fitted = _incomplete(outlook), outlook.stream, outlook.fitted
    sheet = scale_of(replace(stream, weekday=()), Resolver(system.model, system.layout).static, system.size)
    likelihood = LIKELIHOODS[stream.likelihood]
    assert sheet is not None and likelihood.completed is not None
    shares = sheet_values(sheet, system.layout.given(vectors))[..., reports, :][..., stream.level.first % sheet.width]
    mean, *rest = (each[:, reports] for each in args)
    so_far = outlook.by_cell(np.where(fitted.exact, fitted.values, np.nan))[reports]
    given = likelihood.completed(generator, np.nan_to_num(so_far), shares, mean / shares, *rest)
    return np.where(np.isnan(so_far), likelihood.sample(generator, mean / shares, *rest), given)


def quantiles_of(chunks: list[Floats], levels: Floats) -> Floats:
    """Over the first axis of all chunks. Without interpolation, so that the quantiles of counts are counts."""
    ranks = np.ceil(levels * sum(map(len, chunks)) - 1e-9).astype(int) - 1
    shape = chunks[0].shape[1:]
    flat, cells = [each.reshape(len(each), math.prod(shape)) for each in chunks], math.prod(shape)

    def of_some(first: int) -> Floats:
        by_cell = np.concatenate([each[:, first : first + _SORTED_AT_ONCE] for each in flat]).T.copy()
        by_cell.sort()
        return by_cell[:, ranks].T

    found = side_by_side(of_some, range(0, max(cells, 1), _SORTED_AT_ONCE))
    return np.concatenate(list(found), axis=1).reshape(len(levels), *shape)
