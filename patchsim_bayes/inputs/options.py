"""`Inference`, and the keys that say how a model is solved."""

import secrets
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.setting import Fields, Setting
from patchsim_bayes.model.checks import check_differentiable
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.limits import MAX_DAYS
from patchsim_bayes.model.system import System

MAX_SEED = 2**63 - 1
WITHOUT_GRADIENT = ("pmmh", "smc")
SOLVERS = ("ode", "discrete", "binomial", "gillespie")
CHOICES = {
    "method": ("nuts", "svi", "laplace", *WITHOUT_GRADIENT),
    "engine": ("compiled", "torch"),
    "sampler": ("nutpie", "pyro"),
    "filter": ("plain", "block"),
}
_RANGES = {
    "chains": (1, 64),
    "warmup": (20, 10**6),
    "draws": (10, 10**6),
    "seed": (0, MAX_SEED),
    "particles": (1, 10**8),
}


def seed_or_random(*seeds: int | None) -> int:
    """The first that is given."""
    return next((each for each in seeds if each is not None), secrets.randbits(31))


@dataclass(frozen=True)
class Inference:
    """None leaves the choice to us."""

    method: str | None = None
    engine: str = "compiled"
    sampler: str = "nutpie"
    chains: int = 4
    warmup: int | None = None
    draws: int = 1000
    seed: int | None = None
    particles: int | None = None
    filter: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        """As the keys of a config."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    def changed_by(self, setting: Setting) -> "Inference":
        changes: dict[str, Any] = {
            key: each.choice(CHOICES[key]) if key in CHOICES else each.whole(*_RANGES[key])
            for key, each in setting.fields([each.name for each in fields(self)]).items()
        }
        return replace(self, **changes)


def check_method(system: System, options: Inference) -> None:
    """Refuses a method or an engine that cannot fit this model."""
    solver, method = system.model.solver, options.method
    if solver == "gillespie" and (options.engine == "torch" or method not in (None, *WITHOUT_GRADIENT)):
        cause = "the gillespie solver has no gradient, and runs only on the compiled engine."
        raise InputError("Inference", cause, "Use `method: pmmh` or `smc` on that engine, or `Solver: binomial`.")
    if method in WITHOUT_GRADIENT and options.engine == "torch":
        raise InputError("Inference", f"{method} runs only on the compiled engine.", "Remove `engine: torch`.")
    if method not in WITHOUT_GRADIENT and (method is not None or not system.model.stochastic):
        check_differentiable(system)


def read_time_step(config: Fields) -> float:
    return config["TimeStep"].number(1e-6, MAX_DAYS) if "TimeStep" in config else 1.0


def read_solver(config: Fields) -> str:
    return config["Solver"].choice(SOLVERS) if "Solver" in config else "ode"


def read_times(config: Fields) -> Floats | None:
    """The times at which a simulation is reported, if the config says."""
    step = read_time_step(config)
    if "TMax" not in config:
        return None
    return np.round(np.arange(config["TMax"].whole(1, min(int(MAX_DAYS / step) + 1, 10**6))) * step, 9)
