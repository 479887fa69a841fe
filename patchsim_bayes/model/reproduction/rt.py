"""The effective reproduction number: how many one new case would infect, anywhere, if all stayed as it is now.

Every factor of a rate is held at its present value, which makes the flows linear in the infected. With F the new
infections of the first species for each unit of an infected variable, and -V the other flows, the numbers u that one
unit goes on to infect solve u V = 1 F. These are the column sums of the next-generation matrix. The infections of
other species are part of V, so a generation runs from a case of the first to the next.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.evaluation import as_arguments, evaluate
from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, Floats, Varies, node, state, total
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.reproduction.infection import Infection
from patchsim_bayes.model.reproduction.linearisation import (
    Linearisation,
    Unattributable,
    attributable_flow,
    resolved_rate,
)
from patchsim_bayes.model.spec.transitions import Transition

_MOST_ROUNDS, _TOLERANCE, _UNBOUNDED = 5000, 1e-5, 1e9
_TRACE = 1e-40  # of the infected, which stands for none, so that a rate per case has its limit
_FEW = 1e-9  # of the people, who would be infected where there are no new cases to average over

Given = Mapping[Expr, Any]


class EffectiveReproduction:
    """Raises `Unattributable` where the model has none."""

    def __init__(self, system: System, infection: Infection) -> None:
        if not infection.onward:
            raise Unattributable("those who are infected do not pass the infection on")
        self._system, self._infection = system, infection
        self._new = {route: attributable_flow(system, infection, route) for route in infection.of_first_species}
        self._held: dict[Expr, Expr] = {}  # the rates per capita, each under a leaf that hides how it varies
        leaves = [self._leaf(variable) for variable in infection.onward]
        changes = [self._change(variable) for variable in infection.onward]
        infections = total(self._new.values())
        slopes = Linearisation(system, infection, [infections, *changes]).slopes
        between = [product for product in nodes_of("couple", *changes) if product in slopes]
        self._gains = pull_back([(infections, ONE)], leaves, slopes)
        by_row = (pull_back([(change, ONE)], [*leaves, *between], slopes)[: len(leaves)] for change in changes)
        self._local_losses = [-slope for row in by_row for slope in row]
        seeds = zip(changes, as_arguments(leaves), strict=True)
        self._passed_on = pull_back(seeds, leaves, slopes) if between else None
        self._may_have_no_limit = bool(nodes_of("power", infections) + nodes_of("sqrt", infections))

    def _leaf(self, variable: str) -> Expr:
        return state(self._system.model.variables.index(variable))

    def _change(self, variable: str) -> Expr:
        """By all but new infections of the first species."""
        system = self._system
        if variable in system.model.continuous:
            return system.change[system.model.variables.index(variable)]
        arriving = (move for move in system.moving if move.target == variable and move not in self._new)
        gain = total(transition.arrivals(self._arriving(transition), whole=False) for transition in arriving)
        return gain - total(self._departing(move) for move in system.moving if move.source == variable)

    def _arriving(self, transition: Transition) -> Expr:
        if transition in self._infection.shedding or transition in self._infection.transitions:
            return attributable_flow(self._system, self._infection, transition)
        return self._departing(transition) if transition.source in self._infection.onward else ZERO

    def _departing(self, transition: Transition) -> Expr:
        rate = resolved_rate(self._system, transition)
        if rate.varies & Varies.STATE:
            rate = self._held.setdefault(rate, node("held_rate", payload=len(self._held)))
        return rate * self._leaf(str(transition.source))

    def mean(self, given: Given, summed: Callable[[Any], Floats]) -> Floats:
        """Over the new cases in each sum of strata that `summed` makes, or over those that there would be."""
        shape = np.shape(given[state(0)])
        people = sum((given[state(row)] for row in range(len(self._system.model.compartments))), np.zeros(shape))
        now = self._with_at_least(given, np.where(people > 0, _TRACE, 0))
        offspring = dict(zip(self._infection.onward, self._offspring(now, people), strict=True))

        def weighted_by(weights: Sequence[Any]) -> Floats:
            weights = [np.broadcast_to(np.maximum(weight, 0), shape) for weight in weights]
            by_route = zip(weights, (offspring.get(str(move.target), 0) for move in self._new), strict=True)
            weighted = sum(np.where(weight > 0, weight * caused, 0) for weight, caused in by_route)
            return summed(weighted) / summed(sum(weights))

        means = weighted_by(evaluate(self._new.values(), now))
        if np.isnan(means).any():
            possible = evaluate(self._new.values(), self._with_at_least(given, _FEW * people))
            means = np.where(np.isnan(means), weighted_by(possible), means)
        if np.isnan(means).any():  # as while transmission is switched off
            exposed = [given[self._leaf(str(transition.source))] for transition in self._new]
            means = np.where(summed(np.broadcast_to(sum(possible), shape)) > 0, means, weighted_by(exposed))
        return means

    def _with_at_least(self, given: Given, least: Floats) -> dict[Expr, Any]:
        leaves = map(self._leaf, self._infection.infected)
        return {**given, **{leaf: np.maximum(given[leaf], least) for leaf in leaves}}

    def _offspring(self, given: dict[Expr, Any], people: Floats) -> list[Floats]:
        """For each variable. It is NaN where there is no end to them."""
        given = given | dict(zip(self._held.values(), evaluate(self._held, given), strict=True))
        gains = self._limit_of_gains(given)
        stays = self._stays(given)
        count = len(gains)

        def solved(rates: list[Floats]) -> list[Any]:
            return [sum(rates[row] * stays[..., row, column] for row in range(count)) for column in range(count)]

        offspring = solved(gains)
        if self._passed_on is None:
            return offspring

        # Where infection also passes between strata, Jacobi's iteration follows it there.
        def known_where_empty(numbers: list[Any]) -> list[Any]:
            return [np.where(people > 0, number, np.nan_to_num(number)) for number in numbers]

        offspring = known_where_empty(offspring)
        for _ in range(_MOST_ROUNDS):
            passed_on = evaluate(self._passed_on, given | as_arguments(offspring))
            changes = known_where_empty(solved([gain + passed for gain, passed in zip(gains, passed_on, strict=True)]))
            offspring = [number + change for number, change in zip(offspring, changes, strict=True)]
            unsettled = [
                np.abs(change) > _TOLERANCE * number for number, change in zip(offspring, changes, strict=True)
            ]
            if not any((mask & (number < _UNBOUNDED)).any() for number, mask in zip(offspring, unsettled, strict=True)):
                break
        return [np.where(mask, np.nan, number) for number, mask in zip(offspring, unsettled, strict=True)]

    def _limit_of_gains(self, given: dict[Expr, Any]) -> list[Floats]:
        """Under `I ** 0.9` there is none as the infected vanish."""
        gains = evaluate(self._gains, given)
        if not self._may_have_no_limit:
            return gains
        leaves = map(self._leaf, self._infection.infected)
        fewer = {leaf: np.where(given[leaf] == _TRACE, _TRACE**2, given[leaf]) for leaf in leaves}
        pairs = zip(gains, evaluate(self._gains, given | fewer), strict=True)
        return [np.where(nearer > 1.001 * gain + 1e-12, np.nan, gain) for gain, nearer in pairs]

    def _stays(self, given: Given) -> Floats:
        """(..., variable, variable): the inverse of V within each stratum."""
        count = len(self._gains)
        losses = np.stack(np.broadcast_arrays(*evaluate(self._local_losses, given)), axis=-1)
        losses = losses.reshape(*losses.shape[:-1], count, count)
        never_leave = ~(np.abs(np.linalg.det(losses)) > 0)[..., None, None]
        stays = np.linalg.inv(np.where(never_leave, np.eye(count), losses))
        longest = np.abs(stays).max(axis=(-2, -1), keepdims=True)
        multiply = (stays < -1e-12 * longest).any(axis=(-2, -1), keepdims=True)  # by themselves, as in a reservoir
        return np.where(never_leave | multiply, np.nan, stays)
