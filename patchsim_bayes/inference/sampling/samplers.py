"""How a fit calls a method, which may be more than once.

A method's module has a function `sample(setup, options, generator)`. One that learns from a run that failed has instead
a class `Sampler(options, generator)`, which keeps what it has learnt to itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol

import numpy as np

from patchsim_bayes.inference.posterior import PosteriorDensity
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inputs.keys.methods import METHODS
from patchsim_bayes.inputs.options.inference import Inference


class Sampler(Protocol):
    """One object serves one fit."""

    def sample(self, setup: Setup) -> Draws: ...

    @property
    def wants_retry(self) -> bool:
        """Whether its last run failed in a way that it can do something about."""

    def prepare_retry(self, posterior: PosteriorDensity) -> str:
        """Gets ready to sample this density, which may be a more accurate one. Returns what it will do, in words."""


@dataclass(frozen=True)
class _WithoutRetries:
    method: Callable[[Setup, Inference, np.random.Generator], Draws]
    options: Inference
    generator: np.random.Generator
    wants_retry: bool = False

    def sample(self, setup: Setup) -> Draws:
        return self.method(setup, self.options, self.generator)

    def prepare_retry(self, posterior: PosteriorDensity) -> str:
        raise AssertionError("this method never wants a retry")


def sampler_for(options: Inference, generator: np.random.Generator) -> Sampler:
    module = import_module(f"patchsim_bayes.inference.{METHODS[options.method or 'nuts'].module}")
    if hasattr(module, "Sampler"):
        return module.Sampler(options, generator)
    return _WithoutRetries(module.sample, options, generator)
