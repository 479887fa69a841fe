"""`Transitions`, and the conventions that settle what each expression means."""

from dataclasses import replace

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.structure.initial import check_compartment
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import name
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.transitions import NoisyTransition, Transition, coupled_shorthand, is_flow, opened

_KEYS = ("rate", "flow", "noise", "infection")


def read_arrow(setting: Setting, text: str, compartments: tuple[str, ...]) -> tuple[str | None, str | None]:
    ends = [end.strip() for end in text.replace("\N{RIGHTWARDS ARROW}", "->").split("->")]
    if len(ends) != 2 or ends[0] == ends[1]:
        setting.fail(f"{quoted(text)} is not a transition.", "Write `S -> I`, `I ->` to leave, or `-> S` to enter.")
    for end in filter(None, ends):
        check_compartment(setting, end, compartments)
    return ends[0] or None, ends[1] or None


def read_transitions(setting: Setting, compartments: tuple[str, ...]) -> dict[Transition, bool]:
    """Each transition as written, and whether the user said if it is a rate or a flow."""
    found: dict[Transition, bool] = {}
    seen: dict[tuple[str | None, str | None], str] = {}
    for text, entry in setting.entries().items():
        source, target = read_arrow(entry, text, compartments)
        if seen.setdefault((source, target), text) != text:
            cause = f"{quoted(text)} repeats {quoted(seen[source, target])}."
            entry.fail(cause, "Add the two rates in one expression.")
        stated = isinstance(entry.value, dict)
        fields = entry.fields(_KEYS) if stated else {"rate" if source else "flow": entry}
        noise, infection = fields.pop("noise", None), fields.pop("infection", None)
        if len(fields) != 1:
            cause = "it needs either a rate or a flow."
            entry.fail(cause, 'Write {rate: "..."} per capita, or {flow: "..."} in people.')
        ((kind, value),) = fields.items()
        if kind == "rate" and source is None:
            entry.fail("an inflow has no source for a per-capita rate.", 'Write {flow: "..."}, in people a day.')
        own = (source, target, value.expression(), kind == "rate", entry.place)
        transition = NoisyTransition(*own, intensity=noise.expression()) if noise else Transition(*own)
        if infection:
            if infection.flag() and not (source and target):
                infection.fail("an infection leads from one compartment to another.", "Remove `infection`.")
            transition = replace(transition, infection=infection.flag())
        found[transition] = stated
    return found


def interpreted(model: Model, stated: dict[Transition, bool], notices: Notices) -> Model:
    """The model with the shorthand and the rate rule applied."""
    order = model.in_dependency_order()
    definitions = {text: value for text, value in model.parameters.items() if text not in model.priors}
    states = set(model.variables) | (set() if "N" in order else {"N"})
    transitions = []
    for transition in model.transitions:
        if not stated.get(transition, True) and transition.source is not None:
            whole = replace(transition, rate=opened(transition.rate, definitions, order, states))
            coupled = _coupled(model, whole, states | {"N"}, notices)
            transition = coupled or replace(transition, per_capita=not is_flow(whole.rate, transition.source))
            if transition.per_capita and not coupled and (transition.source, transition.target) in _INFECTIONS:
                _note_summed_population(whole, notices)
        if isinstance(transition, NoisyTransition) and not model.stochastic:
            ignored = f"so the {model.solver.name} solver ignores it"
            notices.note(f"{transition.place}: `noise` is for the stochastic solvers, {ignored}.")
        transitions.append(transition)
    return replace(model, transitions=tuple(transitions))


_INFECTIONS = (("S", "I"), ("S", "E"))


def _coupled(model: Model, transition: Transition, states: set[str], notices: Notices) -> Transition | None:
    is_structured = model.network is not None or bool(model.strata.groups)
    applies = is_structured and (transition.source, transition.target) in _INFECTIONS
    rate = coupled_shorthand(transition.rate, states) if applies and "I" in model.compartments else None
    if rate is None:
        return None
    named = names_in(transition.rate)
    differs = " PatchSim 0.1.1 counts I twice here, so its numbers differ."
    twice = differs if "I" in named else ' To keep it as written, use {rate: "..."}.'
    notices.note(f"{transition.label}: {quoted(written(transition.rate))} is read as {quoted(written(rate))}.{twice}")
    return replace(transition, rate=rate, per_capita=True)


def _note_summed_population(transition: Transition, notices: Notices) -> None:
    if any(name("S") in nodes_of("name", division.args[1]) for division in nodes_of("divide", transition.rate)):
        reading = f"{quoted(written(transition.rate))} is a per-capita rate, so it is multiplied by S."
        notices.note(f"{transition.label}: {reading} PatchSim 0.1.1 leaves that S out, so its numbers differ.")
