"""One chain of NUTS: what a sampler is asked for, and what it returns."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.inference.target import Target
from patchsim_bayes.model.expression import Floats


@dataclass(frozen=True)
class ChainJob:
    target: Target
    start: Floats
    seed: int
    warmup: int
    draws: int
    acceptance: float


@dataclass(frozen=True)
class Chain:
    z: Floats  # (draw, coordinate)
    stats: dict[str, np.ndarray]  # under ArviZ's names, with `diverging` at least
