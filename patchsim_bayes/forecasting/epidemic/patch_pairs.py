"""The infections between chosen pairs of patches, without ever holding a matrix of all pairs at all times.

A pair is the number `target * patches + source`. Values are (draw, time, stratum or edge), and may broadcast.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, Varies
from patchsim_bayes.model.reproduction.attribution import Chain, Unattributable
from patchsim_bayes.model.spec.strata import Strata

Values = Mapping[Expr, Floats]
_MOST_PATHS = 2e7
_CACHED_FLOATS, _BLOCK_STRATA, _PILOT_TIMES = 50_000, 256, 32


def inputs_of(chain: Chain) -> list[Expr]:
    """What has to be evaluated for it."""
    return [*chain.factors, *(weights for link in chain.links for weights in link.args[1:])]


def _joined(keys: Integers, wanted: Integers, width: int = 1) -> tuple[Integers, Integers]:
    """Every pair of positions at which `wanted <= keys < wanted + width`, those in `wanted` first."""
    order = np.argsort(keys, kind="stable")
    low, high = (np.searchsorted(keys[order], edge) for edge in (wanted, wanted + width))
    count = int((high - low).sum())
    if count > _MOST_PATHS:
        raise Unattributable(f"there are over {_MOST_PATHS:,.0f} ways in which the strata meet, too many to follow")
    of_wanted = np.repeat(np.arange(len(wanted)), high - low)
    return of_wanted, order[np.arange(count) + (high - np.cumsum(high - low))[of_wanted]]


def _paths(chain: Chain, pairs: Integers, strata: Strata) -> tuple[list[Integers], list[Integers]]:
    """For each way through the links that joins one of the pairs: its strata from the target on, and its edges."""
    patch, count = strata.unit_of(Varies.PATCH), len(strata.patches)
    stops = [np.arange(strata.size)]
    edges: list[Integers] = []
    for number, link in enumerate(chain.links, start=1):
        matrix = link.payload
        if number < len(chain.links):
            way, edge = _joined(matrix.rows, stops[-1])
        else:  # only the edges that end in the source patch of one of the pairs
            way, pair = _joined(pairs, patch[stops[0]] * count, count)
            wanted = stops[-1][way] * count + pairs[pair] % count
            kept, edge = _joined(matrix.rows * count + patch[matrix.columns], wanted)
            way = way[kept]
        stops = [*(earlier[way] for earlier in stops), matrix.columns[edge]]
        edges = [*(earlier[way] for earlier in edges), edge]
    return stops, edges


def _distinct(columns: Sequence[Integers], count: int) -> tuple[Integers, Integers]:
    """Among `count` rows, the first of each kind, and each row's kind."""
    first, kind = np.zeros(1, np.intp), np.zeros(count, np.intp)
    for column in columns:
        _, first, kind = np.unique(kind * (column.max(initial=0) + 1) + column, return_index=True, return_inverse=True)
    return first, kind


def _taken(values: Floats, index: Integers) -> Floats:
    return values if np.shape(values)[-1:] in ((), (1,)) else values[..., index]


def _between_ends(
    chain: Chain, stops: list[Integers], edges: list[Integers]
) -> tuple[Floats, list[tuple[Expr, Integers]]]:
    """For each way, the product of what never changes. And the other factors, with where each way reads them."""
    fixed = np.ones(len(stops[0]))
    between = list(zip(chain.factors[1:-1], stops[1:-1], strict=True))
    for link, edge in zip(chain.links, edges, strict=True):
        if link.args[1:]:
            between.append((link.args[1], edge))
        else:
            fixed *= link.payload.weights[edge]
    changing = []
    for factor, index in between:
        if factor.varies & ~Varies.STRATUM:
            changing.append((factor, index))
        else:
            fixed *= _taken(value_of(factor), index)
    return fixed, changing


