"""A stochastic model's log-likelihood with its standard error, from fresh particle filters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from patchsim_bayes.engines.factory import make_filters
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.parallel import cores

REPLICATES = 8
_TRUSTED_SD = 1.5  # of one filter in one block, above which the mean is biased and its standard error too small


@dataclass(frozen=True)
class Evaluation:
    log_likelihood: float
    se: float
    sd: float  # of one filter, in its worst block
    particles: int
    invalid: bool = False  # whether a rate turned negative or infinite in some particle
    by_block: Floats | None = None

    @property
    def cautious(self) -> float:
        """To rank by. One lucky filter raises the mean and its standard error alike."""
        return self.log_likelihood - self.se


class Evaluator:
    def __init__(self, space: Space) -> None:
        self._filters, layout = make_filters(space.system, space.coordinates), space.system.layout
        self._patch_of = np.full(layout.size, -1)  # for each coordinate, or -1 for one that the patches share
        for text in (each for each, per in layout.per.items() if per & Varies.PATCH):
            self._patch_of[layout.positions(text)] = layout.strata.unit_of(Varies.PATCH)

    def __call__(
        self, point: Floats, particles: int, by_patch: bool, generator: np.random.Generator, count: int = REPLICATES
    ) -> Evaluation:
        """The log of the mean likelihood in each block, with the jackknife's standard error."""
        run = self._filters(particles, by_patch, threads=cores())
        estimates = [run(point, seed) for seed in generator.integers(2**62, size=count).tolist()]
        whole = [each.by_block for each in estimates if each.log_likelihood > -np.inf]
        if len(whole) < 2:
            return Evaluation(-np.inf, np.inf, np.inf, particles)
        found = np.pad(np.array(whole), ((0, count - len(whole)), (0, 0)), constant_values=-np.inf)
        without = np.array([logsumexp(np.delete(found, index, axis=0), axis=0).sum() for index in range(count)])
        parts, se = logsumexp(found, axis=0) - np.log(count), float(np.sqrt(count - 1) * without.std())
        sd = float(found.std(axis=0, ddof=1).max()) if len(whole) == count else np.inf
        return Evaluation(float(parts.sum()), se, sd, particles, any(each.invalid for each in estimates), parts)

    def best_of(
        self, points: list[Floats], particles: int, by_patch: bool, generator: np.random.Generator
    ) -> tuple[Floats, Evaluation]:
        """With a block filter one more point is tried, in which each patch has the values that suited it best."""
        found = [(each, self(each, particles, by_patch, generator)) for each in points]
        found.sort(key=lambda each: -each[1].cautious)
        parts = [each.by_block for _, each in found if each.by_block is not None]
        if by_patch and len(parts) > 1 and (chosen := np.append(np.argmax(parts, axis=0), 0)[self._patch_of]).any():
            mixed = np.array([each for each, _ in found])[chosen, np.arange(len(chosen))]
            found.append((mixed, self(mixed, particles, by_patch, generator)))
        return max(found, key=lambda each: each[1].cautious)

    def precisely(
        self, point: Floats, particles: int, most: int, by_patch: bool, se: float, generator: np.random.Generator
    ) -> Evaluation:
        """With more particles until the standard error is as small as this, or they are the most allowed."""
        while True:
            found = self(point, particles, by_patch, generator)
            excess = max(found.se / se, 0 if by_patch else found.sd / _TRUSTED_SD)
            if excess <= 1 or particles >= most:
                return found
            particles = min(int(particles * np.clip(1.3 * excess**2, 2, 6)), most)
