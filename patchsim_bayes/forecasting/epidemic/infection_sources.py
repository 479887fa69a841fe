"""Shares out the new infections of each interval of a path among the patches whose infectious caused them.

The solver says how many there were. The rates at a few nodes within the interval say only in what shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.forecasting.epidemic.patch_pairs import PairSums, Screening, Values, inputs_of, likeliest
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import as_arguments, evaluate
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Floats, Integers, state, total
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.reproduction.attribution import Attribution
from patchsim_bayes.model.reproduction.infection import Infection
from patchsim_bayes.model.reproduction.linearisation import Unattributable, attributable_flow
from patchsim_bayes.model.spec.transitions import Move

CANDIDATES = 24  # sources a patch that are followed in every draw
_BATCH_FLOATS = 4e6


@dataclass(frozen=True)
class Quadrature:
    times: Floats  # at which a path is given
    ends: Integers  # which of those bound the intervals
    nodes: Integers  # (interval, node), likewise
    weights: tuple[float, ...]  # of an interval's nodes


def _flow_of(system: System, infection: Infection, move: Move) -> Expr:
    parts = (transition for transition in system.moving if transition.counted and transition.move == move)
    return total(attributable_flow(system, infection, transition) for transition in parts)


class InfectionSources:
    def __init__(self, system: System, infection: Infection, quadrature: Quadrature) -> None:
        """`system` tracks the infections, so that its paths hold their running totals."""
        self._system, self._quadrature, count = system, quadrature, len(system.model.variables)
        moves = {count + row: leaf.payload for row, leaf in enumerate(system.flows) if leaf.payload in infection.moves}
        self._rows = list(moves)
        self._flows = [_flow_of(system, infection, move) for move in moves.values()]
        attribution = Attribution(system, infection, self._flows)
        self._caused, self._chains = attribution.caused, attribution.chains(as_arguments(moves))
        self._products = nodes_of("couple", *self._flows)
        self._width = max([system.size, *(len(each.payload.rows) for each in self._products if each.args[1:])])
        self._sums: list[PairSums] = []
        self.pairs = np.zeros(0, np.intp)  # as `target * patches + source`, in order

    @property
    def crosses(self) -> bool:
        """Whether anyone is infected by another patch's infectious."""
        return any(each.links for each in self._chains)

    @property
    def has_local_term(self) -> bool:
        return any(not each.links for each in self._chains)

    @property
    def needs_pilot(self) -> bool:
        return len(self._system.model.strata.patches) > CANDIDATES and self.crosses

    def choose_pairs(self, pilot: list[tuple[Floats, Floats]]) -> None:
        """All of a small model's. In a large one, the vectors and paths of a few draws show which are worth it."""
        strata, count = self._system.model.strata, len(self._system.model.strata.patches)
        screenings = [Screening(each, strata) for each in self._chains if each.links]
        for values, shape, _ in (each for vectors, paths in pilot for each in self._batches(vectors, paths)):
            for screening in screenings:
                screening.add(values, shape, self._quadrature.nodes.size)
        self.pairs = np.arange(count**2) if count <= CANDIDATES else likeliest(screenings, count, CANDIDATES)
        self._sums = [PairSums(each, self.pairs, strata) for each in self._chains]
        self._width = max([self._width, *(each.width for each in self._sums)])

    def __call__(self, vectors: Floats, paths: Floats) -> tuple[Floats, Floats]:
        """The infections of each (draw, pair), and those of each (draw, patch) that other patches caused."""
        count = len(self._system.model.strata.patches)
        by_pair, caused = np.zeros((len(paths), len(self.pairs))), np.zeros((len(paths), count))
        for values, shape, own in self._batches(vectors, paths):
            by_pair += sum(each(values, shape) for each in self._sums)
            caused += own.reshape(len(paths), count, -1).sum(axis=-1)
        imported, slack = caused - by_pair[:, self.pairs % (count + 1) == 0], 1e-6 * (np.abs(caused) + 1)
        if not (np.isfinite(by_pair).all() and np.isfinite(imported).all()):
            raise Unattributable("a rate of infection has no finite value when nobody is infectious")
        if (by_pair < -slack[:, self.pairs // count]).any() or (imported < -slack).any():
            raise Unattributable("the infectious of some patch lower a rate of infection rather than add to it")
        return np.maximum(by_pair, 0), np.where(imported > 1e-12 * caused, imported, 0)

    def _batches(self, vectors: Floats, paths: Floats) -> Iterator[tuple[Values, tuple[int, ...], Floats]]:
        """For some intervals at a time: the chains' inputs, their shape, and the infections that have a source."""
        system, rule = self._system, self._quadrature
        wanted, weights = [e for chain in self._chains for e in inputs_of(chain)], np.array(rule.weights)[:, None]
        step = max(int(_BATCH_FLOATS / (len(paths) * len(weights) * self._width)), 1)
        for first in range(0, len(rule.nodes), step):
            nodes, ends = rule.nodes[first : first + step].ravel(), rule.ends[first : first + step + 1]
            shape, times = (len(paths), len(nodes), system.size), rule.times[nodes, None]
            given = system.layout.given(vectors[:, None]) | {TIME: times, HELD_TIME: times}
            given |= {state(row): paths[:, nodes, row] for row in range(len(system.model.variables))}
            given |= {e: np.maximum(given[e], 0) for e in map(state, range(len(system.model.compartments)))}
            shared = [*self._products, *self._flows]
            given |= dict(zip(shared, evaluate(shared, given), strict=True))
            scales = []
            for row, flow in zip(self._rows, self._flows, strict=True):
                rates = np.broadcast_to(given[flow], shape).reshape(len(paths), -1, len(weights), system.size)
                rate = np.einsum("dins,n->dis", rates, rule.weights)
                scale = np.divide(np.diff(paths[:, ends, row], axis=1), rate, np.zeros(rate.shape), where=rate > 1e-200)
                scales.append((scale[:, :, None] * weights).reshape(shape))
            values = evaluate([*wanted, *self._caused], given | as_arguments(scales))
            caused = sum((scale * own).sum(axis=1) for scale, own in zip(scales, values[len(wanted) :], strict=True))
            yield dict(zip(wanted, values, strict=False)), shape, np.asarray(caused)