class PairSums:
    """Of one chain. What lies between its two ends is multiplied out beforehand, as far as it never changes."""

    def __init__(self, chain: Chain, pairs: Integers, strata: Strata) -> None:
        patch = strata.unit_of(Varies.PATCH)
        stops, edges = _paths(chain, pairs, strata)
        fixed, changing = _between_ends(chain, stops, edges)
        first_of_kind, kind = _distinct([index for _, index in changing], len(fixed))
        first_of_ends, ends = _distinct([stops[0], stops[-1]], len(fixed))
        kinds, entries = len(first_of_kind), len(first_of_ends)
        self._chain = chain
        self._size = strata.size
        self._changing = [(factor, index[first_of_kind]) for factor, index in changing]
        self._targets, self._sources = stops[0][first_of_ends], stops[-1][first_of_ends]
        self._weights = sparse.csr_array((fixed, (ends, kind)), shape=(entries, kinds))
        pair = np.searchsorted(pairs, patch[self._targets] * len(strata.patches) + patch[self._sources])
        self._to_pairs = sparse.csr_array((np.ones(entries), (pair, np.arange(entries))), (len(pairs), entries))
        is_dynamic = any(factor.varies & Varies.DYNAMIC for factor, _ in changing)
        self.width = max(entries, kinds) if is_dynamic else 0

    def __call__(self, values: Values, shape: tuple[int, ...]) -> Floats:
        """(draw, pair), summed over the times."""
        left, right = (np.broadcast_to(values[self._chain.factors[end]], shape) for end in (0, -1))
        if not self._chain.links:
            return (self._to_pairs @ left.sum(axis=1).T).T
        kinds = self._weights.shape[1]
        factors = (_taken(values[factor], index) for factor, index in self._changing)
        changing = reduce(np.multiply, factors, np.ones((1, 1, kinds)))
        between = (self._weights @ changing.reshape(-1, kinds).T).reshape(-1, *changing.shape[:2])
        if between.shape[2] == 1 and self._size**2 < 30 * len(between):
            sums = (left.transpose(0, 2, 1) @ right)[:, self._targets, self._sources].T * between[..., 0]
        else:
            left, right = (end_values.transpose(2, 0, 1).copy() for end_values in (left, right))
            sums = _products(left, right, self._targets, self._sources, between)
        return (self._to_pairs @ sums).T


def _products(left: Floats, right: Floats, rows: Integers, columns: Integers, between: Floats) -> Floats:
    """(entry, draw), from factors that are (stratum or entry, draw, time)."""
    sums = np.empty((len(rows), left.shape[1]))
    step = max(_CACHED_FLOATS // left[0].size, 1)
    for first in range(0, len(rows), step):
        part = slice(first, first + step)
        if between.shape[2] == 1:
            sums[part] = np.vecdot(left[rows[part]], right[columns[part]]) * between[part, :, 0]
        else:
            sums[part] = np.vecdot(left[rows[part]] * between[part], right[columns[part]])
    return sums


class Screening:
    """Finds each patch's likeliest sources roughly: on a coarse grid, and with the links at their means."""

    def __init__(self, chain: Chain, strata: Strata) -> None:
        self._chain, self._strata = chain, strata
        self._ends: list[Floats] = []
        edge_weights = inputs_of(chain)[len(chain.factors) :]
        self._sums: dict[Expr, Any] = dict.fromkeys([*chain.factors[1:-1], *edge_weights], 0.0)
        self._count = 0

    def add(self, values: Values, shape: tuple[int, ...], times: int) -> None:
        """For some of a draw's `times`."""
        starts = np.arange(0, shape[1], max(times // _PILOT_TIMES, 1))
        left, right = (
            np.add.reduceat(np.broadcast_to(values[self._chain.factors[end]], shape), starts, 1) for end in (0, -1)
        )
        self._ends.append(np.stack([left, right / np.diff(starts, append=shape[1])[:, None]]).reshape(2, -1, shape[2]))
        for factor, so_far in self._sums.items():
            self._sums[factor] = so_far + np.array(values[factor], ndmin=3).mean(axis=(0, 1))
        self._count += 1

    def scores(self) -> Any:
        """A sparse (target, source) matrix of patches."""
        strata, chain = self._strata, self._chain
        patch = strata.unit_of(Varies.PATCH)
        means = {factor: summed / self._count for factor, summed in self._sums.items()}
        left, right = (end.T[:, None].copy() for end in np.concatenate(self._ends, 1))
        matrices = [
            link.payload.weighted(means[link.args[1]]) if link.args[1:] else link.payload.sparse for link in chain.links
        ]
        for index, factor in enumerate(chain.factors[1:-1], start=1):
            matrices[index] = sparse.diags_array(np.broadcast_to(means[factor], strata.size)) @ matrices[index]
        by_block = []
        for first in range(0, strata.size, _BLOCK_STRATA):
            block = reduce(sparse.csr_array.dot, matrices[1:], matrices[0][first : first + _BLOCK_STRATA]).tocoo()
            sums = _products(left, right, block.row + first, block.col, block.data[:, None, None])[:, 0]
            ends = patch[block.row + first], patch[block.col]
            by_block.append(sparse.csr_array((np.abs(sums) + 1e-300, ends), shape=(len(strata.patches),) * 2))
        return sum(by_block[1:], by_block[0])


def likeliest(screenings: Sequence[Screening], count: int, most: int) -> Integers:
    """In order, the pairs of each of `count` patches with itself and with its `most` likeliest sources."""
    scores = sum((screening.scores() for screening in screenings), sparse.csr_array((count, count)))
    pairs = [np.arange(count) * (count + 1)]
    for target, (low, high) in enumerate(pairwise(scores.indptr)):
        best = np.argpartition(-scores.data[low:high], most)[:most] if high - low > most else slice(None)
        pairs.append(target * count + scores.indices[low:high][best].astype(np.intp))
    return np.unique(np.concatenate(pairs))
