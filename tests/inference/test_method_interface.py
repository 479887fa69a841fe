"""A method sees only a density, and hands back plain data. The counts are synthetic."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from examples import sir, stream, system_of

from patchsim_bayes.engines.interface import Status
from patchsim_bayes.inference.fitting import fit
from patchsim_bayes.inference.preconditioning.geometry import Geometry
from patchsim_bayes.inference.sampling.samplers import sampler_for
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import Stopwatch
from patchsim_bayes.model.equations.transforms import Coordinates

MEAN, COVARIANCE = np.array([0.5, -1.0]), np.array([[0.25, 0.1], [0.1, 0.16]])
PRECISION = np.linalg.inv(COVARIANCE)
COUNTS = stream({"time": [2, 4, 6], "cases": [8, 12, 25]}, likelihood="NegativeBinomial(5)")


@dataclass
class NormalDensity:
    """It has no engine and no step grid. The coordinates only name its values."""

    coordinates: Coordinates
    size, rest = 2, 0
    fingerprint = np.zeros(0)
    is_parallel = is_native = False
    gradient_cost = np.inf

    def evaluated(self, points):
        gradients = (MEAN - points) @ PRECISION
        return 0.5 * (gradients * (points - MEAN)).sum(axis=-1), gradients

    def density(self):
        return lambda point: (*self.evaluated(point), Status.SOLVED)

    def log_densities(self, points):
        return self.evaluated(points)[0], np.full(len(points), Status.SOLVED)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_method_samples_a_density_that_has_no_engine(method):
    system = system_of(sir(Priors={"beta": "Beta(5, 5)", "gamma": "Beta(2, 8)"}, Observations=COUNTS))
    rough = Geometry.linear(MEAN + 0.2, 1.5 * COVARIANCE)
    setup = Setup(NormalDensity(Coordinates(system)), rough, other_modes=np.zeros((0, 2)))
    draws = sampler_for(Inference(method=method, chains=2, draws=800), np.random.default_rng(0)).sample(setup)
    assert not draws.problems
    np.testing.assert_allclose(draws.flat_points.mean(axis=0), MEAN, atol=0.05)
    np.testing.assert_allclose(np.cov(draws.flat_points.T), COVARIANCE, atol=0.03)


@pytest.mark.parametrize("method", ["pmmh", "laplace"])
def test_a_copy_of_stochastic_draws_gives_the_same_latent_paths(method):
    system = system_of(sir(Solver="binomial", Priors={"beta": "Beta(5, 5)"}, Observations=COUNTS))
    options = Inference(method=method, chains=2, draws=20, warmup=50)
    draws = fit(system, options, np.random.default_rng(0), Stopwatch())
    copy = replace(draws, replay=pickle.loads(pickle.dumps(draws.replay)))
    chosen, stops = np.array([0, 7, 39]), np.arange(len(system.stops))
    paths = draws.paths(chosen, stops)
    assert np.ptp(paths[:, -1], axis=0).any()
    np.testing.assert_array_equal(copy.paths(chosen, stops), paths)
