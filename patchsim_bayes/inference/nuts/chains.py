"""One chain of NUTS: what a sampler is asked for, and what it has drawn so far."""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from patchsim_bayes.inference.checkpoint import Arrays, Checkpoint
from patchsim_bayes.inference.nuts.integrator import Integrator
from patchsim_bayes.inference.sampling.target import KEPT, Rejections, Target
from patchsim_bayes.model.expressions.graph import Floats

_STAT = "stat "


@dataclass(frozen=True)
class Chain:
    z: Floats  # (draw, coordinate)
    stats: dict[str, np.ndarray]  # under ArviZ's names, with `diverging` at least
    gradients: int
    rejections: Rejections

    def then(self, later: Chain) -> Chain:
        z = np.concatenate([self.z, later.z])
        stats = {key: np.concatenate([each, later.stats[key]]) for key, each in self.stats.items()}
        return Chain(z, stats, self.gradients + later.gradients, self.rejections + later.rejections)

    def packed(self) -> Arrays:
        counts = self.rejections.counts
        own = {"z": self.z, "gradients": self.gradients, "rejected": list(self.rejections.points)}
        own |= {"causes": list(counts), "counts": list(counts.values())}
        return {key: np.asarray(each) for key, each in own.items()} | {_STAT + k: v for k, v in self.stats.items()}

    @classmethod
    def unpacked(cls, saved: Arrays) -> Chain:
        stats = {key.removeprefix(_STAT): each for key, each in saved.items() if key.startswith(_STAT)}
        counts = Counter(dict(zip(saved["causes"].tolist(), saved["counts"].tolist(), strict=True)))
        return cls(saved["z"], stats, int(saved["gradients"]), Rejections(counts, deque(saved["rejected"], KEPT)))


class Warmup(NamedTuple):
    """In which the sampler finds its own step size and mass matrix."""

    draws: int
    acceptance: float


class ChainJob:
    """A chain that was cut short warms up again at its last draw, and then adds the draws that it lacks."""

    chain: Chain | None = None

    def __init__(self, target: Target, start: Floats, seed: int, draws: int, tuning: Warmup | Integrator) -> None:
        shape = (target.transport.parameters, target.steps)
        self.checkpoint = Checkpoint("chain", start, seed, draws, tuning, *shape)
        self._earlier = Chain.unpacked(saved) if (saved := self.checkpoint.load()) else None
        done = 0
        if self._earlier:
            self.chain, start, done = self._earlier, self._earlier.z[-1], len(self._earlier.z)
        self.target, self.start, self.seed = target, start, seed + done
        self.draws, self.integrator = draws - done, tuning if isinstance(tuning, Integrator) else None
        self.warmup, self.acceptance = tuning if isinstance(tuning, Warmup) else (1, 0.8)  # nutpie needs one at least

    def record(self, chain: Chain) -> None:
        """All that the sampler has drawn for this job."""
        self.chain = self._earlier.then(chain) if self._earlier else chain
        if len(chain.z):
            self.checkpoint.save(**self.chain.packed())
