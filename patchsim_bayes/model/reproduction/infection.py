"""Which transitions are new infections, and of which species, from how the flows behave rather than from names."""

from collections.abc import Collection
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Expr, total
from patchsim_bayes.model.reproduction.probing import Probe
from patchsim_bayes.model.spec.model import whole_of
from patchsim_bayes.model.spec.species import Link, downstream, transition_links, upstream
from patchsim_bayes.model.spec.transitions import Transition


@dataclass(frozen=True)
class Infection:
    transitions: tuple[Transition, ...] = ()  # of every species, whether or not they lead to transmission
    susceptible: frozenset[str] = frozenset()
    infected: tuple[str, ...] = ()  # infectious, or on the way to being so
    species: tuple[tuple[str, ...], ...] = ()  # the compartments of each. Results are of the first
    onward: tuple[str, ...] = ()  # those of the infected variables that an infection of the first species leads to
    shedding: frozenset[Transition] = frozenset()  # the inflows that the infected raise, as they do not births
    shed_into: tuple[str, ...] = ()  # the compartments that those fill with no species, but a pathogen or a tally

    @property
    def of_first_species(self) -> tuple[Transition, ...]:
        return tuple(transition for transition in self.transitions if transition.source in self.species[0])

    @property
    def moves(self) -> tuple[Link, ...]:
        """The infections of the first species, as `flow()` names them."""
        return moves_of(self.of_first_species)

    @property
    def dead_ends(self) -> tuple[Transition, ...]:
        """The infections that lead to no transmission."""
        return tuple(transition for transition in self.transitions if transition.target not in self.infected)

    @property
    def other_species(self) -> frozenset[str]:
        return frozenset(compartment for members in self.species[1:] for compartment in members)

    @property
    def named_species(self) -> list[list[str]]:
        """As the user knows their compartments, with stages as one."""
        return [list(dict.fromkeys(map(whole_of, members))) for members in self.species]


def moves_of(transitions: Collection[Transition]) -> tuple[Link, ...]:
    return tuple(dict.fromkeys((str(transition.move[0]), str(transition.move[1])) for transition in transitions))


def first_species_size(system: System, infection: Infection) -> Expr:
    """In each stratum at the start. It is what an attack rate is a share of."""
    initial = dict(zip(system.model.variables, system.initial, strict=True))
    if not infection.other_species:
        return system.model.population - total(initial[compartment] for compartment in infection.shed_into)
    return total(initial[compartment] for compartment in infection.species[0])


_known: WeakKeyDictionary[System, Infection] = WeakKeyDictionary()


def find_infection(system: System) -> Infection:
    """An infection takes people who are not infected, at a rate that the infected raise."""
    if system not in _known:
        _known[system] = _Search(system).infection() if system.model.compartments else Infection()
    return _known[system]


