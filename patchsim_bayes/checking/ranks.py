"""A test that ranks are uniform, by the least likely point of their empirical distribution function.

The statistic is that of Säilynoja, Bürkner and Vehtari's graphical test. Its own distribution is found by simulation.
"""

from functools import cached_property

import numpy as np
from scipy import special

from patchsim_bayes.model.expressions.graph import Floats, Integers

LEVEL = 0.01  # of the test, over all quantities together
_SIMULATIONS = 20_000


def rank_among(draws: Floats, truth: Floats, generator: np.random.Generator) -> Integers:
    """For (draw, quantity). Ties are broken at random."""
    return (draws < truth).sum(axis=0) + generator.integers((draws == truth).sum(axis=0) + 1)


class Uniformity:
    """For `count` ranks, each from 0 to `most`."""

    def __init__(self, count: int, most: int) -> None:
        self.count, self.most = count, most
        self.levels = np.arange(1, most + 1) / (most + 1)
        below = np.arange(count + 1)[:, None]
        self._tails = 2 * np.minimum(
            special.bdtr(below, count, self.levels), special.bdtrc(below - 1, count, self.levels)
        )

    def cumulative(self, ranks: Integers) -> Integers:
        """How many lie below each level."""
        return np.bincount(ranks, minlength=self.most + 1).cumsum()[:-1]

    def _least(self, cumulative: Integers) -> Floats:
        return self._tails[cumulative, np.arange(self.most)].min(axis=-1)

    @cached_property
    def _null_distribution(self) -> Floats:
        even = np.full(self.most + 1, 1 / (self.most + 1))
        counts = np.random.default_rng(0).multinomial(self.count, even, _SIMULATIONS)
        return np.sort(self._least(counts.cumsum(axis=1)[:, :-1]))

    def p_value(self, ranks: Integers) -> float:
        """Beyond the reach of the simulations, it is the bound that Bonferroni's inequality gives."""
        least = float(self._least(self.cumulative(ranks)))
        simulated = (np.searchsorted(self._null_distribution, least, "right") + 1) / (_SIMULATIONS + 1)
        return min(simulated, least * self.most)

    def band(self, level: float) -> tuple[Integers, Integers]:
        """Which uniform ranks leave, at one point or more, with a probability of at most `level`."""
        inside = self._tails >= self._null_distribution[int(level * _SIMULATIONS)]
        return inside.argmax(axis=0), self.count - inside[::-1].argmax(axis=0)
