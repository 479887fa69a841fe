"""What a sampler sees: a log density in whitened coordinates, which keeps a record of what it rejects."""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import dataclass, field

from patchsim_bayes.inference.posterior import PosteriorDensity
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.model.expressions.graph import Floats

KEPT = 50  # rejected points, the latest, since early ones are far from the posterior


@dataclass
class Rejections:
    counts: Counter[str] = field(default_factory=Counter)
    points: deque[Floats] = field(default_factory=lambda: deque(maxlen=KEPT))

    def __add__(self, later: Rejections) -> Rejections:
        points = self.points.copy()
        points += later.points.copy()  # copies, since a chain in another thread may be adding to them
        return Rejections(self.counts + Counter(dict(later.counts)), points)


class Target:
    """One object serves one chain."""

    def __init__(self, posterior: PosteriorDensity, transport: TransportMap) -> None:
        self.density = posterior.density()
        self.transport = transport
        self.size = posterior.size + posterior.rest
        self.is_parallel = posterior.is_parallel
        self.is_native = posterior.is_native
        self.identity = (transport.parameters, posterior.fingerprint)  # for checkpoints
        self.anew()

    def anew(self) -> Target:
        """With its counts at 0."""
        self.rejections = Rejections()
        self.gradients = 0
        return self

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        point, log_jacobian, pull_back = self.transport.outward(z)
        value, gradient, status = self.density(point)
        self.gradients += 1
        if status:
            self.rejections.counts[status.name.lower()] += 1
            self.rejections.points.append(point)
        return value + float(log_jacobian), pull_back(gradient)
