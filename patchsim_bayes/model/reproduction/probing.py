"""Which variables raise a flow, found by evaluating it, so that the way in which it is written does not matter."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates, nominal_values
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Floats, total
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.species import all_links, connected_sets

_TIMES = np.array([0.0, 30.5, 200.5])[:, None]  # more than one, as transmission may be switched on later
_MOST = 0.9  # of the population, who are in a flow's source
_SOME = (0.1, 1e-6)  # the first shows beside any import, and the second before any caution


class Probe:
    """Its trials have nearly everyone in one compartment, and any other species wholly in its first."""

    def __init__(self, system: System) -> None:
        model = system.model
        self._system = system
        self._people = np.broadcast_to(value_of(model.population), system.size)
        self.connected = connected_sets(model.compartments, all_links(model))

    @cached_property
    def _vectors(self) -> Floats:
        """(trial, 1, input). A prior may be centred on 0, where its route of infection would not show."""
        system = self._system
        if not system.priors:
            return np.ones((1, 1, system.layout.size))
        off_centre = Coordinates(system).to_values(np.full(system.layout.size, 0.7))
        return np.array([nominal_values(system), off_centre])[:, None]

    @cached_property
    def _initial(self) -> dict[str, Floats]:
        counts = self._system.initial_counts(self._vectors[0, 0])
        return dict(zip(self._system.model.variables, counts, strict=True))

    @cached_property
    def _backgrounds(self) -> list[Mapping[str, Floats]]:
        """A continuous variable may be a rate, which must be there, or a pathogen, which would hide the others."""
        initial = {variable: self._initial[variable] for variable in self._system.model.continuous}
        present = {variable: np.where(values == 0, 0.5, values) for variable, values in initial.items()}
        return [present, {}] if present else [{}]

    def drivers(self, flow: Expr, source: str) -> set[str]:
        """The other variables whose presence raises a flow out of `source`."""
        read = {self._system.model.variables[leaf.payload] for leaf in nodes_of("state", flow)} - {source}
        drivers: set[str] = set()
        for background in self._backgrounds if read else ():
            counts = self._counts(source, background)
            before = self._value(flow, counts)
            for share in _SOME:
                for variable in read - drivers:
                    if _exceeds(self._value(flow, self._with_more(counts, variable, share)), before):
                        drivers.add(variable)
        return drivers

    def shedders(self, inflow: Expr) -> set[str]:
        """The variables that raise an inflow by more than the first compartment does, which for births none does."""
        first = self._system.model.compartments[0]
        shedders = set()
        for variable in self.drivers(inflow, first):
            for background in self._backgrounds:
                counts = self._counts(first, background)
                with_it, with_first = (self._with_more(counts, more, _SOME[1]) for more in (variable, first))
                is_continuous = variable in self._system.model.continuous
                if is_continuous or _exceeds(self._value(inflow, with_it), self._value(inflow, with_first)):
                    shedders.add(variable)
        return shedders

    def runs_without(self, flow: Expr, source: str, drivers: Collection[str]) -> bool:
        counts = self._counts(source, self._backgrounds[0])
        return bool(np.any(self._value(flow, _without(counts, drivers)) > 0))

    def exposure(self, flow: Expr, source: str, infected: Collection[str]) -> float:
        """The flow out of `source` when a few are in each infected variable, to compare with another source's."""
        counts = self._counts(source, self._backgrounds[0])
        for variable in infected:
            counts = self._with_more(_without(counts, [variable]), variable, _SOME[1])
        return float(np.nansum(self._value(flow, counts)))

    def die_alike(self, compartment: str, other: str) -> bool:
        """Whether both lose people from the population, and at the same rate."""
        counts = dict.fromkeys((compartment, other), 0.5 * self._people)
        deaths = [move for move in self._system.moving if move.target is None]
        flows = [
            total(self._system.moving[death] for death in deaths if death.source == source)
            for source in (compartment, other)
        ]
        first, second = (self._value(flow, counts) for flow in flows)
        return bool(np.any(first > 0)) and np.allclose(first, second, rtol=1e-9, atol=0)

    def fit_the_population(self, compartments: Collection[str]) -> bool:
        return bool(np.all(sum(self._initial[compartment] for compartment in compartments) <= 1.001 * self._people))

    def _counts(self, source: str, background: Mapping[str, Floats]) -> dict[str, Floats]:
        filled = [source if source in members else members[0] for members in self.connected]
        return dict.fromkeys(filled, _MOST * self._people) | dict(background)

    def _with_more(self, counts: Mapping[str, Floats], variable: str, share: float) -> dict[str, Floats]:
        now = counts.get(variable, np.zeros(1))
        unit = np.abs(now) + 1 if variable in self._system.model.continuous else self._people
        return {**counts, variable: now + share * unit}

    def _value(self, flow: Expr, counts: Mapping[str, Floats]) -> Floats:
        every = [counts.get(variable, 0 * self._people) for variable in self._system.model.variables]
        return value_of(flow, self._system.at_start(self._vectors, every) | {TIME: _TIMES, HELD_TIME: _TIMES})


def _without(counts: Mapping[str, Floats], variables: Collection[str]) -> dict[str, Floats]:
    return {variable: count for variable, count in counts.items() if variable not in variables}


def _exceeds(after: Floats, before: Floats) -> bool:
    before = np.nan_to_num(before)  # a formula may have no value with nobody infected
    return bool(np.any(after > before + 1e-11 * np.abs(before)))
