"""The runs that ABC judges. They are made in batches, each of which its seed can make again."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.factory import make_swarms
from patchsim_bayes.inference.sampling.replay import Paths
from patchsim_bayes.model.equations.log_likelihood import row_arguments
from patchsim_bayes.model.equations.readout import measure, stops_read, without_values
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.streams import Stream

_BATCH_FLOATS = 2e6


class Simulator:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates = coordinates
        self._streams = coordinates.system.model.streams
        self._system = system = without_values(coordinates.system)
        self._swarms = make_swarms(system, coordinates)
        self._read = stops_read(system)
        self.work = len(system.stops) * len(system.advance) * system.size  # floats in one run
        self.batch = int(np.clip(_BATCH_FLOATS / self.work, 32, 4096))

    def paths(self, points: Floats, seed: int, stops: Integers) -> Floats:
        return self._swarms(len(points), np.zeros(points.shape[1], np.intp), stops).replicates(points, seed)

    def reports(self, points: Floats, seed: int) -> Floats:
        """(point, row), through the streams in turn."""
        paths = self.paths(points, seed, self._read)
        vectors = self._coordinates.to_values(points)
        generator = np.random.default_rng(seed)
        by_stream = []
        for stream, measurement in zip(self._streams, self._system.measurements, strict=True):
            outputs = measure(self._system, measurement, paths, self._read, vectors)
            by_stream.append(_reported(stream, outputs, generator))
        return np.hstack(by_stream)

    def log_prior(self, points: Floats) -> Floats:
        layout, parts = self._system.layout, self._coordinates.log_prior
        by_name = zip(parts, evaluate(parts.values(), layout.given(points, "coordinate")), strict=True)
        terms = []
        for name, by_stratum in by_name:
            shape = (len(points), self._system.size * layout.rows(name))
            terms.append(np.broadcast_to(by_stratum, shape).sum(axis=1))
        if correlation := self._coordinates.correlation:
            terms.append(correlation.log_density(points[:, layout.places(correlation.names)]))
        return np.sum(terms, axis=0)


def _reported(stream: Stream, outputs: Floats, generator: np.random.Generator) -> Floats:
    """NaN for a run that is not valid. A value inside a reported interval counts as that report."""
    likelihood = stream.likelihood
    mean, *arguments = row_arguments(stream, outputs)
    by_run, from_table = arguments[: len(stream.args)], arguments[len(stream.args) :]
    in_range = np.all([argument >= 0 if likelihood.sharp else argument > 0 for argument in by_run], axis=0)
    mean_in_range = (np.abs(mean) < 1e15) & (likelihood.signed | (mean > -1e-6))
    valid = (mean_in_range & in_range).all(axis=1)
    values = np.full(mean.shape, np.nan)
    values[valid] = likelihood.sample_rows(
        generator, stream, mean[valid], *(argument[valid] for argument in by_run), *from_table
    )
    return np.where((stream.values <= values) & (values <= stream.highest), stream.values, values)


@dataclass(frozen=True)
class BatchReplay:
    """Runs again the very batches that the draws came from."""

    origins: Integers  # (draw, 2): the seed of each run's batch, and its place there

    def paths(self, coordinates: Coordinates, points: Floats) -> Paths:
        simulator = Simulator(coordinates)
        return lambda draws, stops: _run_again(simulator, points[draws], self.origins[draws], stops)


def _run_again(simulator: Simulator, points: Floats, origins: Integers, stops: Integers) -> Floats:
    seeds, places = origins.T
    by_draw: dict[int, Floats] = {}
    for seed in np.unique(seeds).tolist():
        members = np.flatnonzero(seeds == seed)
        batch = np.tile(points[0], (simulator.batch, 1))  # the other places may hold any point
        batch[places[members]] = points[members]
        paths = simulator.paths(batch, seed, stops)[places[members]]
        by_draw.update(zip(members.tolist(), paths, strict=True))
    return np.array([by_draw[draw] for draw in range(len(points))])
