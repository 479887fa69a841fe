"""The meaning of the user's names and special functions, in terms that an engine can compute."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from patchsim_bayes.model.expressions.coupling import Matrix, couple
from patchsim_bayes.model.expressions.graph import (
    HELD_TIME,
    ONE,
    TIME,
    ZERO,
    Expr,
    Varies,
    apply,
    constant,
    less,
    literal,
    name,
    node,
    state,
    total,
    unless_zero,
    where,
)
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import nodes_of, ordered, rebuilt, substitute
from patchsim_bayes.model.spec.layout import Layout, layout_of
from patchsim_bayes.model.spec.model import Change, Model, overridden, whole_of

_YEAR = 365
BUILT_IN = ("t", "pi", "N")
STRATUM_TOTAL = node("stratum_total", varies=Varies.STATE | Varies.STRATUM)


def flow_leaf(source: str, target: str) -> Expr:
    return node("flowed", payload=(source, target), varies=Varies.STATE | Varies.STRATUM)


class Integrand(NamedTuple):
    """In place of a move, the payload of a leaf that stands for an integral over time."""

    label: str
    value: Expr


LENGTH = node("length", varies=Varies.TIME | Varies.STRATUM)  # of a report's period


class Resolver:
    """Resolves expressions in two stages. The `inputs`, by default the fitted names, are left as leaves."""

    def __init__(self, model: Model, inputs: Layout | None = None) -> None:
        self.model = model
        self._unchanged = _built_in_and_variables(model)
        self._to_first: dict[Varies, Matrix] = {}
        self._patch_count = constant(len(model.strata.patches))
        self._definitions: dict[str, Expr] = {}
        self.fitted_values: dict[str, Expr] = {}  # as each prior's structure makes them of the inputs
        inputs = inputs or layout_of(model)
        for parameter in model.in_dependency_order():
            self._define(parameter, inputs)
        self._meanings = self._changed(model.changes) if model.changes else self._unchanged

    def _define(self, parameter: str, inputs: Layout) -> None:
        model = self.model
        is_input = parameter in inputs.per
        value = inputs.leaf(parameter) if is_input else model.parameters[parameter]
        if is_input and parameter in model.priors:
            structure = model.priors[parameter].structure.mapped(self.static)
            self.fitted_values[parameter] = structure.values(value, inputs.rows(parameter), model.strata.size)
            value = structure.in_the_run(self.fitted_values[parameter], model.start)
        self._definitions[parameter] = overridden(value, model.overrides.get(parameter, ()))
        self._unchanged[name(parameter)] = self.unchanged(self._definitions[parameter])

    def _changed(self, changes: Sequence[Change]) -> dict[Expr, Expr]:
        """A name that is derived from a changed one follows it."""
        meanings = dict(self._unchanged)
        for parameter, definition in self._definitions.items():
            value = _inlined(definition, meanings)
            for change in changes:
                if parameter in change.parameters:
                    new = self.unchanged(change.parameters[parameter])
                    value = new if change.active is ONE else where(less(0, change.active), new, value)
            meanings[name(parameter)] = value
        return meanings

    def inline(self, root: Expr) -> Expr:
        """The first stage: every name is replaced by its definition."""
        return _inlined(root, self._meanings)

    def unchanged(self, root: Expr) -> Expr:
        """The same, as if no scenario had changed anything."""
        return _inlined(root, self._unchanged)

    def resolve(self, root: Expr) -> Expr:
        """An expression as it is during the run."""
        return self._expand(self.inline(root), self.stratum_total, self.model.changes)

    def static(self, root: Expr) -> Expr:
        """An expression as it is before the run, when N is the population and nothing has changed."""
        return self._expand(self.unchanged(root), self.model.population, ())

    @cached_property
    def initial(self) -> tuple[Expr, ...]:
        given = {variable: self.static(count) for variable, count in self.model.initial.items()}
        at_start = dict.fromkeys([TIME, HELD_TIME, *nodes_of("walk", *given.values())], ZERO)
        given = {variable: substitute(count, at_start) for variable, count in given.items()}
        others = total(count for variable, count in given.items() if variable not in self.model.continuous)
        given.setdefault(self.model.first, self.model.population - others)
        return tuple(
            given.get(variable, ZERO) / self.model.stages.get(variable, 1)
            for variable in map(whole_of, self.model.variables)
        )

    @cached_property
    def stratum_total(self) -> Expr:
        if not self.model.closed:
            return total(state(index) for index in range(len(self.model.compartments)))
        count = len(self.model.compartments)
        return total(self.initial[:count]) if self.model.first in self.model.initial else self.model.population

    @cached_property
    def onset(self) -> Expr | None:
        return self.model.onset and self.static(self.model.onset)

    def _sum_within(self, kept: Varies, value: Expr) -> Expr:
        """Over the strata of each patch, or of each group."""
        strata = self.model.strata
        firsts = strata.first_of(kept)
        if len(firsts) == strata.size:
            return value
        if kept not in self._to_first:
            rows = firsts[strata.unit_of(kept)]
            self._to_first[kept] = Matrix(strata.size, rows, np.arange(strata.size), np.ones(strata.size))
        return couple(self._to_first[kept].transposed, couple(self._to_first[kept], value))

    def _expand(self, root: Expr, stratum_total: Expr, changes: Sequence[Change]) -> Expr:
        """The second stage: special functions become plain operations, guarded where a stratum can be empty."""
        done = {STRATUM_TOTAL: stratum_total}
        counts_people = {STRATUM_TOTAL, self.model.population}
        for current in ordered([root], stop=done):
            if current in done:
                continue
            if current.varies & Varies.STATE or not counts_people.isdisjoint(current.args):
                counts_people.add(current)
            args = tuple(done[arg] for arg in current.args)
            if current.op == "divide" and current.args[1] in counts_people:
                done[current] = per_head(*args)
            elif current.op == "foi":
                done[current] = self._force_under(changes, stratum_total, *args)
            elif current.op == "spread":
                done[current] = self._spread(stratum_total, *args)
            elif current.op == "total":
                done[current] = self._sum_within(Varies.PATCH, *args)
            elif current.op == "patch_mean":
                done[current] = self._sum_within(Varies.GROUP, *args) / self._patch_count
            elif current.op == "average":
                done[current] = node("flowed", (), Integrand(current.payload, *args), STRATUM_TOTAL.varies) / LENGTH
            elif current.op in _EXPANSIONS:
                done[current] = _EXPANSIONS[current.op](*args)
            else:
                done[current] = rebuilt(current, args)
        return done[root]

    def _edge_weights(self, formula: Expr, change: Change) -> Expr:
        """Engines take them as fixed in time, so under a change they are its own throughout."""
        meanings = self._changed([replace(change, active=ONE)]) if change.parameters else self._unchanged
        return self._expand(_inlined(formula, meanings), self.model.population, ())

    def _force_under(self, changes: Sequence[Change], people: Expr, *args: Expr) -> Expr:
        force = self._force_of_infection(Change(ONE, {}, self.model.contacts), people, *args)
        for change in changes:
            if change.contacts:
                force = where(less(0, change.active), self._force_of_infection(change, people, *args), force)
        return force

    def _force_of_infection(self, change: Change, people: Expr, infectious: Expr, contact: Expr = ONE) -> Expr:
        assert change.contacts is not None
        network, contact_matrix = change.contacts.network, change.contacts.contact_matrix
        weights = self._edge_weights(network.weights, change) if network and network.weights else None
        if network and network.commuting:  # those present by day take the place of the residents
            infectious, people = (
                couple(network.matrix.transposed, residents, weights) for residents in (infectious, people)
            )
        pressure = per_head(contact * infectious, people)
        if contact_matrix is not None:
            pressure = couple(contact_matrix, pressure)
        if network is None:
            return pressure
        pressure = couple(network.matrix, pressure, weights)
        return per_head(pressure, couple(network.matrix, ONE, weights)) if network.normalize else pressure

    def _spread(self, people: Expr, value: Expr) -> Expr:
        nearness, amount = self.model.nearness, value * people
        assert nearness is not None
        return per_head(couple(nearness, amount) - amount * couple(nearness, where(less(0, people), 1, 0)), people)


def _built_in_and_variables(model: Model) -> dict[Expr, Expr]:
    meanings = {name("t"): TIME, name("pi"): literal(math.pi), name("N"): STRATUM_TOTAL}
    meanings |= {name(variable): state(index) for index, variable in enumerate(model.variables)}
    for whole in model.stages:
        if whole not in model.variables:
            meanings[name(whole)] = total(meanings[name(stage)] for stage in model.stages_of(whole))
    return meanings


def _inlined(root: Expr, meanings: dict[Expr, Expr]) -> Expr:
    flows = {call: flow_leaf(*(arg.payload for arg in call.args)) for call in nodes_of("flow", root)}
    averages = [call for call in nodes_of("average", root) if call.payload is None]
    for call in averages:  # which keeps its text, to name it in a stored path
        flows[call] = node("average", (_inlined(call.args[0], meanings),), written(call), STRATUM_TOTAL.varies)
    return substitute(root, meanings | flows if flows else meanings)


def per_head(amount: Expr, people: Expr) -> Expr:
    """A division that gives 0 where there is nobody."""
    return amount * unless_zero(people, lambda nonzero: 1 / nonzero)


def _never_negative(base: Expr) -> Expr:
    """A Runge-Kutta stage can dip just below 0, where the solution never goes and a root is NaN."""
    return substitute(base, {count: where(less(count, 0), 0, count) for count in nodes_of("state", base)})


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.op == "literal":  # a whole number
        small = {0: ONE, 1: base, 2: base * base}
        return small.get(exponent.payload) or apply("power", base, exponent)
    base = _never_negative(base)
    rising = where(apply("equal", exponent, 1), base, 0)  # so that a first power has its slope at 0 too
    at_zero = where(less(0, exponent), rising, where(less(exponent, 0), math.inf, 1))
    return unless_zero(base, lambda nonzero: apply("power", nonzero, exponent), at_zero)


def _sqrt(base: Expr) -> Expr:
    return unless_zero(_never_negative(base), lambda nonzero: apply("sqrt", nonzero))


def _step(x: Expr) -> Expr:
    """A switch at a known time becomes a stop, so it can be read in the middle of each interval."""
    held = x if x.varies & (Varies.STATE | Varies.INPUT) else substitute(x, {TIME: HELD_TIME})
    return where(apply("at_least", held, 0), 1, 0)


def _seasonal(*args: Expr) -> Expr:
    """The value whose end comes next, strictly after today, going round the year."""

    def in_year(day: Expr) -> Expr:
        return day - _YEAR * apply("floor", day / _YEAR)

    today = in_year(apply("floor", HELD_TIME))
    waits = [in_year(end) - today + where(apply("at_least", today - in_year(end), 0), _YEAR, 0) for end in args[::2]]
    soonest, chosen = waits[0], args[1]
    for wait, value in zip(waits[1:], args[3::2], strict=True):
        is_sooner = less(wait, soonest)
        soonest, chosen = where(is_sooner, wait, soonest), where(is_sooner, value, chosen)
    return chosen


_EXPANSIONS: dict[str, Callable[..., Expr]] = {"power": _power, "sqrt": _sqrt, "step": _step, "seasonal": _seasonal}
