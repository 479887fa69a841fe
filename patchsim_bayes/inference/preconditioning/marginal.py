"""The slope that a large model's own-patch values add to the log density of its shared parameters.

The room that each patch's values have depends a little on the shared ones, and over thousands of patches that adds up
to many standard deviations. By Fisher's identity, the marginal slope is the mean gradient over those values, given the
shared ones. They are drawn by Hamiltonian Monte Carlo, since normal draws stray past walls that bias that mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.model.expressions.graph import Floats

_CHAINS, _LEAPS, _ACCEPTANCE = 2, 8, 0.75
_FIRST_WARMUP, _WARMUP, _KEPT = 8, 3, 12  # trajectories


class _State(NamedTuple):
    z: Floats
    log_density: float
    gradient: Floats  # in z


@dataclass
class _Chain:
    generator: np.random.Generator
    step: float
    offset: Floats | None = None  # from the optimum

    def moved(self, here: _State, state_at: Callable[[Floats], _State], moving: Floats) -> _State:
        """After one trajectory, to which the step adapts. `moving` is 1 for a coordinate that moves, and else 0."""
        momentum = self.generator.normal(size=len(moving)) * moving
        before = here.log_density - 0.5 * momentum @ momentum
        step = self.step * self.generator.uniform(0.8, 1.2)
        there = here
        for _ in range(_LEAPS):
            momentum += 0.5 * step * there.gradient * moving
            there = state_at(there.z + step * momentum)
            momentum += 0.5 * step * there.gradient * moving
        gain = there.log_density - 0.5 * momentum @ momentum - before
        acceptance = 0.0 if np.isnan(gain) else np.exp(min(float(gain), 0.0))
        self.step *= np.exp(0.4 * (acceptance - _ACCEPTANCE))
        return there if self.generator.uniform() < acceptance else here


class MarginalSlope:
    """Its chains go on from one call to the next."""

    def __init__(self, posterior: Posterior, shared: np.ndarray, generator: np.random.Generator) -> None:
        self._posterior, self._shared = posterior, shared
        self._chains = [_Chain(child, posterior.size**-0.25) for child in generator.spawn(_CHAINS)]

    def __call__(self, optimum: Floats, basis: Basis) -> Floats:
        """Less the slope at the mode. In `basis` a shared coordinate carries the others to their conditional mode."""
        slopes = self._posterior.map(lambda chain: self._mean_slope(chain, optimum, basis), self._chains)
        return np.where(self._shared, np.mean(slopes, axis=0), 0)

    def _mean_slope(self, chain: _Chain, optimum: Floats, basis: Basis) -> Floats:
        density = self._posterior.density()
        moving = np.where(self._shared, 0.0, 1.0)

        def state_at(z: Floats) -> _State:
            value, gradient, _ = density(optimum + basis.times(z))
            return _State(z, value, basis.pulled_back(gradient))

        centre = state_at(np.zeros(len(optimum)))
        if chain.offset is None:
            start, warmup = chain.generator.normal(size=len(optimum)), _FIRST_WARMUP
        else:
            start, warmup = basis.solve(chain.offset), _WARMUP
        for share in (1, 0.5, 0.25):
            here = state_at(share * start * moving)
            if here.log_density > -np.inf:
                break
        slopes = []
        for _ in range(warmup + _KEPT):
            here = chain.moved(here, state_at, moving)
            slopes.append(here.gradient - centre.gradient if here.log_density > -np.inf else 0 * optimum)
        chain.offset = basis.times(here.z)
        return np.mean(slopes[-_KEPT:], axis=0)
