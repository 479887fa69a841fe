"""The effective reproduction number: how many one new case would infect, anywhere, if all stayed as it is now.

With F the derivatives of new infections in the infected variables, and -V those of the other moves, the numbers u that
one unit of each variable goes on to infect solve u V = 1 F. These are the column sums of the next-generation matrix.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from patchsim_bayes.model.equations.solvers import net_change
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.evaluation import as_arguments, evaluate
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, Varies, state, total
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.reproduction.infection import Infection

_MOST_ROUNDS = 5000


class EffectiveReproduction:
    def __init__(self, system: System, infection: Infection) -> None:
        model, moving, names = system.model, system.moving, infection.infected
        rows = [model.variables.index(text) for text in names]
        others = net_change(model, {each: flow for each, flow in moving.items() if each not in infection.transitions})
        others = [[*others, *system.change[len(model.compartments) :]][row] for row in rows]
        self._arrivals = [total(moving[own] for own in infection.transitions if own.target == text) for text in names]
        sources = {each: state(model.variables.index(str(each.source))) for each in infection.transitions}
        self._exposed = [total(own for each, own in sources.items() if each.target == text) for text in names]
        # In I / N the numerator infects, and the denominator only says how many share the contacts.
        shares = [each for each in nodes_of("divide", *others, *self._arrivals) if each.args[0] is ONE]
        leaves, count = [*map(state, rows), *shares], len(rows)
        between = [each for each in nodes_of("couple", *others) if each.varies & Varies.STATE]
        self._gains = pull_back([(total(self._arrivals), ONE)], leaves)[:count]
        self._local = [-slope for each in others for slope in pull_back([(each, ONE)], [*leaves, *between])[:count]]
        self._passed_on = pull_back(zip(others, as_arguments(rows), strict=True), leaves)[:count] if between else None

    def mean(self, given: Mapping[Expr, Any], summed: Callable[[Any], Floats]) -> Floats:
        """Over the new cases in each sum of strata that `summed` makes; where there are none, over the exposed."""
        offspring, shape = self._offspring(given), np.shape(given[state(0)])
        means = []
        for weights in (evaluate(self._arrivals, given), evaluate(self._exposed, given)):
            weights = [np.broadcast_to(np.maximum(each, 0), shape) for each in weights]
            weighted = sum(np.where(each > 0, each * own, 0) for each, own in zip(weights, offspring, strict=True))
            means.append(summed(weighted) / summed(sum(weights)))
            if not np.isnan(means[0]).any():
                return means[0]
        return np.where(np.isnan(means[0]), means[1], means[0])

    def _offspring(self, given: Mapping[Expr, Any]) -> list[Floats]:
        gains, count = evaluate(self._gains, given), len(self._gains)
        local = np.stack(np.broadcast_arrays(*evaluate(self._local, given)), axis=-1)
        local = local.reshape(*local.shape[:-1], count, count)
        stuck = ~(np.abs(np.linalg.det(local)) > 0)  # the infected never leave, or nobody is there
        stays = np.where(
            stuck[..., None, None], np.nan, np.linalg.inv(np.where(stuck[..., None, None], np.eye(count), local))
        )

        def solved(rates: list[Floats]) -> list[Any]:
            return [sum(rates[row] * stays[..., row, column] for row in range(count)) for column in range(count)]

        offspring = solved(gains)
        # Where infection also moves between strata by itself, Jacobi's iteration follows it there.
        for _ in range(_MOST_ROUNDS if self._passed_on else 0):
            passed_on = evaluate(self._passed_on or (), {**given, **as_arguments(map(np.nan_to_num, offspring))})
            changes = solved([gain + each for gain, each in zip(gains, passed_on, strict=True)])
            offspring = [own + change for own, change in zip(offspring, changes, strict=True)]
            if not any((np.abs(change) > 1e-5 * own).any() for own, change in zip(offspring, changes, strict=True)):
                return offspring
        return [np.where(self._passed_on is None, each, np.nan) for each in offspring]
