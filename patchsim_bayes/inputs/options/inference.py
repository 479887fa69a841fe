"""`Inference`: the methods, their options, and which models each can fit."""

import secrets
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.model.equations.checks import check_differentiable
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Varies

MAX_SEED = 2**63 - 1


class Method(NamedTuple):
    module: str  # in `inference`, with a function `sample(setup, options, generator)`. It is imported only when used
    needs_gradient: bool


METHODS = {
    "nuts": Method("nuts.sampling", True),
    "svi": Method("approximate.svi", True),
    "laplace": Method("approximate.laplace", True),
    "pmmh": Method("particle.pmmh", False),
    "smc": Method("particle.smc", False),
}
CHOICES = {
    "method": tuple(METHODS),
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

    @property
    def needs_gradient(self) -> bool | None:
        """None while the method is still to be chosen."""
        return METHODS[self.method].needs_gradient if self.method else None

    def changed_by(self, setting: Setting) -> "Inference":
        changes: dict[str, Any] = {
            key: each.choice(CHOICES[key]) if key in CHOICES else each.whole(*_RANGES[key])
            for key, each in setting.fields([each.name for each in fields(self)]).items()
        }
        return replace(self, **changes)


def check_method(system: System, options: Inference) -> None:
    """Refuses a method or an engine that cannot fit this model."""
    solver, method = system.model.solver, options.method
    if solver == "gillespie" and (options.engine == "torch" or options.needs_gradient):
        cause = "the gillespie solver has no gradient, and runs only on the compiled engine."
        raise InputError("Inference", cause, "Use `method: pmmh` or `smc` on that engine, or `Solver: binomial`.")
    if options.needs_gradient is False and options.engine == "torch":
        raise InputError("Inference", f"{method} runs only on the compiled engine.", "Remove `engine: torch`.")
    if options.needs_gradient or (method is None and not system.model.stochastic):
        check_differentiable(system)


def can_block(system: System) -> bool:
    return len(system.model.strata.patches) > 1 and all(each.level.per & Varies.PATCH for each in system.model.streams)


def check_filter(system: System, options: Inference) -> None:
    if options.filter == "block" and len(system.model.strata.patches) > 1 and not can_block(system):
        cause = "the block filter weighs each patch apart, so it cannot use a total over patches."
        raise InputError("Inference.filter", cause, "Use `filter: plain`, or leave out that stream.")
