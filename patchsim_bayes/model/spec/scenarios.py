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
from patchsim_bayes.model.spec.transitions import Movement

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
    each: tuple[Scenario, ...] = ()

    @property
    def models(self) -> dict[str, Model]:
        """The baseline first."""
        return {BASELINE: under(self.model, self.each, None)} | {
            chosen.name: under(self.model, self.each, chosen) for chosen in self.each
        }


def under(model: Model, scenarios: Sequence[Scenario], chosen: Scenario | None) -> Model:
    """The model with one of its scenarios switched on, or with none."""
    changes: list[Change] = []
    groups = [[each] for each in model.events]
    added: list[Event] = []
    transitions, moving = list(model.transitions), list[Movement]()
    for scenario in scenarios:
        on = np.array([float(scenario is chosen)])
        active = _switch(scenario.start, on)
        changes.append(Change(active, scenario.parameters, scenario.contacts))
        for text, own in scenario.overrides.items():
            changes += [Change(_switch(scenario.start, on * each.mask, each.per), {text: each.value}) for each in own]
        if scenario.movements is not None:
            transitions = [
                switched(move, 1 - active) if isinstance(move, Movement) and not move.is_ageing else move
                for move in transitions
            ]
            moving += [switched(move, active) for move in scenario.movements]
        replaced = [index for index, old in enumerate(model.events) if any(same_move(old, e) for e in scenario.events)]
        for index in replaced:
            groups[index][0] = replace(groups[index][0], counts=groups[index][0].counts * (1 - active))
        for event in scenario.events:
            event = replace(event, counts=event.counts * active)
            turn = next((each for each in replaced if same_move(model.events[each], event)), None)
            if turn is None:
                added.append(event)
            else:  # events at one instant happen in order, so it takes the old one's turn
                groups[replaced.pop(replaced.index(turn))].append(replace(event, replaces=turn))
    events = (*(each for own in groups for each in own), *added)
    return replace(model, changes=tuple(changes), events=events, transitions=(*transitions, *moving))


def same_move(one: Event, other: Event) -> bool:
    return one.label == other.label


def _switch(start: float, value: Floats, per: Varies = Varies.NEVER) -> Expr:
    return scheduled(Schedule(np.array([-1.0, start]), np.arange(2), np.array([0 * value, value])), per)
