"""A leapfrog integrator that is exact for a standard normal, which is nearly what the transport map leaves.

On a standard normal, a leapfrog step of size h whose gradient is multiplied by 2 / (1 + sqrt(1 - h^2)) is a rotation
by arcsin(h). So only the departure from the normal limits the step, as in the split HMC of Shahbaba and others (2014).
With any multiple of the gradient a step is reversible and keeps volume, so the posterior stays exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

_LONGEST_STEP = 0.8
_DEEPEST = 10  # doublings of a trajectory


@dataclass(frozen=True)
class Integrator:
    """It needs a unit mass matrix and a fixed step size."""

    step: float
    angle: float  # the least through which a whole trajectory turns. Beyond pi it comes back towards its start

    @classmethod
    def first(cls, size: int, short: bool) -> Integrator:
        step = 0.6 * min(1, (100 / size) ** 0.25)
        return cls(step, angle=1.5 if short else 2.5)

    @property
    def gradient_factor(self) -> float:
        return 2 / (1 + math.sqrt(1 - self.step**2))

    @property
    def tree_depth(self) -> int:
        """The most that NUTS needs. Left alone, it often doubles a trajectory that has all but turned."""
        return min(math.ceil(math.log2(self.angle / math.asin(self.step) + 1)), _DEEPEST)

    def adapted(self, accepted: float, target: float, weight: float) -> Integrator:
        """The share that is rejected grows about as the cube of the step."""
        change = np.clip(((1 - target) / max(1 - accepted, 1e-9)) ** (1 / 3), 0.3, 1.5)
        return replace(self, step=min(self.step * float(change) ** weight, _LONGEST_STEP))

    def shortened(self) -> Integrator:
        """Without the length that gains nothing at this depth, and only risks divergences."""
        enough = 2 * self.angle / (2**self.tree_depth - 1)  # the angle of one step
        return replace(self, step=math.sin(min(math.asin(self.step), enough)))
