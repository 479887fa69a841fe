"""The slope that a large model's own-patch values add to the log density of its shared parameters.

The room that each patch's values have depends a little on the shared ones, and over thousands of patches that adds up
to many standard deviations. By Fisher's identity, the marginal slope is the mean gradient over those values, given the
shared ones. They are drawn by Hamiltonian Monte Carlo, since normal draws stray past walls that bias that mean.
"""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.model.expressions.graph import Floats

_CHAINS, _LEAPS, _ACCEPTANCE = 2, 8, 0.75
_FIRST_WARMUP, _WARMUP, _KEPT = 8, 3, 12  # trajectories


@dataclass
class _Chain:
    generator: np.random.Generator
    step: float
    offset: Floats | None = None  # from the optimum


class MarginalSlope:
    """Its chains go on from one call to the next."""

    def __init__(self, posterior: Posterior, shared: np.ndarray, generator: np.random.Generator) -> None:
        self._posterior, self._shared = posterior, shared
        self._chains = [_Chain(own, posterior.size**-0.25) for own in generator.spawn(_CHAINS)]

    def __call__(self, optimum: Floats, basis: Basis) -> Floats:
        """Less the slope at the mode. In `basis` a shared coordinate carries the others to their conditional mode."""
        slopes = self._posterior.each(lambda chain: self._mean_slope(chain, optimum, basis), self._chains)
        return np.where(self._shared, np.mean(slopes, axis=0), 0)

    def _mean_slope(self, chain: _Chain, optimum: Floats, basis: Basis) -> Floats:
        density, moving = self._posterior.density(), np.where(self._shared, 0.0, 1.0)

        def at(z: Floats) -> tuple[Floats, float, Floats]:
            value, gradient, _ = density(optimum + basis.times(z))
            return z, value, basis.pulled_back(gradient)

        centre, slopes = at(np.zeros(len(optimum))), []
        is_new = chain.offset is None
        start = chain.generator.normal(size=len(optimum)) if chain.offset is None else basis.solve(chain.offset)
        for share in (1, 0.5, 0.25):
            if (here := at(share * start * moving))[1] > -np.inf:
                break
        for _ in range((_FIRST_WARMUP if is_new else _WARMUP) + _KEPT):
            momentum, there = chain.generator.normal(size=len(optimum)) * moving, here
            before, step = here[1] - 0.5 * momentum @ momentum, chain.step * chain.generator.uniform(0.8, 1.2)
            for _ in range(_LEAPS):
                momentum += 0.5 * step * there[2] * moving
                there = at(there[0] + step * momentum)
                momentum += 0.5 * step * there[2] * moving
            gain = there[1] - 0.5 * momentum @ momentum - before
            acceptance = 0.0 if np.isnan(gain) else np.exp(min(float(gain), 0.0))
            here = there if chain.generator.uniform() < acceptance else here
            chain.step *= np.exp(0.4 * (acceptance - _ACCEPTANCE))
            slopes.append(here[2] - centre[2] if here[1] > -np.inf else 0 * optimum)
        chain.offset = basis.times(here[0])
        return np.mean(slopes[-_KEPT:], axis=0)
