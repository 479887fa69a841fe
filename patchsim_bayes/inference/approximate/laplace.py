"""The Laplace approximation, bent along the posterior's ridge: a quick look."""

import numpy as np

from patchsim_bayes.inference.approximate.importance import corrected
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inputs.options.inference import Inference


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    size = setup.posterior.size
    return corrected(setup, np.zeros(size), np.ones(size), options.chains * options.draws, generator)
