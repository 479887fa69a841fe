"""The keys that say how a model is solved: `Solver`, `TimeStep` and `TMax`."""

import numpy as np

from patchsim_bayes.inputs.config.setting import Fields
from patchsim_bayes.inputs.keys.top_level import CONFIG_KEYS
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.solvers import ODE, SOLVERS, Solver


def read_time_step(config: Fields) -> float:
    return config["TimeStep"].number(1e-6, MAX_DAYS) if "TimeStep" in config else 1.0


def read_solver(config: Fields) -> Solver:
    if "Solver" not in config:
        return ODE
    return SOLVERS[config["Solver"].choice(CONFIG_KEYS["Solver"].choices)]


def read_times(config: Fields) -> Floats | None:
    """The times at which a simulation is reported, if the config says."""
    step = read_time_step(config)
    if "TMax" not in config:
        return None
    most_times = min(int(MAX_DAYS / step) + 1, 10**6)
    return np.round(np.arange(config["TMax"].whole(1, most_times)) * step, 9)
