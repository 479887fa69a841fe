"""`Forecast`: how far to look ahead, and what to report."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.options import FORECAST_KEYS
from patchsim_bayes.inputs.options.hub import EVERY_STREAM, Hub, read_hub
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.expressions.graph import Expr
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of
from patchsim_bayes.model.spec.model import Model


@dataclass(frozen=True)
class Forecast:
    horizon: float = float(FORECAST_KEYS["horizon"].default)
    paths: int = FORECAST_KEYS["paths"].default
    total: str = LONE_PATCH  # what the sum of all patches is called
    thresholds: Mapping[str, tuple[Expr, ...]] = field(default_factory=dict)  # by stream
    hub: Hub | None = None
    place: str = "Forecast"

    def changed_by(self, setting: Setting | None) -> "Forecast":
        if setting is None:
            return self
        changes = {name: _value(name, entry) for name, entry in setting.fields(FORECAST_KEYS).items()}
        if changes.keys() - {"horizon"}:
            changes["place"] = setting.place
        return replace(self, **changes)

    def check(self, model: Model) -> None:
        streams = {stream.name: stream for stream in model.streams}
        targets = self.hub.targets if self.hub else {}
        for name in {*self.thresholds, *targets} - {EVERY_STREAM} - streams.keys():
            remedy = f"{nearest(name, streams)}The streams are {listed(streams)}."
            raise InputError(self.place, f"{quoted(name)} is not a stream.", remedy)
        if EVERY_STREAM in targets and len(streams) > 1:
            remedy = f"Give the target by stream, as in `target: {{{next(iter(streams))}: NAME}}`."
            raise InputError(self.place, "there are several streams, and one hub target.", remedy)
        for stream in streams.values():
            has_target = stream.name in targets or EVERY_STREAM in targets
            if has_target and not stream.dated:
                raise InputError(self.place, f"a hub needs dates, and {stream.name} has times.", "Give it dates.")
        if self.hub:
            self.hub.check(model)


def _value(name: str, setting: Setting) -> Any:
    if name == "thresholds":
        return _thresholds(setting)
    if name == "hub":
        return read_hub(setting)
    value = setting.read_as(FORECAST_KEYS[name])
    return float(value) if name == "horizon" else value


def _thresholds(setting: Setting) -> dict[str, tuple[Expr, ...]]:
    by_stream = setting.entries() if isinstance(setting.value, dict) else {EVERY_STREAM: setting}
    return {stream: tuple(map(_threshold, thresholds.items())) for stream, thresholds in by_stream.items()}


def _threshold(setting: Setting) -> Expr:
    value = setting.expression()
    other_names = set(names_in(value)) - {"population"}
    reads_the_run = any(nodes_of(op, value) for op in ("foi", "spread", "seasonal", "step"))
    if other_names or reads_the_run:
        setting.fail("a threshold can use only numbers and `population`.", "Write 500, or 10 * population / 100000.")
    return value
