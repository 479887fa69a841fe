"""Draws the synthetic counts of the example configs and templates anew, from each config's own `Parameters`."""

from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.draws.pointwise import simulated
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.simulation.given_values import with_medians

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
EXAMPLES = ["patchsim-groups", "commuting-seir", "regional-coupling", "gravity", "sise3-sp", "vaccination"]
PUBLISHED = ["travel-ban", "sise3-trade", "two-strains"]  # models from the literature
STOCHASTIC = ["binomial-seir", "sise3-gillespie"]
TEMPLATES = sorted((CONFIGS.parent / "patchsim_bayes" / "templates").glob("*/config.yaml"))


def redraw(config, generator):
    """Replaces the values of each stream's file."""
    _, model = simulated(build_system(with_medians(read_project(config).model, {})), generator, np.zeros(0))
    for stream in model.streams:
        table = pd.read_csv(config.parent / stream.source)
        table.loc[stream.lines - 2, "value" if "value" in table else table.columns[-1]] = stream.values.astype(int)
        table.to_csv(config.parent / stream.source, index=False)


if __name__ == "__main__":
    before, after = ([CONFIGS / f"{each}.yaml" for each in names] for names in (EXAMPLES + STOCHASTIC, PUBLISHED))
    for seed, config in enumerate([*before, *TEMPLATES, *after]):
        redraw(config, np.random.default_rng(seed))
