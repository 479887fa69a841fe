"""What the streams read from paths that have already been run."""

import numpy as np

from patchsim_bayes.model.equations.measurement import SCALE, Measurement
from patchsim_bayes.model.equations.resolver import LENGTH
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import evaluate, tiled_values
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Floats, Integers, state


def without_values(system: System) -> System:
    """With the same reports, but nothing to score."""
    return system.observing(each.reporting_at(each.times, each.begins, each.ends) for each in system.model.streams)


def stops_read(system: System, also: Integers | None = None) -> Integers:
    read = [stops.ravel() for each in system.measurements for stops in (each.first, each.last, each.at)]
    return np.unique(np.concatenate(read if also is None else [*read, also]))


def measure(system: System, measurement: Measurement, paths: Floats, stops: Integers, vectors: Floats) -> Floats:
    """A stream's outputs, (path, report, output, unit)."""
    count, stream, inputs = len(system.initial), measurement.stream, system.layout.given(vectors)
    shares, sums = tiled_values(measurement.shares, inputs), np.zeros((len(paths), len(stream.times), *paths.shape[2:]))
    for lag in range(measurement.shares.rows):
        first, last, at = (
            np.searchsorted(stops, each[:, lag]) for each in (measurement.first, measurement.last, measurement.at)
        )
        read = np.concatenate([paths[:, at, :count], paths[:, last, count:] - paths[:, first, count:]], axis=2)
        sums += shares[..., lag, None, None, :] * read
    given = system.layout.given(vectors[:, None]) | {TIME: stream.times[:, None], HELD_TIME: stream.held[:, None]}
    given |= {leaf: sums[:, :, row] for row, leaf in enumerate([*map(state, range(count)), *system.flows])}
    given |= {SCALE: tiled_values(measurement.scale, inputs)} if measurement.scale else {}
    given[LENGTH] = (stream.ends - stream.begins)[:, None]
    outputs = np.stack([np.broadcast_to(e, sums[:, :, 0].shape) for e in evaluate(measurement.outputs, given)], axis=2)
    return outputs.reshape(*outputs.shape[:2], len(measurement.by_output), -1)[..., measurement.strata]
