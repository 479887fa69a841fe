"""Draws the synthetic counts of the example configs anew, from each config's own `Parameters`."""

from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.engines.choice import make_engine
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.forecasting.given_values import with_medians
from patchsim_bayes.forecasting.latent import Latent, rows_of
from patchsim_bayes.forecasting.outlook import system_ahead
from patchsim_bayes.forecasting.paths import Fitted, chunks_of
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.likelihoods import LIKELIHOODS
from patchsim_bayes.model.system import build_system

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
EXAMPLES = ["patchsim-groups", "commuting-seir", "regional-coupling", "gravity", "sise3-sp", "vaccination"]
STOCHASTIC = ["binomial-seir", "sise3-gillespie"]


def redraw(config, generator):
    """Replaces the `value` column of each stream's file."""
    system = build_system(with_medians(read_project(config).model, {}))
    if system.random:  # one run from the start, which is a forecast with no past
        start = Latent(
            np.zeros(1, dtype=int), np.zeros(1), rows_of(system), np.zeros((1, 1, len(system.advance), system.size))
        )
        start.values[0, 0, : len(system.initial)] = system.initial_counts(np.zeros(0))
        ahead = system_ahead(system.model, 0)
        every = next(
            chunks_of(Fitted(system.model, np.zeros((1, 0)), start, "compiled", 0), ahead, 1, generator)
        ).outputs
    else:
        every = make_engine("compiled", system).solve(np.zeros((1, 0)), ACCURATE, keep=True).outputs
    for stream, outputs in zip(system.model.streams, every, strict=True):
        arguments = [*outputs[0, stream.report, :, stream.unit].T, *([] if stream.trials is None else [stream.trials])]
        table = pd.read_csv(config.parent / stream.source)
        table.loc[stream.lines - 2, "value"] = LIKELIHOODS[stream.likelihood].sample(generator, *arguments).astype(int)
        table.to_csv(config.parent / stream.source, index=False)


if __name__ == "__main__":
    for seed, example in enumerate(EXAMPLES + STOCHASTIC):
        redraw(CONFIGS / f"{example}.yaml", np.random.default_rng(seed))
