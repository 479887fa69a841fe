"""Scenarios, and the models that run them.

Every scenario is written into one set of equations, and switches that are data say which is on. So the baseline and
each scenario run the same code over the same steps, and whatever a scenario leaves alone comes out the same to the bit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.events import Event
from patchsim_bayes.model.spec.headcounts import switched
from patchsim_bayes.model.spec.model import Change, Contacts, Model, Override
from patchsim_bayes.model.spec.transitions import Movement, Transition

BASELINE = "baseline"


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    place: str
    start: float
    parameters: Mapping[str, Expr] = field(default_factory=dict)
    overrides: Mapping[str, tuple[Override, ...]] = field(default_factory=dict)
    contacts: Contacts | None = None
    events: tuple[Event, ...] = ()  # each in place of the model's own with the same move
    movements: tuple[Movement, ...] | None = None  # in place of all of the model's own


@dataclass(frozen=True, eq=False)
class Scenarios:
    model: Model  # the fitted one, with any names that only the scenarios use
    alternatives: tuple[Scenario, ...] = ()  # to the baseline

    @property
    def models(self) -> dict[str, Model]:
        """The baseline first."""
        baseline = {BASELINE: under(self.model, self.alternatives, None)}
        return baseline | {chosen.name: under(self.model, self.alternatives, chosen) for chosen in self.alternatives}


def under(model: Model, scenarios: Sequence[Scenario], chosen: Scenario | None) -> Model:
    """The model with one of its scenarios switched on, or with none."""
    changes: list[Change] = []
    switches: dict[Scenario, Expr] = {}
    for scenario in scenarios:
        on = np.array([float(scenario is chosen)])
        switches[scenario] = _switch(scenario.start, on)
        changes.append(Change(switches[scenario], scenario.parameters, scenario.contacts))
        for name, overrides in scenario.overrides.items():
            for override in overrides:
                active = _switch(scenario.start, on * override.mask, override.per)
                changes.append(Change(active, {name: override.value}))
    events = _switched_events(model, switches)
    return replace(model, changes=tuple(changes), events=events, transitions=_switched_transitions(model, switches))


def _switched_transitions(model: Model, switches: Mapping[Scenario, Expr]) -> tuple[Transition, ...]:
    transitions = list(model.transitions)
    added: list[Movement] = []
    for scenario, active in switches.items():
        if scenario.movements is None:
            continue
        for index, move in enumerate(transitions):
            if isinstance(move, Movement) and not move.is_ageing:
                transitions[index] = switched(move, 1 - active)
        added += [switched(move, active) for move in scenario.movements]
    return (*transitions, *added)


def _switched_events(model: Model, switches: Mapping[Scenario, Expr]) -> tuple[Event, ...]:
    """Events at one instant happen in order, so one that replaces another takes that one's turn."""
    turns = [[event] for event in model.events]
    added: list[Event] = []
    for scenario, active in switches.items():
        replaced = [
            turn for turn, old in enumerate(model.events) if any(same_move(old, new) for new in scenario.events)
        ]
        for turn in replaced:
            old = turns[turn][0]
            turns[turn][0] = replace(old, counts=old.counts * (1 - active))
        for event in scenario.events:
            event = replace(event, counts=event.counts * active)
            taken = next((turn for turn in replaced if same_move(model.events[turn], event)), None)
            if taken is None:
                added.append(event)
            else:
                replaced.remove(taken)
                turns[taken].append(replace(event, replaces=taken))
    return (*(event for events in turns for event in events), *added)


def same_move(one: Event, other: Event) -> bool:
    return one.label == other.label


def _switch(start: float, value: Floats, per: Varies = Varies.NEVER) -> Expr:
    return scheduled(Schedule(np.array([-1.0, start]), np.arange(2), np.array([0 * value, value])), per)
