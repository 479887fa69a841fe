"""Posterior draws of the hidden epidemic and of the streams' means, a chunk of draws at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.choice import make_engine
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.forecasting.latent import Latent, continued, read_out
from patchsim_bayes.model.description import Model
from patchsim_bayes.model.expression import Floats, Integers
from patchsim_bayes.model.system import System, layout_of
from patchsim_bayes.model.threads import Outcome, side_by_side

_TOLERANCE = Tolerance(1e-4, 1e-9)
_CHUNK_FLOATS = 1e6


@dataclass(frozen=True)
class Fitted:
    """All that a forecast needs of a fit."""

    model: Model
    vectors: Floats  # (draw, input)
    latent: Latent | None
    engine: str
    seed: int


@dataclass(frozen=True)
class Chunk:
    valid: np.ndarray  # (draw,)
    vectors: Floats  # with the walks' later steps
    outputs: Sequence[Floats]  # for each stream (draw, report, output, unit)
    paths: Floats | None  # (draw, mark, row, stratum): the variables, then the running totals of the flows
    generator: np.random.Generator  # its own, so that no result depends on the threads


def by_chunks(
    work: Callable[[Chunk], Outcome],
    fitted: Fitted,
    system: System,
    count: int,
    generator: np.random.Generator,
    marks: Integers | None = None,
) -> Iterator[Outcome]:
    """Maps over `count` draws, or over every latent path. Paths are given only at `marks`."""
    latent, shorter = fitted.latent, layout_of(fitted.model)
    draws = latent.draws if latent else np.linspace(0, len(fitted.vectors) - 1, count).round().astype(int)
    size = int(np.clip(_CHUNK_FLOATS / (len(system.marks) * len(system.advance) * system.size), 8, 1000))
    shares = np.array_split(np.arange(len(draws)), -(-len(draws) // size))
    run = continued(system, latent, marks) if latent else None
    engine = None if latent else make_engine(fitted.engine, system)

    def chunk_of(share: Integers, own: np.random.Generator) -> Chunk:
        vectors = system.continuing(fitted.vectors[draws[share]], shorter, own)
        if engine:
            solutions = engine.solve(vectors, _TOLERANCE, keep=True)
            at_marks = None if marks is None else solutions.paths(marks)
            return Chunk(solutions.status == Status.SOLVED, vectors, solutions.outputs, at_marks, own)
        assert run is not None
        paths, kept = run(share, vectors, own)
        people = paths[:, :, : len(system.model.compartments)]
        valid = np.asarray(np.isfinite(paths).all(axis=(1, 2, 3)) & (people >= -1e-6).all(axis=(1, 2, 3)))
        outputs = [read_out(system, each, paths, kept, vectors) for each in system.readouts]
        return Chunk(valid, vectors, outputs, None if marks is None else paths[:, np.searchsorted(kept, marks)], own)

    jobs = zip(shares, generator.spawn(len(shares)), strict=True)
    return side_by_side(lambda job: work(chunk_of(*job)), jobs, 0 if engine and engine.threads else 1)
