"""`Transitions`, and the conventions that settle what each expression means."""

from dataclasses import replace

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.structure import TRANSITION_KEYS
from patchsim_bayes.inputs.structure.initial import check_compartment
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import name
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.transitions import NoisyTransition, Transition, coupled_shorthand, is_flow, opened

_INFECTIONS = (("S", "I"), ("S", "E"))  # to which PatchSim's shorthand applies


def ends_of(arrow: str) -> list[str]:
    """Of a key such as S -> I. Without an arrow there is only one."""
    return [end.strip() for end in arrow.replace("\N{RIGHTWARDS ARROW}", "->").split("->")]


def has_arrow(setting: Setting) -> bool:
    return isinstance(setting.value, str) and len(ends_of(setting.value)) > 1


def read_arrow(setting: Setting, arrow: str, compartments: tuple[str, ...]) -> tuple[str | None, str | None]:
    ends = ends_of(arrow)
    if len(ends) != 2 or ends[0] == ends[1]:
        setting.fail(f"{quoted(arrow)} is not a transition.", "Write `S -> I`, `I ->` to leave, or `-> S` to enter.")
    for end in filter(None, ends):
        check_compartment(setting, end, compartments)
    return ends[0] or None, ends[1] or None


def read_transitions(setting: Setting, compartments: tuple[str, ...]) -> dict[Transition, bool]:
    """Each transition as written, and whether the user said if it is a rate or a flow."""
    is_stated: dict[Transition, bool] = {}
    arrows: dict[tuple[str | None, str | None], str] = {}
    for arrow, entry in setting.entries().items():
        source, target = read_arrow(entry, arrow, compartments)
        first = arrows.setdefault((source, target), arrow)
        if first != arrow:
            entry.fail(f"{quoted(arrow)} repeats {quoted(first)}.", "Add the two rates in one expression.")
        is_stated[_transition(entry, source, target)] = isinstance(entry.value, dict)
    return is_stated


def _transition(entry: Setting, source: str | None, target: str | None) -> Transition:
    short_form = {"rate" if source else "flow": entry}
    fields = entry.fields(TRANSITION_KEYS) if isinstance(entry.value, dict) else short_form
    per_capita = "rate" in fields
    if per_capita == ("flow" in fields):
        cause = "it needs either a rate or a flow."
        entry.fail(cause, 'Write {rate: "..."} per capita, or {flow: "..."} in people.')
    if per_capita and source is None:
        entry.fail("an inflow has no source for a per-capita rate.", 'Write {flow: "..."}, in people a day.')
    rate = fields["rate" if per_capita else "flow"].expression()
    transition = Transition(source, target, rate, per_capita, entry.place)
    if noise := fields.get("noise"):
        transition = NoisyTransition(source, target, rate, per_capita, entry.place, intensity=noise.expression())
    if infection := fields.get("infection"):
        if infection.flag() and not (source and target):
            infection.fail("an infection leads from one compartment to another.", "Remove `infection`.")
        transition = replace(transition, infection=infection.flag())
    return transition


def interpreted(model: Model, stated: dict[Transition, bool], notices: Notices) -> Model:
    """The model with the shorthand and the rate rule applied."""
    order = model.in_dependency_order()
    definitions = {parameter: value for parameter, value in model.parameters.items() if parameter not in model.priors}
    states = set(model.variables)
    if "N" not in order:  # or else it is the user's parameter
        states.add("N")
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


def _coupled(model: Model, transition: Transition, states: set[str], notices: Notices) -> Transition | None:
    is_structured = model.network is not None or bool(model.strata.groups)
    applies = is_structured and (transition.source, transition.target) in _INFECTIONS
    rate = coupled_shorthand(transition.rate, states) if applies and "I" in model.compartments else None
    if rate is None:
        return None
    if "I" in names_in(transition.rate):
        remark = "PatchSim 0.1.1 counts I twice here, so its numbers differ."
    else:
        remark = 'To keep it as written, use {rate: "..."}.'
    notices.note(f"{transition.label}: {quoted(written(transition.rate))} is read as {quoted(written(rate))}. {remark}")
    return replace(transition, rate=rate, per_capita=True)


def _note_summed_population(transition: Transition, notices: Notices) -> None:
    if any(name("S") in nodes_of("name", division.args[1]) for division in nodes_of("divide", transition.rate)):
        reading = f"{quoted(written(transition.rate))} is a per-capita rate, so it is multiplied by S."
        notices.note(f"{transition.label}: {reading} PatchSim 0.1.1 leaves that S out, so its numbers differ.")
