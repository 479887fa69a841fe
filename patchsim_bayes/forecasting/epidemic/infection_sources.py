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
        self._system, self._quadrature = system, quadrature
        count = len(system.model.variables)
        moves = {count + row: leaf.payload for row, leaf in enumerate(system.flows) if leaf.payload in infection.moves}
        self._rows = list(moves)
        self._flows = [_flow_of(system, infection, move) for move in moves.values()]
        attribution = Attribution(system, infection, self._flows)
        self._caused = attribution.caused
        self._chains = attribution.chains(as_arguments(moves))
        self._products = nodes_of("couple", *self._flows)
        weighted_edges = [len(product.payload.rows) for product in self._products if product.args[1:]]
        self._width = max([system.size, *weighted_edges])
        self._sums: list[PairSums] = []
        self.pairs = np.zeros(0, np.intp)  # as `target * patches + source`, in order

    @property
    def crosses(self) -> bool:
        """Whether anyone is infected by another patch's infectious."""
        return any(chain.links for chain in self._chains)

    @property
    def has_local_term(self) -> bool:
        return any(not chain.links for chain in self._chains)

    @property
    def needs_pilot(self) -> bool:
        return len(self._system.model.strata.patches) > CANDIDATES and self.crosses

    def choose_pairs(self, pilot: list[tuple[Floats, Floats]]) -> None:
        """All of a small model's. In a large one, the vectors and paths of a few draws show which are worth it."""
        strata = self._system.model.strata
        count = len(strata.patches)
        screenings = [Screening(chain, strata) for chain in self._chains if chain.links]
        for vectors, paths in pilot:
            for values, shape, _ in self._batches(vectors, paths):
                for screening in screenings:
                    screening.add(values, shape, self._quadrature.nodes.size)
        self.pairs = np.arange(count**2) if count <= CANDIDATES else likeliest(screenings, count, CANDIDATES)
        self._sums = [PairSums(chain, self.pairs, strata) for chain in self._chains]
        self._width = max([self._width, *(sums.width for sums in self._sums)])

    def __call__(self, vectors: Floats, paths: Floats) -> tuple[Floats, Floats]:
        """The infections of each (draw, pair), and those of each (draw, patch) that other patches caused."""
        count = len(self._system.model.strata.patches)
        by_pair, caused = np.zeros((len(paths), len(self.pairs))), np.zeros((len(paths), count))
        for values, shape, by_stratum in self._batches(vectors, paths):
            by_pair += sum(sums(values, shape) for sums in self._sums)
            caused += by_stratum.reshape(len(paths), count, -1).sum(axis=-1)
        is_local = self.pairs % (count + 1) == 0
        imported = caused - by_pair[:, is_local]
        slack = 1e-6 * (np.abs(caused) + 1)
        if not (np.isfinite(by_pair).all() and np.isfinite(imported).all()):
            raise Unattributable("a rate of infection has no finite value when nobody is infectious")
        if (by_pair < -slack[:, self.pairs // count]).any() or (imported < -slack).any():
            raise Unattributable("the infectious of some patch lower a rate of infection rather than add to it")
        return np.maximum(by_pair, 0), np.where(imported > 1e-12 * caused, imported, 0)

    def _batches(self, vectors: Floats, paths: Floats) -> Iterator[tuple[Values, tuple[int, ...], Floats]]:
        """For some intervals at a time: the chains' inputs, their shape, and the infections that have a source."""
        system, rule = self._system, self._quadrature
        wanted = [needed for chain in self._chains for needed in inputs_of(chain)]
        step = max(int(_BATCH_FLOATS / (len(paths) * len(rule.weights) * self._width)), 1)
        for first in range(0, len(rule.nodes), step):
            nodes = rule.nodes[first : first + step].ravel()
            ends = rule.ends[first : first + step + 1]
            shape = (len(paths), len(nodes), system.size)
            given = self._given_at(nodes, vectors, paths)
            scales = [
                self._scale(np.broadcast_to(given[flow], shape), np.diff(paths[:, ends, row], axis=1))
                for row, flow in zip(self._rows, self._flows, strict=True)
            ]
            values = evaluate([*wanted, *self._caused], given | as_arguments(scales))
            by_flow = zip(scales, values[len(wanted) :], strict=True)
            caused = sum((scale * rate).sum(axis=1) for scale, rate in by_flow)
            yield dict(zip(wanted, values, strict=False)), shape, np.asarray(caused)

    def _given_at(self, nodes: Integers, vectors: Floats, paths: Floats) -> dict[Expr, Floats]:
        """The leaves' values, and those of the flows and matrix products, which several expressions share."""
        model = self._system.model
        times = self._quadrature.times[nodes, None]
        given = self._system.layout.given(vectors[:, None]) | {TIME: times, HELD_TIME: times}
        for row in range(len(model.variables)):
            values = paths[:, nodes, row]
            given[state(row)] = np.maximum(values, 0) if row < len(model.compartments) else values
        shared = [*self._products, *self._flows]
        return given | dict(zip(shared, evaluate(shared, given), strict=True))

    def _scale(self, rates: Floats, infections: Floats) -> Floats:
        """The factor on the rates at the nodes that makes them add up to each interval's infections."""
        weights = self._quadrature.weights
        draws, _, strata = rates.shape
        summed = np.einsum("dins,n->dis", rates.reshape(draws, -1, len(weights), strata), weights)
        scale = np.divide(infections, summed, np.zeros(summed.shape), where=summed > 1e-200)
        return (scale[:, :, None] * np.array(weights)[:, None]).reshape(rates.shape)
