"""Draws held against the observed rows themselves: each row's log-likelihood, and data simulated in their place."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.forecasting.draws.trajectories import Chunk, ParameterDraws, by_chunks, unsolvable_priors
from patchsim_bayes.limits import check_memory
from patchsim_bayes.model.equations.log_likelihood import row_arguments, row_log_densities
from patchsim_bayes.model.equations.readout import without_values
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.model import Model

_TRIES = 200


def log_likelihoods(fitted: ParameterDraws) -> list[Floats]:
    """For each stream, (draw, row), and NaN for a draw that cannot be solved.

    A stochastic fit has a draw for each stored path, and the likelihood is given that path.
    """
    streams = fitted.system.model.streams
    count = len(fitted.latent.draws if fitted.latent else fitted.vectors)
    check_memory(count * sum(len(stream.values) for stream in streams), "the pointwise log-likelihood")

    def of_some(chunk: Chunk) -> list[Floats]:
        by_stream = map(row_log_densities, streams, chunk.outputs)
        return [np.where(chunk.solved[:, None], densities, np.nan) for densities in by_stream]

    exactly = replace(fitted, engine="compiled", tolerance=ACCURATE)
    by_chunk = by_chunks(of_some, exactly, [without_values(fitted.system)], count, np.random.default_rng(0))
    return [np.concatenate(parts) for parts in zip(*by_chunk, strict=True)]


def simulated(source: System, generator: np.random.Generator, vector: Floats | None = None) -> tuple[Floats, Model]:
    """The inputs, which are drawn from the priors unless given, and the model with values simulated from those.

    A draw with no valid solution is drawn again, just as a fit rejects it.
    """
    model, system = source.model, without_values(source)
    for _ in range(_TRIES):
        vectors = system.prior_draws(1, generator) if vector is None else vector[None]
        draw = ParameterDraws(source, vectors, None, "compiled", 0, ACCURATE)
        (chunk,) = by_chunks(lambda chunk: chunk, draw, [system], 1, generator)
        if chunk.valid[0]:
            break
    else:
        raise unsolvable_priors(_TRIES)
    streams = []
    for stream, outputs in zip(model.streams, chunk.outputs, strict=True):
        values = stream.likelihood.sample_rows(generator, stream, *row_arguments(stream, outputs))[0]
        streams.append(replace(stream, values=values, highest=values))
    return vectors[0], replace(model, streams=tuple(streams))
