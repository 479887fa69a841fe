"""What the streams read from paths that have already been run."""

import numpy as np

from patchsim_bayes.model.equations.measurement import SCALE, Measurement
from patchsim_bayes.model.equations.resolver import LENGTH
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import evaluate, tiled_values
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Floats, Integers, state


def without_values(system: System) -> System:
    """With the same reports, but nothing to score."""
    streams = system.model.streams
    return system.observing(stream.reporting_at(stream.times, stream.begins, stream.ends) for stream in streams)


def stops_read(system: System, also: Integers | None = None) -> Integers:
    read = [stops.ravel() for measurement in system.measurements for stops in _window(measurement)]
    return np.unique(np.concatenate(read if also is None else [*read, also]))


def _window(measurement: Measurement) -> tuple[Integers, Integers, Integers]:
    return measurement.first, measurement.last, measurement.at


def measure(system: System, measurement: Measurement, paths: Floats, stops: Integers, vectors: Floats) -> Floats:
    """A stream's outputs, (path, report, output, unit)."""
    stream = measurement.stream
    count = len(system.initial)
    inputs = system.layout.given(vectors)
    shares = tiled_values(measurement.shares, inputs)
    sums = np.zeros((len(paths), len(stream.times), *paths.shape[2:]))
    for lag in range(measurement.shares.rows):
        first, last, at = (np.searchsorted(stops, wanted[:, lag]) for wanted in _window(measurement))
        read = np.concatenate([paths[:, at, :count], paths[:, last, count:] - paths[:, first, count:]], axis=2)
        sums += shares[..., lag, None, None, :] * read
    given = system.layout.given(vectors[:, None]) | {TIME: stream.times[:, None], HELD_TIME: stream.held[:, None]}
    given |= {leaf: sums[:, :, row] for row, leaf in enumerate([*map(state, range(count)), *system.flows])}
    if measurement.scale:
        given[SCALE] = tiled_values(measurement.scale, inputs)
    given[LENGTH] = (stream.ends - stream.begins)[:, None]
    shape = sums[:, :, 0].shape
    outputs = np.stack([np.broadcast_to(output, shape) for output in evaluate(measurement.outputs, given)], axis=2)
    return outputs.reshape(*outputs.shape[:2], len(measurement.by_output), -1)[..., measurement.strata]
