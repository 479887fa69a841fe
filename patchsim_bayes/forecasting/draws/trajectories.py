"""Posterior draws of the hidden epidemic and of the streams' means, a chunk of draws at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.draws.latent import Latent, continued, from_the_start
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.model.equations.readout import measure
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.parallel import Outcome, parallel_map

_FOR_BANDS = Tolerance(1e-4, 1e-9)
_CHUNK_FLOATS = 1e6
_Solved = tuple[np.ndarray, Sequence[Floats], Floats | None]  # the first three fields of a `Chunk`
_Run = Callable[[Integers, Floats, Integers], _Solved]


@dataclass(frozen=True)
class ParameterDraws:
    """Values of a system's inputs, from its posterior or its priors, and how to run it at them."""

    system: System
    vectors: Floats  # (draw, input)
    latent: Latent | None  # without which a stochastic model runs from its start
    engine: str
    seed: int
    tolerance: Tolerance = _FOR_BANDS


@dataclass(frozen=True)
class Chunk:
    solved: np.ndarray  # (draw,)
    outputs: Sequence[Floats]  # for each stream (draw, report, output, unit)
    paths: Floats | None  # (draw, stop, row, stratum): the variables, then the running totals of the flows
    vectors: Floats  # with the walks' later steps
    generator: np.random.Generator  # one for each chunk, so that no result depends on the threads
    streams: Sequence[Stream]

    @property
    def valid(self) -> np.ndarray:
        """The draws that are solved, and whose likelihoods can be drawn from."""
        valid = self.solved
        for stream, outputs in zip(self.streams, self.outputs, strict=True):
            allowed = outputs[:, :, 1:] >= 0 if stream.likelihood.sharp else outputs[:, :, 1:] > 0
            valid = valid & np.isfinite(outputs).all(axis=(1, 2, 3)) & allowed.all(axis=(1, 2, 3))
        return valid


def unsolvable_priors(count: int) -> InputError:
    cause = f"none of {count} draws from the priors has a valid solution."
    return InputError("Priors", cause, "Try `simulate`, and check that the priors allow sensible rates.")


def by_chunks(
    work: Callable[..., Outcome],
    fitted: ParameterDraws,
    systems: Sequence[System],
    count: int,
    generator: np.random.Generator,
    stops: Integers | None = None,
    fewest: int = 8,
) -> Iterator[Outcome]:
    """Maps over `count` draws, or over every latent path. Paths are given only at `stops`.

    `work` gets a chunk for each system. They differ only in their data, and share their draws and random numbers.
    However large the model, a chunk has `fewest` draws.
    """
    first = systems[0]
    draws = fitted.latent.draws if fitted.latent else evenly(len(fitted.vectors), count)
    floats_per_draw = len(first.stops) * len(first.advance) * first.size
    size = int(np.clip(_CHUNK_FLOATS / floats_per_draw, fewest, 1000))
    shares = np.array_split(np.arange(len(draws)), math.ceil(len(draws) / size))
    runner = _of_latent if first.random else _solved
    runs = [runner(system, fitted, stops) for system in systems]

    def of_some(job: tuple[Integers, np.random.Generator]) -> Outcome:
        share, spawned = job
        vectors = first.continuing(fitted.vectors[draws[share]], fitted.system.layout, spawned)
        seeds = spawned.integers(2**62, size=len(share))
        return work(*(Chunk(*run(share, vectors, seeds), vectors, spawned, first.model.streams) for run in runs))

    jobs = zip(shares, generator.spawn(len(shares)), strict=True)
    on_one_thread = first.random or fitted.engine == "torch"
    return parallel_map(of_some, jobs, 1 if on_one_thread else 0)


def _solved(system: System, fitted: ParameterDraws, stops: Integers | None) -> _Run:
    engine = make_engine(fitted.engine, system)

    def run(_share: Integers, vectors: Floats, _seeds: Integers) -> _Solved:
        solutions = engine.solve(vectors, fitted.tolerance, keep=True)
        return solutions.status == Status.SOLVED, solutions.outputs, None if stops is None else solutions.paths(stops)

    return run


def _of_latent(system: System, fitted: ParameterDraws, stops: Integers | None) -> _Run:
    carried_on = continued(system, fitted.latent, stops) if fitted.latent else from_the_start(system, stops)

    def run(share: Integers, vectors: Floats, seeds: Integers) -> _Solved:
        paths, kept = carried_on(share, vectors, seeds.tolist())
        people = paths[:, :, : len(system.model.compartments)]
        valid = np.asarray(np.isfinite(paths).all(axis=(1, 2, 3)) & (people >= -1e-6).all(axis=(1, 2, 3)))
        outputs = [measure(system, measurement, paths, kept, vectors) for measurement in system.measurements]
        return valid, outputs, None if stops is None else paths[:, np.searchsorted(kept, stops)]

    return run
