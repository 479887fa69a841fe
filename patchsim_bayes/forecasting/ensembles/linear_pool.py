"""The quantiles of a mixture of distributions that are each known only by their quantiles.

A member's normal score is taken to be linear between its quantiles and beyond them. So its tails are normal, and equal
quantiles are a point mass, as in distfromq. That package has a spline inside, and hubEnsembles samples from it. Here
the mixture's distribution function is inverted, and whole numbers are taken as counts.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from patchsim_bayes.model.expressions.graph import Floats

_CELLS_AT_ONCE = 2**22
_HALVINGS = 44
_ROUNDING = 1e-12  # of a probability


def linear_pool(quantiles: Floats, weights: Floats, levels: Floats) -> Floats:
    """(task, level), from ordered quantiles (task, member, level) and weights (task, member) that sum to 1."""
    step = max(_CELLS_AT_ONCE // quantiles[0].size ** 2, 1)
    parts = [slice(first, first + step) for first in range(0, len(quantiles), step)]
    return np.concatenate([_pooled(quantiles[part], weights[part], levels) for part in parts])


def _pooled(quantiles: Floats, weights: Floats, levels: Floats) -> Floats:
    are_counts = (quantiles % 1 == 0).all(axis=(1, 2))
    knots = np.where(are_counts[:, None, None], _spread(quantiles), quantiles)
    pooled = _inverted(knots, weights, levels)
    pooled = np.where(are_counts[:, None], np.floor(pooled + 0.5), pooled)
    # A mixture's quantile lies between its members', and so within any bounds that they keep.
    return np.maximum.accumulate(pooled.clip(quantiles.min(axis=1), quantiles.max(axis=1)), axis=1)


def _spread(counts: Floats) -> Floats:
    """A count k stands for the interval from k - 1/2 to k + 1/2, over which its repeats are spaced evenly."""
    same = counts[..., :, None] == counts[..., None, :]
    spread = counts + (np.tril(same).sum(axis=-1) - 0.5) / same.sum(axis=-1) - 0.5
    return np.where(same.all(axis=-1), counts, spread)


def _segments(knots: Floats, scores: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Each member's normal score at the points (task, point), and its slope to their right: (task, member, point)."""
    at = points[:, None, :]
    passed = (knots[:, :, None, :] <= at[..., None]).sum(axis=-1)
    left = (passed - 1).clip(0, len(scores) - 2)
    start, end = (np.take_along_axis(knots, index, axis=2) for index in (left, left + 1))
    has_width = end > start  # which fails only at a point mass on the outermost quantiles, where there is no tail
    slope = np.where(has_width, np.diff(scores)[left] / np.where(has_width, end - start, 1), 0)
    return np.where(has_width, scores[left] + slope * (at - start), np.where(passed, np.inf, -np.inf)), slope


def _inverted(knots: Floats, weights: Floats, levels: Floats) -> Floats:
    """The least values at which the mixture reaches the levels. Each is bracketed by knots, and then bisected."""

    def probability(scores: Floats) -> Floats:
        return np.einsum("tm,tmp->tp", weights, ndtr(scores))

    scores, points = ndtri(levels), np.sort(knots.reshape(len(knots), -1))
    reached = probability(_segments(knots, scores, points)[0])
    above = (reached[:, None, :] < levels[:, None] - _ROUNDING).sum(axis=-1).clip(max=points.shape[1] - 1)
    start, high = (np.take_along_axis(points, index, axis=1) for index in ((above - 1).clip(0), above))
    score, slope = _segments(knots, scores, start)
    low = start
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_enough = probability(score + slope * (middle - start)[:, None]) >= levels
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return high
