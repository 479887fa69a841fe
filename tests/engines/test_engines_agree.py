import numpy as np
import pytest
from examples import system_of
from random_models import random_config

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import ACCURATE, Status
from patchsim_bayes.model.equations.transforms import Coordinates


@pytest.mark.parametrize("seed", [*range(22), 23, 24, 28, 31, 33, 34, 35, 38])
def test_a_random_model_has_one_log_density_and_gradient(seed, pytestconfig):
    if seed in range(16, 22) and pytestconfig.getoption("fuzz") < 1000:
        pytest.skip("each model takes seconds to compile, so these wait for --fuzz 1000")
    generator, system = np.random.default_rng(seed), system_of(random_config(seed))
    coordinates = Coordinates(system, generator.uniform(size=system.layout.size))
    compiled, reference = (make_engine(kind, system, coordinates) for kind in ("compiled", "torch"))
    steps = np.ceil(np.diff(system.stops) * generator.uniform(2, 4, len(system.stops) - 1)).astype(int)
    points = 0.4 * generator.normal(size=(2, system.layout.size + system.noise_size))
    density = compiled.density(steps)
    for point in points:
        value, gradient, status = density(point)
        expected_value, expected_gradient, _ = reference.density(steps)(point)
        assert status == Status.SOLVED
        assert value == pytest.approx(expected_value, rel=1e-10)
        np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-8, atol=1e-8)
        along = 1e-6 * generator.normal(size=len(point))
        assert (density(point + along)[0] - density(point - along)[0]) / 2 == pytest.approx(gradient @ along, rel=1e-4)

    ours, theirs = (engine.solve(points, steps, keep=True) for engine in (compiled, reference))
    np.testing.assert_allclose(ours.log_density, theirs.log_density, rtol=1e-10)
    for found, expected in zip((ours.states, *ours.outputs), (theirs.states, *theirs.outputs), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(compiled.solve(points, ACCURATE).log_density, ours.log_density, rtol=1e-2)
    np.testing.assert_allclose(
        coordinates.from_values(coordinates.to_values(points)), points[:, : system.layout.size], atol=1e-9
    )
