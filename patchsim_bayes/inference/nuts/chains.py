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
        stats = {key: np.concatenate([values, later.stats[key]]) for key, values in self.stats.items()}
        return Chain(z, stats, self.gradients + later.gradients, self.rejections + later.rejections)

    def packed(self) -> Arrays:
        counts = self.rejections.counts
        arrays = {
            "z": self.z,
            "gradients": np.asarray(self.gradients),
            "rejected": np.asarray(list(self.rejections.points)),
            "causes": np.asarray(list(counts)),
            "counts": np.asarray(list(counts.values())),
        }
        return arrays | {_STAT + key: values for key, values in self.stats.items()}

    @classmethod
    def unpacked(cls, saved: Arrays) -> Chain:
        stats = {key.removeprefix(_STAT): values for key, values in saved.items() if key.startswith(_STAT)}
        counts = Counter(dict(zip(saved["causes"].tolist(), saved["counts"].tolist(), strict=True)))
        rejections = Rejections(counts, deque(saved["rejected"], KEPT))
        return cls(saved["z"], stats, int(saved["gradients"]), rejections)


class Warmup(NamedTuple):
    """In which the sampler finds its own step size and mass matrix."""

    draws: int
    acceptance: float


_LEAST_WARMUP = Warmup(1, 0.8)  # nutpie needs one draw of it, even with a tuned integrator


class ChainJob:
    """A chain that was cut short warms up again at its last draw, and then adds the draws that it lacks."""

    def __init__(self, target: Target, start: Floats, seed: int, draws: int, tuning: Warmup | Integrator) -> None:
        self.checkpoint = Checkpoint("chain", start, seed, draws, tuning, *target.identity)
        saved = self.checkpoint.load()
        self._earlier = Chain.unpacked(saved) if saved else None
        self.chain = self._earlier
        done = len(self._earlier.z) if self._earlier else 0
        self.target = target
        self.start = self._earlier.z[-1] if self._earlier else start
        self.seed = seed + done
        self.draws = draws - done
        self.integrator = tuning if isinstance(tuning, Integrator) else None
        self.warmup, self.acceptance = tuning if isinstance(tuning, Warmup) else _LEAST_WARMUP

    def record(self, chain: Chain) -> None:
        """All that the sampler has drawn for this job."""
        self.chain = self._earlier.then(chain) if self._earlier else chain
        if len(chain.z):
            self.checkpoint.save(**self.chain.packed())
