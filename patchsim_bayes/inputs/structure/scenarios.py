"""`Scenarios`: named changes to a model from a date on."""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from patchsim_bayes.errors import InputError, counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.structure.coupling import changed_contacts
from patchsim_bayes.inputs.structure.covariates import read_covariate
from patchsim_bayes.inputs.structure.events import read_event
from patchsim_bayes.inputs.structure.implied_names import with_implied_names
from patchsim_bayes.inputs.structure.indices import expanded, read_scope
from patchsim_bayes.inputs.structure.movements import read_movements
from patchsim_bayes.inputs.structure.parameters import read_overrides, read_parameters
from patchsim_bayes.inputs.structure.validation import Placed, check_names, check_stream, check_uses
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.resolver import Resolver
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.equations.timeline import off_grid
from patchsim_bayes.model.expressions.evaluation import evaluate, value_of
from patchsim_bayes.model.expressions.graph import Expr, Varies, name
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.scenarios import BASELINE, Scenario, same_move, under

_CONTACTS = ("NetworkFile", "Coupling", "InteractionFile")
_KEYS = ("from", "Parameters", "PatchParameters", "Covariates", "Events", "Movements", *_CONTACTS)
_MOST_SCENARIOS = 30


class ScenarioReader:
    """For a project whose tables come from `own`. Those of the scenarios come from `sources`."""

    def __init__(
        self, written: Model, fitted: System, config: Fields, patches: Patches, own: Sources, sources: Sources
    ) -> None:
        """`model` is the fitted one, and gains the names that only a scenario uses."""
        self._written, self._fitted, self.model = written, fitted, fitted.model
        self._config, self._patches, self._own, self._sources = config, patches, own, sources
        self._notices = sources.notices
        self._end = max((each.end for each in self.model.streams), default=0.0)

    def read(self, setting: Setting) -> list[Scenario]:
        if len(entries := setting.entries()) > _MOST_SCENARIOS:
            setting.fail(f"there are {len(entries)} scenarios.", f"Run up to {_MOST_SCENARIOS} at a time.")
        return [self._scenario(text, each) for text, each in entries.items()]

    def _scenario(self, text: str, setting: Setting) -> Scenario:
        if text.lower() == BASELINE or not text:
            setting.fail(f"a scenario cannot be called {quoted(text)}.", "The baseline is always given. Rename it.")
        fields, nothing = expanded(setting.fields(_KEYS), read_scope(self._config)), NOTHING
        start, given = self._start(fields), fields.get("Parameters", nothing)
        parameters = read_parameters(given)
        (overrides, places) = read_overrides(fields.get("PatchParameters", nothing), self._patches)
        places |= {key: each.place for key, each in given.entries().items()}
        placed: list[Placed] = [(value, places[key]) for key, value in parameters.items()]
        placed += [(each.value, places[key]) for key, own in overrides.items() for each in own]
        for key, table in fields.get("Covariates", nothing).entries().items():
            if key in parameters:
                table.fail(f"{quoted(key)} is also under Parameters.", "Keep one of the two.")
            parameters[key] = read_covariate(key, table, self.model, self._patches, self._sources, start)
            places[key] = table.place
        events = [
            read_event(each, self.model, self._patches, self._sources) for each in fields.get("Events", nothing).items()
        ]
        contacts, movements = None, None
        if "Movements" in fields:
            movements = tuple(read_movements(fields["Movements"], self.model, self._patches, self._sources, start))
            placed += [(each.rate, each.place) for each in movements]
        if own := {key: fields[key] for key in _CONTACTS if key in fields}:
            contacts = changed_contacts(self.model, own, self._config, self._patches, self._sources, self._own, start)
        placed += [(each.fraction, each.place) for each in events]
        if contacts and contacts.network and contacts.network.weights:
            placed.append((contacts.network.weights, setting.place))
        self.model = with_implied_names(self.model, self._patches, placed, Notices())
        check_names(self.model, placed, self._patches.columns)
        parameters |= self._held(places)
        scenario = Scenario(text, setting.place, start, parameters, overrides, contacts, tuple(events), movements)
        scenario = self._with_edge_weights(scenario, places)
        self._check_names_matter(scenario, places)
        self._check_events(scenario)
        self._check_whole(scenario)
        self._check_signs(scenario)
        return scenario

    def _start(self, fields: Fields) -> float:
        model, setting = self.model, fields.get("from")
        if setting is None:
            return self._end
        if setting.text("a date or a day").replace(".", "", 1).lstrip("-").isdecimal() and len(setting.text()) < 8:
            start = setting.number(most=MAX_DAYS)
        elif model.start is None:
            setting.fail("nothing says which date is t = 0.", "Give the day as a number, or add a StartDate.")
        else:
            start = float(day_of(setting) - model.start.toordinal())
        if start < 0:
            setting.fail(f"{quoted(setting.text())} is before the run starts, at {model.when(0)}.", "Start later.")
        if model.stochastic and start < self._end:
            cause = "a stochastic fit's past is fixed by the data, so a scenario cannot change it."
            setting.fail(cause, f"Start at {model.when(self._end)} or later.")
        if model.solver.stepwise and off_grid(start, model.time_step):
            setting.fail(f"this falls inside a step of the {model.solver.name} solver.", "Give a multiple of TimeStep.")
        return start

    def _held(self, changed: Collection[str]) -> dict[str, Expr]:
        """The default priors derive beta from gamma. The config does not, so there beta must not follow gamma."""
        numbers = {text for text, value in self._written.parameters.items() if value.op == "constant"}
        behind = {text: self.model.names_behind(name(text), fitted=False) for text in numbers.difference(changed)}
        causes, fixed = {text: own & {*changed} for text, own in behind.items()}, numbers - self.model.priors.keys()
        return {text: name(text) for text, own in causes.items() if own and own <= fixed}

    def _with_edge_weights(self, scenario: Scenario, places: dict[str, str]) -> Scenario:
        """To change a name in the formula of the network's weights is to change the network."""
        contacts = scenario.contacts or self.model.contacts
        if not (contacts.network and contacts.network.weights):
            return scenario
        used = self.model.names_behind(contacts.network.weights, fitted=False)
        for text in used & places.keys():
            if text in scenario.overrides or not self._is_uniform(scenario, text):
                cause = f"{quoted(text)} sets the network's weights, so it cannot differ by patch or in time."
                raise InputError(places[text], cause, "Give it one value.")
        return replace(scenario, contacts=contacts) if used & places.keys() else scenario

    def _is_uniform(self, scenario: Scenario, text: str) -> bool:
        value = Resolver(self.model).inline(scenario.parameters[text])
        return not value.varies & (Varies.STRATUM | Varies.DYNAMIC)

    def _check_names_matter(self, scenario: Scenario, places: dict[str, str]) -> None:
        model, network = self.model, (scenario.contacts or self.model.contacts).network
        running = [rate for rate, _ in model.rates] + [each.fraction for each in scenario.events]
        running += [each.rate for each in scenario.movements or ()]
        running += [part for each in model.streams for own in each.outputs for part in own]
        running += [network.weights] if network and network.weights else []
        used = model.names_behind(*running, fitted=False) & model.definitions.keys()
        for text, place in places.items():
            remedy = f"A scenario can change {listed(sorted(used), 20)}."
            if text not in model.definitions:
                raise InputError(place, f"{quoted(text)} is not a parameter.", nearest(text, used) + remedy)
            if text not in used:
                cause = f"no rate or mean reads {quoted(text)} during the run, so to change it would change nothing."
                raise InputError(place, cause, remedy)
        behind = {text: model.names_behind(name(text), fitted=False) for text in sorted(used - places.keys())}
        following = [text for text, own in behind.items() if own & places.keys() and text not in scenario.parameters]
        changes = [*places, "the coupling"] if scenario.contacts else [*places]
        changes += [] if scenario.movements is None else ["the movements"]
        changes += [f"the events {each.label}" for each in scenario.events]
        what = (listed(changes) or "nothing") + (f", and so {listed(following)}" if following else "")
        self._notices.note(f"From {model.when(scenario.start)}, {quoted(scenario.name)} changes {what}.")

    def _check_events(self, scenario: Scenario) -> None:
        for event in scenario.events:
            if (early := event.times < scenario.start).any():
                self._notices.warn(
                    f"{event.rows[0]}: {counted(early.sum(), 'event time comes', 'event times come')} before "
                    f"scenario {quoted(scenario.name)} "
                    f"starts, at {self.model.when(scenario.start)}, and are left out of it."
                )
            replaced = [each for each in self.model.events if same_move(each, event)]
            if len(replaced) > 1:
                self._notices.warn(
                    f"In {quoted(scenario.name)}, the events {event.label} replace all {len(replaced)} of the config's "
                    "entries with that `move`. To keep one, list it in the scenario too."
                )
            elif replaced:
                self._notices.note(f"In {quoted(scenario.name)}, the events {event.label} replace the config's.")
            at_end = any(np.isclose(each.times, self._end).any() for each in (event, *replaced))
            if self.model.stochastic and at_end and scenario.start <= self._end:
                cause = f"the events at {self.model.when(self._end)} are part of a stochastic fit's past."
                remedy = "The state that was last fitted includes them. Start the scenario and its events a step later."
                raise InputError(event.place, cause, remedy)

    def _check_whole(self, scenario: Scenario) -> None:
        changed = under(self.model, [scenario], scenario)
        try:
            check_uses(replace(changed, network=None))
            for stream in changed.streams:
                check_stream(changed, stream)
        except InputError as error:
            raise InputError(scenario.place, error.cause, error.remedy) from None

    def _check_signs(self, scenario: Scenario) -> None:
        """A flow that runs backwards need not make a compartment negative, so no solve would fail."""
        at_once = replace(scenario, start=0.0)
        system = build_system(under(self.model, [at_once], at_once))
        vectors = system.prior_quantiles(np.linspace(0.001, 0.999, 3)[:, None].repeat(system.layout.size, axis=1))
        counts = [0.1 * value_of(self.model.population)] * len(system.initial)
        flows = evaluate(system.moving.values(), system.at_start(vectors, counts))
        before = evaluate(self._fitted.moving.values(), self._fitted.at_start(vectors, counts))
        for transition, new, old in zip(system.moving, flows, chain(before, repeat(0)), strict=False):
            if np.atleast_2d((new < 0) & (old >= 0)).all(axis=0).any():
                cause = f"under it the rate of {transition.label} is negative."
                raise InputError(scenario.place, cause, "A rate must be 0 or more.")
