"""Which transitions are new infections, found from how the flows behave rather than from names."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates, nominal_values
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Floats
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.transitions import Transition

_PROBE_TIMES = np.array([0.0, 30.5, 200.5])[:, None]  # more than one, as transmission may be switched on later


@dataclass(frozen=True)
class Infection:
    transitions: tuple[Transition, ...]
    susceptible: frozenset[str]
    infected: tuple[str, ...]  # infectious, or on the way to being so

    @property
    def moves(self) -> tuple[tuple[str, str], ...]:
        """As `flow()` names them."""
        return tuple(dict.fromkeys((str(each.move[0]), str(each.move[1])) for each in self.transitions))


def find_infection(system: System) -> Infection:
    """An infection is driven by compartments other than its source, and leads to a compartment that drives one."""
    # A prior may be centred on 0, where its route of infection would not show.
    vector = np.ones((1, 1, size := system.layout.size))
    if system.priors:
        vector = np.array([nominal_values(system), Coordinates(system).to_values(np.full(size, 0.7))])[:, None]
    inner = [each for each in system.moving if each.source and each.target and each.local]
    probes = {each: _probe(system, vector, system.moving[each], str(each.source)) for each in inner}
    driven = {each: drivers for each, (drivers, _) in probes.items() if drivers}
    drivers = set().union(*driven.values())
    targets = {each.target for each in driven}
    # A latent class that contact hurries along has a driven exit too, but it also progresses by itself.
    latent = {each for each in driven if probes[each][1] and each.source in targets}
    susceptible = {str(each.source) for each in driven if each not in latent} - drivers
    links = moves(system.model)
    for index, text in enumerate(system.model.continuous, start=len(system.model.compartments)):
        shedding = _probe(system, vector, system.change[index], next(iter(system.model.compartments), ""))[0]
        links += [(each, text) for each in shedding]
    leading = upstream(links, drivers, susceptible) - susceptible
    transitions = tuple(each for each in driven if each.source in susceptible and each.target in leading)
    infected = upstream(links, set().union(*(driven[each] for each in transitions)), susceptible) - susceptible
    in_order = tuple(text for text in system.model.variables if text in infected)
    return Infection(transitions, frozenset(str(each.source) for each in transitions), in_order)


def moves(model: Model) -> list[tuple[str, str]]:
    return [(each.source, each.target) for each in model.transitions if each.source and each.target]


def upstream(links: list[tuple[str, str]], ends: set[str], barriers: set[str] | frozenset[str]) -> set[str]:
    """The variables from which `ends` can be reached, going back no further than a barrier."""
    found, size = set(ends), -1
    while size < len(found):
        size = len(found)
        found |= {source for source, target in links if target in found and target not in barriers}
    return found


def _probe(system: System, vector: Floats, flow: Expr, source: str) -> tuple[set[str], bool]:
    """The variables whose presence raises a flow while nearly all are in `source`, and whether it runs without."""
    names = system.model.variables
    people = np.broadcast_to(value_of(system.model.population), system.size)

    def with_some(other: str | None) -> Floats:
        counts = [people * (0.9 if text == source else 0.1 if text == other else 0.0) for text in names]
        return value_of(flow, system.at_start(vector, counts) | {TIME: _PROBE_TIMES, HELD_TIME: _PROBE_TIMES})

    alone = with_some(None)
    others = {names[each.payload] for each in nodes_of("state", flow)} - {source}
    return {other for other in others if np.any(with_some(other) > alone * (1 + 1e-9))}, bool(np.any(alone > 0))
