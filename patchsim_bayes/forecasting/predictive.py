"""The posterior predictive distribution of each stream, over the fitted range and beyond it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from patchsim_bayes.engines.choice import make_engine
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.forecasting.latent import Latent, continued
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.description import Model
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.likelihoods import LIKELIHOODS
from patchsim_bayes.model.limits import check_memory
from patchsim_bayes.model.streams import Stream
from patchsim_bayes.model.system import System, build_system

LEVELS = np.round(np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]]), 3)
_TOLERANCE = Tolerance(1e-4, 1e-9)
_MOST_DRAWS, _FEWEST_DRAWS = 4000, 400
_PATH_FLOATS, _CHUNK_FLOATS = 5e7, 1e7  # kept for all draws, and solved at once


@dataclass(frozen=True)
class Prediction:
    streams: tuple[Stream, ...]  # with the times of the forecast
    quantiles: tuple[Floats, ...]  # for each stream (level, report, unit)
    draws: int
    failed: int  # of those draws, how many had no valid solution and are left out

    @property
    def complaint(self) -> str:
        return (
            f"{self.failed} of {self.draws} draws cannot be solved to the end of the forecast, and are left out of it. "
            "Shorten the horizon, or look for a rate that turns negative or a flow that empties its source."
        )


def system_ahead(model: Model, horizon: float) -> System:
    """The model reporting at every time of a forecast."""
    end = max(stream.times[-1] for stream in model.streams) + horizon
    return build_system(replace(model, streams=tuple(each.without_values(_times(each, end)) for each in model.streams)))


def predict(
    model: Model, vectors: Floats, latent: Latent | None, horizon: float, engine: str, generator: np.random.Generator
) -> Prediction:
    """`vectors` are draws of the fitted values. If none can be solved, there are no quantiles."""
    system = system_ahead(model, horizon)
    streams, cells = system.model.streams, sum(len(each.at) * len(each.strata) for each in system.readouts)
    count = (
        len(latent.draws) if latent else min(len(vectors), _MOST_DRAWS, max(int(_PATH_FLOATS / cells), _FEWEST_DRAWS))
    )
    check_memory(count * cells, "the forecast")
    chunks = continued(system, latent, vectors, generator) if latent else _solved(system, vectors, count, engine)
    # Few latent paths are kept, so each is observed several times over.
    repeats = max(min(_MOST_DRAWS, int(_PATH_FLOATS / cells)) // count, 1) if latent else 1
    paths: list[list[Floats]] = [[] for _ in streams]
    with progress_bar("forecasting", count) as bar:
        for valid, every in chunks:
            for outputs in every:
                valid &= np.isfinite(outputs).all(axis=(1, 2, 3)) & (outputs[:, :, 1:] > 0).all(axis=(1, 2, 3))
            for kept, fitted, stream, outputs in zip(paths, model.streams, streams, every, strict=True):
                args = list(np.moveaxis(np.repeat(outputs[valid], repeats, axis=0), 2, 0))
                trials = [] if fitted.trials is None else [_trials(fitted, stream.times, outputs.shape[-1])]
                kept.append(LIKELIHOODS[stream.likelihood].sample(generator, *args, *trials))
            bar.update(len(valid))
    solved = sum(map(len, paths[0])) // repeats
    return Prediction(
        streams, tuple(_quantiles(np.concatenate(each)) for each in paths if solved), count, count - solved
    )


def _solved(system: System, vectors: Floats, count: int, engine: str) -> Iterator[tuple[np.ndarray, Sequence[Floats]]]:
    vectors, solver = vectors[np.linspace(0, len(vectors) - 1, count).round().astype(int)], make_engine(engine, system)
    chunk = int(np.clip(_CHUNK_FLOATS / (len(system.marks) * len(system.initial) * system.size), 1, 1000))
    for first in range(0, count, chunk):
        solutions = solver.solve(vectors[first : first + chunk], _TOLERANCE, keep=True)
        yield solutions.status == Status.SOLVED, solutions.outputs


def _times(stream: Stream, end: float) -> Floats:
    """The stream's own times, with its gaps filled and its rhythm continued until `end` is covered."""
    times, period = stream.times, stream.period
    gaps = [np.arange(earlier, later - period + 1e-9, period) for earlier, later in pairwise(times)]
    ahead = times[-1] + period * np.arange(np.ceil((end - times[-1]) / period - 1e-9) + 1)
    return np.unique(np.round(np.concatenate([times, *gaps, ahead]), 9))


def _trials(fitted: Stream, times: Floats, units: int) -> Floats:
    """(report, unit): a row's own number of trials, and elsewhere the median of its unit or of the stream."""
    assert fitted.trials is not None
    trials = np.full((len(times), units), np.round(np.median(fitted.trials)))
    for unit in np.unique(fitted.unit):
        trials[:, unit] = np.round(np.median(fitted.trials[fitted.unit == unit]))
    trials[np.searchsorted(times, np.round(fitted.times, 9))[fitted.report], fitted.unit] = fitted.trials
    return trials


def _quantiles(paths: Floats) -> Floats:
    """Without interpolation, so that the quantiles of counts are counts."""
    by_cell = np.ascontiguousarray(np.moveaxis(paths, 0, -1))
    by_cell.sort()
    return np.moveaxis(by_cell[..., np.ceil(LEVELS * len(paths) - 1e-9).astype(int) - 1], -1, 0)