class _Search:
    def __init__(self, system: System) -> None:
        model = system.model
        self._system = system
        self._probe = Probe(system)
        self._moves = transition_links(model)
        self._inner = [move for move in system.moving if move.source and move.target and move.local]
        inflows = (transition for transition in system.moving if transition.source is None)
        self._inflows = {inflow: self._probe.shedders(system.moving[inflow]) for inflow in inflows}
        shedding = self._shedding()
        self._links = self._moves + shedding
        # Something that nobody feeds, such as a rate of contact that drifts, carries no infection.
        carriers = downstream(shedding, {compartment for move in self._moves for compartment in move})
        self._drivers = {
            transition: self._probe.drivers(system.moving[transition], str(transition.source)) & carriers
            for transition in self._inner
            if transition.infection is not False
        }
        self._driven = {transition: drivers for transition, drivers in self._drivers.items() if drivers}

    def infection(self) -> Infection:
        drivers = set[str]().union(*self._driven.values())
        exposed = _sources(self._driven) - drivers
        susceptible = exposed - self._latent(exposed, drivers)
        leading = upstream(self._links, drivers, susceptible) - susceptible
        transmitting = [move for move in self._driven if move.source in susceptible and move.target in leading]
        infectious = set[str]().union(*(self._driven[transition] for transition in transmitting))
        infected = upstream(self._links, infectious, susceptible) - susceptible
        infections = {*transmitting, *self._further(transmitting, exposed, infected)}
        transitions = tuple(move for move in self._inner if move in infections or move.infection)
        species = self._species(transitions, infected)
        passing = [(driver, str(move.target)) for move in transitions for driver in self._drivers[move]]
        first = [move for move in transitions if move.source in species[0]]
        onward = downstream(self._links + passing, _targets(first), susceptible) & infected
        variables = self._system.model.variables
        shedding = frozenset(inflow for inflow, shedders in self._inflows.items() if shedders & infected)
        hosts = {compartment for members in species for compartment in members}
        shed_into = downstream(self._moves, _targets(shedding) - hosts)
        return Infection(
            transitions=transitions,
            susceptible=frozenset(_sources(transitions) - infected),
            infected=tuple(variable for variable in variables if variable in infected),
            species=species,
            onward=tuple(variable for variable in variables if variable in onward),
            shedding=shedding,
            shed_into=tuple(variable for variable in variables if variable in shed_into),
        )

    def _species(self, transitions: Collection[Transition], infected: set[str]) -> tuple[tuple[str, ...], ...]:
        """Age groups that are written out, as in SISe3, are not joined either, but they are one species.

        They catch the infection from the same sources, all pass it on, and all fit into the population.
        """
        hosts = [members for members in self._probe.connected if _sources(transitions) & set(members)]
        sources = {
            members: set[str]().union(*(self._drivers[route] for route in transitions if route.source in members))
            for members in hosts
        }
        alike = [members for members in hosts if sources[members] == sources[hosts[0]] and infected & set(members)]
        together = tuple(compartment for members in alike for compartment in members)
        if len(alike) > 1 and alike[0] == hosts[0] and self._probe.fit_the_population(together):
            return (together, *(members for members in hosts if members not in alike))
        return tuple(hosts)

    def _shedding(self) -> list[Link]:
        """From each variable to the continuous ones that it feeds, and to the compartments whose inflow it raises."""
        system, model = self._system, self._system.model
        slopes = zip(model.continuous, system.slopes, strict=True)
        fed = [(variable, self._probe.shedders(slope)) for variable, slope in slopes]
        fed += [(str(inflow.target), shedders) for inflow, shedders in self._inflows.items()]
        return [(shedder, variable) for variable, shedders in fed for shedder in shedders]

    def _runs_by_itself(self, transition: Transition) -> bool:
        if transition not in self._driven:
            return True
        flow = self._system.moving[transition]
        return self._probe.runs_without(flow, str(transition.source), self._driven[transition])

    def _latent(self, exposed: set[str], drivers: set[str]) -> set[str]:
        """Those that contact hurries along, but that also become infectious by themselves, as in tuberculosis."""
        by_themselves = [(str(move.source), str(move.target)) for move in self._inner if self._runs_by_itself(move)]
        entered = _targets(self._driven)
        progressing = exposed & upstream(by_themselves, drivers, exposed - entered)
        firsts = {members[0] for members in self._probe.connected}
        if progressing & firsts:  # infection also comes from outside, so in the recovered that is no sign of relapse
            return progressing & entered
        return progressing & downstream(self._moves, entered, firsts)

    def _further(self, transmitting: list[Transition], exposed: set[str], infected: set[str]) -> set[Transition]:
        """Infection from outside, reinfection of the latent, and infection that leads to no transmission."""
        susceptible = _sources(transmitting)
        for members in self._probe.connected:
            if susceptible.isdisjoint(members):  # a dead-end host, as people are for West Nile virus
                susceptible |= exposed & {members[0]}
        infections = set()
        for transition, drivers in self._drivers.items():
            source, target = str(transition.source), str(transition.target)
            by_the_infected = not drivers.isdisjoint(infected)
            if target in infected:
                is_reinfection = source in exposed and by_the_infected and not self._runs_by_itself(transition)
                is_infection = source in susceptible or is_reinfection
            else:
                is_infection = source in susceptible and by_the_infected
                is_infection = is_infection and not self._only_shelters(target, susceptible, infected)
            if is_infection:
                infections.add(transition)
        return infections

    def _only_shelters(self, compartment: str, susceptible: set[str], infected: set[str]) -> bool:
        """Whether it holds the uninfected, such as traced contacts or the cautious.

        They can still be infected, or they go straight back to where they can, as the infected do not.
        """
        if compartment in susceptible:
            return True
        stages = self._system.model.stages_of(whole_of(compartment))
        exits = {target for source, target in self._moves if source in stages and target not in stages}
        members = next(members for members in self._probe.connected if compartment in members)
        returning = {source for source, target in self._moves if target in susceptible}
        transmitters = infected.intersection(members)
        return bool(exits) and exits <= susceptible and bool(transmitters) and returning.isdisjoint(transmitters)


def _sources(transitions: Collection[Transition]) -> set[str]:
    return {str(transition.source) for transition in transitions}


def _targets(transitions: Collection[Transition]) -> set[str]:
    return {str(transition.target) for transition in transitions}
