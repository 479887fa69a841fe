"""`Inference`: the methods, their options, and which models each can fit."""

import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.methods import METHODS
from patchsim_bayes.inputs.keys.options import INFERENCE_KEYS
from patchsim_bayes.model.equations.checks import check_differentiable
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import Expr, Varies
from patchsim_bayes.model.expressions.parser import parse
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.summaries import REDUCTIONS, series_in
from patchsim_bayes.model.expressions.traversal import names_in, ordered
from patchsim_bayes.model.spec.model import Model


def seed_or_random(*seeds: int | None) -> int:
    """The first that is given."""
    return next((seed for seed in seeds if seed is not None), secrets.randbits(31))


@dataclass(frozen=True)
class Inference:
    """None leaves the choice to us."""

    method: str | None = None
    engine: str = INFERENCE_KEYS["engine"].default
    sampler: str = INFERENCE_KEYS["sampler"].default
    chains: int = INFERENCE_KEYS["chains"].default
    warmup: int | None = None
    draws: int | None = None
    seed: int | None = None
    particles: int | None = None
    filter: str | None = None
    summaries: Mapping[str, str] | None = None  # as they were written
    max_minutes: float | None = None

    @property
    def given(self) -> dict[str, Any]:
        """As the keys of a config."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @property
    def kept_draws(self) -> int:
        """Of each chain. Unless `draws` is given, NUTS may stop short of them once its checks pass."""
        return self.draws or INFERENCE_KEYS["draws"].default

    @property
    def needs_gradient(self) -> bool | None:
        """None while the method is still to be chosen."""
        return METHODS[self.method].needs_gradient if self.method else None

    def changed_by(self, setting: Setting) -> "Inference":
        changes = {name: _value(name, entry) for name, entry in setting.fields(INFERENCE_KEYS).items()}
        return replace(self, **changes)


def _value(name: str, setting: Setting) -> Any:
    if name == "max_minutes":
        return setting.number(above=0)
    if name == "summaries":
        return _written_summaries(setting)
    return setting.read_as(INFERENCE_KEYS[name])


def _written_summaries(setting: Setting) -> dict[str, str]:
    """Their form is checked here, where their lines are known, and their names once there is a model."""
    for summary in setting.entries().values():
        series_in(parse(summary.text("an expression"), summary.place, REDUCTIONS), summary.place)
    return {name: summary.text() for name, summary in setting.entries().items()}


Summaries = Mapping[str, tuple[Expr, Mapping[Expr, int]]]  # each with the stream that each of its series reads


def summaries_of(model: Model, formulas: Mapping[str, str] | None) -> Summaries:
    streams = [stream.name for stream in model.streams]
    summaries = {}
    for name, formula in (formulas or {}).items():
        place = f"Inference.summaries.{name}"
        root = parse(formula, place, REDUCTIONS)
        summaries[name] = root, {series: _stream_read_by(series, streams, place) for series in series_in(root, place)}
    return summaries


def _stream_read_by(series: Expr, streams: list[str], place: str) -> int:
    names = set(names_in(series)) - {"t"}
    is_elementwise = all(part.op in (*FUNCTIONS, "name", "constant", "literal") for part in ordered([series]))
    if len(names) != 1 or not names <= set(streams) or not is_elementwise:
        remedy = f"Use elementwise functions of t and one of {listed(streams)}, as in peak({streams[0]})."
        raise InputError(place, f"{quoted(written(series))} is not a function of one stream.", remedy)
    return streams.index(names.pop())


def check_method(system: System, options: Inference) -> None:
    """Refuses a method or an engine that cannot fit this model."""
    solver = system.model.solver
    method = options.method
    if method == "abc" and not system.model.stochastic:
        cause = "abc is for stochastic models. This one's likelihood is known exactly, so abc could only lose accuracy."
        raise InputError("Inference.method", cause, "Use `nuts`, or `smc` if the model has no gradient.")
    if options.max_minutes and method and not METHODS[method].can_stop:
        cause = f"{method} has no draws of the posterior until its last stage, so it cannot stop early."
        raise InputError("Inference.max_minutes", cause, "Remove it, or use `method: pmmh`.")
    if options.summaries and method != "abc":
        raise InputError("Inference.summaries", "only abc uses summaries.", "Add `method: abc`, or remove them.")
    summaries_of(system.model, options.summaries)
    if solver.event_driven and (options.engine == "torch" or options.needs_gradient):
        cause = f"the {solver.name} solver has no gradient, and runs only on the compiled engine."
        raise InputError("Inference", cause, "Use `method: pmmh` or `smc` on that engine, or `Solver: binomial`.")
    if options.needs_gradient is False and options.engine == "torch":
        raise InputError("Inference", f"{method} runs only on the compiled engine.", "Remove `engine: torch`.")
    if options.needs_gradient or (method is None and not system.model.stochastic):
        check_differentiable(system)


def can_block(system: System) -> bool:
    model = system.model
    return len(model.strata.patches) > 1 and all(stream.level.per & Varies.PATCH for stream in model.streams)


def check_filter(system: System, options: Inference) -> None:
    if options.filter == "block" and len(system.model.strata.patches) > 1 and not can_block(system):
        cause = "the block filter weighs each patch apart, so it cannot use a total over patches."
        raise InputError("Inference.filter", cause, "Use `filter: plain`, or leave out that stream.")
