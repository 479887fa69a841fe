"""`Scenarios`: named changes to a model from a date on."""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from patchsim_bayes.errors import InputError, counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.keys.top_level import CONTACT_KEYS, SCENARIO_KEYS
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
from patchsim_bayes.model.spec.model import Contacts, Model
from patchsim_bayes.model.spec.scenarios import BASELINE, Scenario, same_move, under
from patchsim_bayes.model.spec.transitions import Movement

_MOST_SCENARIOS = 30


class ScenarioReader:
    """For a project whose tables come from `config_sources`. Those of the scenarios come from `sources`."""

    def __init__(
        self,
        written: Model,
        fitted: System,
        config: Fields,
        patches: Patches,
        config_sources: Sources,
        sources: Sources,
    ) -> None:
        """`model` is the fitted one, and gains the names that only a scenario uses."""
        self.model = fitted.model
        self._written = written
        self._fitted = fitted
        self._config = config
        self._patches = patches
        self._config_sources = config_sources
        self._sources = sources
        self._notices = sources.notices
        self._end = max((stream.end for stream in self.model.streams), default=0.0)

    def read(self, setting: Setting) -> list[Scenario]:
        entries = setting.entries()
        if len(entries) > _MOST_SCENARIOS:
            setting.fail(f"there are {len(entries)} scenarios.", f"Run up to {_MOST_SCENARIOS} at a time.")
        return [self._scenario(title, entry) for title, entry in entries.items()]

    def _scenario(self, title: str, setting: Setting) -> Scenario:
        if title.lower() == BASELINE or not title:
            setting.fail(f"a scenario cannot be called {quoted(title)}.", "The baseline is always given. Rename it.")
        fields = expanded(setting.fields(SCENARIO_KEYS), read_scope(self._config))
        start = self._start(fields)
        given = fields.get("Parameters", NOTHING)
        parameters = read_parameters(given)
        overrides, places = read_overrides(fields.get("PatchParameters", NOTHING), self._patches)
        places |= {parameter: entry.place for parameter, entry in given.entries().items()}
        placed: list[Placed] = [(value, places[parameter]) for parameter, value in parameters.items()]
        for parameter, by_patch in overrides.items():
            placed += [(override.value, places[parameter]) for override in by_patch]
        for parameter, table in fields.get("Covariates", NOTHING).entries().items():
            if parameter in parameters:
                table.fail(f"{quoted(parameter)} is also under Parameters.", "Keep one of the two.")
            parameters[parameter] = read_covariate(parameter, table, self.model, self._patches, self._sources, start)
            places[parameter] = table.place
        tables_of_events = fields.get("Events", NOTHING).items()
        scenario = Scenario(
            name=title,
            place=setting.place,
            start=start,
            overrides=overrides,
            events=tuple(read_event(table, self.model, self._patches, self._sources) for table in tables_of_events),
            movements=self._movements(fields, start),
            contacts=self._contacts(fields, start),
        )
        placed += _expressions_of_tables(scenario)
        self.model = with_implied_names(self.model, self._patches, placed, Notices())
        check_names(self.model, placed, self._patches.columns)
        scenario = replace(scenario, parameters=parameters | self._held(places))
        scenario = self._with_edge_weights(scenario, places)
        used = self._names_read_under(scenario)
        self._check_names_matter(places, used)
        self._describe(scenario, places, used)
        self._check_events(scenario)
        self._check_whole(scenario)
        self._check_signs(scenario)
        return scenario

    def _movements(self, fields: Fields, start: float) -> tuple[Movement, ...] | None:
        if "Movements" not in fields:
            return None
        return tuple(read_movements(fields["Movements"], self.model, self._patches, self._sources, start))

    def _contacts(self, fields: Fields, start: float) -> Contacts | None:
        changes = {key: fields[key] for key in CONTACT_KEYS if key in fields}
        if not changes:
            return None
        return changed_contacts(
            self.model, changes, self._config, self._patches, self._sources, self._config_sources, start
        )

    def _start(self, fields: Fields) -> float:
        model = self.model
        setting = fields.get("from")
        if setting is None:
            return self._end
        typed = setting.text("a date or a day")
        is_number = typed.replace(".", "", 1).lstrip("-").isdecimal()
        if is_number and len(typed) < 8:  # or else it is a date such as 20200331
            start = setting.number(most=MAX_DAYS)
        elif model.start is None:
            setting.fail("nothing says which date is t = 0.", "Give the day as a number, or add a StartDate.")
        else:
            start = float(day_of(setting) - model.start.toordinal())
        if start < 0:
            setting.fail(f"{quoted(typed)} is before the run starts, at {model.when(0)}.", "Start later.")
        if model.stochastic and start < self._end:
            cause = "a stochastic fit's past is fixed by the data, so a scenario cannot change it."
            setting.fail(cause, f"Start at {model.when(self._end)} or later.")
        if model.solver.stepwise and off_grid(start, model.time_step):
            setting.fail(f"this falls inside a step of the {model.solver.name} solver.", "Give a multiple of TimeStep.")
        return start

    def _held(self, changed: Collection[str]) -> dict[str, Expr]:
        """The default priors derive beta from gamma. The config does not, so there beta must not follow gamma."""
        numbers = {parameter for parameter, value in self._written.parameters.items() if value.op == "constant"}
        fixed = numbers - self.model.priors.keys()
        held = {}
        for parameter in numbers.difference(changed):
            causes = self.model.names_behind(name(parameter), fitted=False) & set(changed)
            if causes and causes <= fixed:
                held[parameter] = name(parameter)
        return held

    def _with_edge_weights(self, scenario: Scenario, places: dict[str, str]) -> Scenario:
        """To change a name in the formula of the network's weights is to change the network."""
        contacts = scenario.contacts or self.model.contacts
        if not (contacts.network and contacts.network.weights):
            return scenario
        used = self.model.names_behind(contacts.network.weights, fitted=False)
        for parameter in used & places.keys():
            if parameter in scenario.overrides or not self._is_uniform(scenario, parameter):
                cause = f"{quoted(parameter)} sets the network's weights, so it cannot differ by patch or in time."
                raise InputError(places[parameter], cause, "Give it one value.")
        return replace(scenario, contacts=contacts) if used & places.keys() else scenario

    def _is_uniform(self, scenario: Scenario, parameter: str) -> bool:
        value = Resolver(self.model).inline(scenario.parameters[parameter])
        return not value.varies & (Varies.STRATUM | Varies.DYNAMIC)

    def _names_read_under(self, scenario: Scenario) -> set[str]:
        """The parameters that a rate or a mean reads during the run."""
        model = self.model
        running = [rate for rate, _ in model.rates]
        running += [event.fraction for event in scenario.events]
        running += [movement.rate for movement in scenario.movements or ()]
        running += [part for stream in model.streams for output in stream.outputs for part in output]
        network = (scenario.contacts or model.contacts).network
        if network and network.weights:
            running.append(network.weights)
        return model.names_behind(*running, fitted=False) & model.definitions.keys()

    def _check_names_matter(self, places: dict[str, str], used: set[str]) -> None:
        remedy = f"A scenario can change {listed(sorted(used), 20)}."
        for parameter, place in places.items():
            if parameter not in self.model.definitions:
                raise InputError(place, f"{quoted(parameter)} is not a parameter.", nearest(parameter, used) + remedy)
            if parameter not in used:
                cause = f"no rate or mean reads {quoted(parameter)} during the run"
                raise InputError(place, f"{cause}, so to change it would change nothing.", remedy)

    def _describe(self, scenario: Scenario, places: dict[str, str], used: set[str]) -> None:
        changes = list(places)
        if scenario.contacts:
            changes.append("the coupling")
        if scenario.movements is not None:
            changes.append("the movements")
        changes += [f"the events {event.label}" for event in scenario.events]
        what = listed(changes) or "nothing"
        others = sorted(used - places.keys() - scenario.parameters.keys())
        following = [other for other in others if self.model.names_behind(name(other), fitted=False) & places.keys()]
        if following:
            what += f", and so {listed(following)}"
        self._notices.note(f"From {self.model.when(scenario.start)}, {quoted(scenario.name)} changes {what}.")

    def _check_events(self, scenario: Scenario) -> None:
        for event in scenario.events:
            early = event.times < scenario.start
            if early.any():
                self._notices.warn(
                    f"{event.rows[0]}: {counted(early.sum(), 'event time comes', 'event times come')} before "
                    f"scenario {quoted(scenario.name)} starts, at {self.model.when(scenario.start)}, and are left "
                    "out of it."
                )
            replaced = [other for other in self.model.events if same_move(other, event)]
            if len(replaced) > 1:
                self._notices.warn(
                    f"In {quoted(scenario.name)}, the events {event.label} replace all {len(replaced)} of the config's "
                    "entries with that `move`. To keep one, list it in the scenario too."
                )
            elif replaced:
                self._notices.note(f"In {quoted(scenario.name)}, the events {event.label} replace the config's.")
            at_end = any(np.isclose(other.times, self._end).any() for other in (event, *replaced))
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
        probabilities = np.linspace(0.001, 0.999, 3)[:, None].repeat(system.layout.size, axis=1)
        vectors = system.prior_quantiles(probabilities)
        counts = [0.1 * value_of(self.model.population)] * len(system.initial)
        flows = evaluate(system.moving.values(), system.at_start(vectors, counts))
        before = evaluate(self._fitted.moving.values(), self._fitted.at_start(vectors, counts))
        for transition, new, old in zip(system.moving, flows, chain(before, repeat(0)), strict=False):
            if np.atleast_2d((new < 0) & (old >= 0)).all(axis=0).any():
                cause = f"under it the rate of {transition.label} is negative."
                raise InputError(scenario.place, cause, "A rate must be 0 or more.")


def _expressions_of_tables(scenario: Scenario) -> list[Placed]:
    placed = [(movement.rate, movement.place) for movement in scenario.movements or ()]
    placed += [(event.fraction, event.place) for event in scenario.events]
    network = scenario.contacts.network if scenario.contacts else None
    if network and network.weights:
        placed.append((network.weights, scenario.place))
    return placed
