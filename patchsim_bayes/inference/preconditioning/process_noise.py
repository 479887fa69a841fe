"""The noise of a relaxed stochastic model: thousands of coordinates, of which the data inform a few directions."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.geometry import Geometry

_MOST_DIRECTIONS = 250
_INFORMED = 0.3  # the mean squared slope of the log-likelihood from which a direction is worth preconditioning


def with_informed_noise(skeleton: Posterior, geometry: Geometry, generator: np.random.Generator) -> Posterior:
    """Finds the directions from the log-likelihood's gradients, at draws of the noise and of the noiseless fit."""
    system, density = skeleton.system, skeleton.density()
    observations = sum(len(stream.values) for stream in system.model.streams)
    count = int(np.clip(3 * observations, 100, 3 * _MOST_DIRECTIONS))
    slopes = [np.zeros(system.noise_size)]
    for point in geometry.points(generator.normal(size=(count, skeleton.size))):
        noise = generator.normal(size=system.noise_size)
        _, gradient, status = density(np.concatenate([point, noise]))
        if not status:
            slopes.append(gradient[skeleton.size :] + noise)
    # A few wild draws must not take all the directions.
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    tamed = slopes * np.minimum(1, np.quantile(lengths, 0.8) / np.maximum(lengths, 1e-300))
    _, sizes, directions = np.linalg.svd(tamed / np.sqrt(len(tamed)), full_matrices=False)
    return replace(skeleton, informed=np.ascontiguousarray(directions[sizes**2 > _INFORMED][:_MOST_DIRECTIONS]))
