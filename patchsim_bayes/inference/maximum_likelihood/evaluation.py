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
        self._filters = make_filters(space.system, space.coordinates)
        layout = space.system.layout
        self._patch_of = np.full(layout.size, -1)  # for each coordinate, or -1 for one that the patches share
        for name, per in layout.per.items():
            if per & Varies.PATCH:
                self._patch_of[layout.positions(name)] = layout.strata.unit_of(Varies.PATCH)

    def __call__(
        self, point: Floats, particles: int, by_patch: bool, generator: np.random.Generator, count: int = REPLICATES
    ) -> Evaluation:
        """The log of the mean likelihood in each block, with the jackknife's standard error."""
        run = self._filters(particles, by_patch, threads=cores())
        estimates = [run(point, seed) for seed in generator.integers(2**62, size=count).tolist()]
        whole = [estimate.by_block for estimate in estimates if estimate.log_likelihood > -np.inf]
        if len(whole) < 2:
            return Evaluation(-np.inf, np.inf, np.inf, particles)
        by_filter = np.pad(np.array(whole), ((0, count - len(whole)), (0, 0)), constant_values=-np.inf)
        by_block = logsumexp(by_filter, axis=0) - np.log(count)
        without = np.array([logsumexp(np.delete(by_filter, index, axis=0), axis=0).sum() for index in range(count)])
        se = float(np.sqrt(count - 1) * without.std())
        sd = float(by_filter.std(axis=0, ddof=1).max()) if len(whole) == count else np.inf
        invalid = any(estimate.invalid for estimate in estimates)
        return Evaluation(float(by_block.sum()), se, sd, particles, invalid, by_block)

    def best_of(
        self, points: list[Floats], particles: int, by_patch: bool, generator: np.random.Generator
    ) -> tuple[Floats, Evaluation]:
        """With a block filter one more point is tried, in which each patch has the values that suited it best."""
        ranked = [(point, self(point, particles, by_patch, generator)) for point in points]
        ranked.sort(key=lambda pair: -pair[1].cautious)
        by_block = [evaluation.by_block for _, evaluation in ranked if evaluation.by_block is not None]
        if by_patch and len(by_block) > 1:
            # For each coordinate, the point that suited its patch. A shared one comes from the best point.
            chosen = np.append(np.argmax(by_block, axis=0), 0)[self._patch_of]
            if chosen.any():
                mixed = np.array([point for point, _ in ranked])[chosen, np.arange(len(chosen))]
                ranked.append((mixed, self(mixed, particles, by_patch, generator)))
        return max(ranked, key=lambda pair: pair[1].cautious)

    def precisely(
        self, point: Floats, particles: int, most: int, by_patch: bool, se: float, generator: np.random.Generator
    ) -> Evaluation:
        """With more particles until the standard error is as small as this, or they are the most allowed."""
        while True:
            evaluation = self(point, particles, by_patch, generator)
            excess = max(evaluation.se / se, 0 if by_patch else evaluation.sd / _TRUSTED_SD)
            if excess <= 1 or particles >= most:
                return evaluation
            particles = min(int(particles * np.clip(1.3 * excess**2, 2, 6)), most)
