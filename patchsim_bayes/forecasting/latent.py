"""A stochastic fit's latent paths, and their continuation beyond the last observation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.evaluation import evaluate
from patchsim_bayes.model.expression import HELD_TIME, TIME, Floats, Integers, state
from patchsim_bayes.model.system import Readout, System
from patchsim_bayes.model.timeline import index_of

_MOST_PATHS, _FEWEST_PATHS, _PATH_FLOATS = 1000, 400, 3e6


@dataclass(frozen=True, eq=False)
class Latent:
    """Posterior draws of the hidden epidemic, at the times that some report reads."""

    draws: Integers  # which of the parameter draws, counted through the chains in turn
    times: Floats
    values: Floats  # (path, time, row, stratum): the variables, then the running totals of the flows that are read


def _marks_read(system: System) -> Integers:
    return np.unique([mark for each in system.readouts for marks in (each.first, each.last, each.at) for mark in marks])


def latent_of(paths: Callable[[Integers, Integers], Floats], count: int, fitted: System, ahead: System) -> Latent:
    """`ahead` reports at the times of a forecast that is long enough to hold every period begun in `fitted`."""
    last = len(fitted.marks) - 1
    marks = np.union1d(_marks_read(ahead)[_marks_read(ahead) < last], [last])
    floats = len(marks) * (len(fitted.initial) + len(fitted.flows)) * fitted.size
    kept = min(count, _MOST_PATHS, max(int(_PATH_FLOATS / floats), _FEWEST_PATHS))
    draws = np.linspace(0, count - 1, kept).round().astype(np.intp)
    return Latent(draws, fitted.marks[marks], paths(draws, marks))


def continued(
    system: System, latent: Latent, vectors: Floats, generator: np.random.Generator
) -> Iterator[tuple[np.ndarray, list[Floats]]]:
    """In chunks of paths: which are valid, and each stream's outputs, (path, report, output, unit)."""
    from patchsim_bayes.engines.compiled.blocks import Blocks
    from patchsim_bayes.engines.compiled.stochastic import ParticleFilter

    known, count = index_of(system.marks, latent.times), len(system.initial)
    later = _marks_read(system)[_marks_read(system) > known[-1]]
    simulator = ParticleFilter(Blocks(system, None), 1, kept_marks=later)
    for chunk in np.array_split(np.arange(len(latent.draws)), max(len(latent.draws) // 100, 1)):
        past, own = latent.values[chunk], vectors[latent.draws[chunk]]
        seeds = generator.integers(2**62, size=len(chunk)).tolist()
        starts = [(int(known[-1]), path[-1, :count]) for path in past]
        future = np.concatenate([simulator.replicates(*each) for each in zip(own, seeds, starts, strict=True)])
        future[:, :, count:] += past[:, -1:, count:]
        whole, marks = np.concatenate([past, future], axis=1), np.append(known, later)
        people = whole[:, :, : len(system.model.compartments)]
        valid = np.isfinite(whole).all(axis=(1, 2, 3)) & (people >= -1e-6).all(axis=(1, 2, 3))
        yield valid, [_read_out(system, each, whole, marks, own) for each in system.readouts]


def _read_out(system: System, readout: Readout, paths: Floats, marks: Integers, vectors: Floats) -> Floats:
    first, last, at = (paths[:, np.searchsorted(marks, each)] for each in (readout.first, readout.last, readout.at))
    count = len(system.initial)
    given = system.layout.given(vectors[:, None]) | {
        TIME: readout.stream.times[:, None],
        HELD_TIME: readout.held[:, None],
    }
    given |= {state(row): at[:, :, row] for row in range(count)}
    given |= {leaf: last[:, :, row] - first[:, :, row] for row, leaf in enumerate(system.flows, start=count)}
    outputs = [np.broadcast_to(each, at[:, :, 0].shape) for each in evaluate(readout.outputs, given)]
    return np.stack(outputs, axis=2)[..., readout.strata]
