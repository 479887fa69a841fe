from dataclasses import replace

import numpy as np
import pytest
from examples import CASES, SCHOOL, assert_matches_reference, system_of
from scipy import sparse

import patchsim_bayes as pb
from patchsim_bayes.inference import fitting
from patchsim_bayes.inference.nuts.native_target import NativeTarget, log_density
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inference.transport.fisher import divergence, fitted, regressed
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import Stopwatch


def shaken(transport, generator, size=0.15):
    return transport.with_parameters(transport.parameters + size * shaking(transport, generator))


def shaking(transport, generator):
    """Along a gradient, so that what must stay 0 does."""
    x, g, first, second = generator.normal(size=(4, transport.size, 20))
    direction = transport.inward(x, g)[2](first, second)
    return np.sign(direction) * generator.uniform(size=len(direction))


@pytest.fixture(params=[1, 2, 5, "subspace"])
def transport(request):
    generator = np.random.default_rng(1)
    if request.param == "subspace":
        subspace = np.zeros((4, 7))
        subspace[[0, 1], [0, 6]], subspace[2:, 1:6] = 1, np.linalg.qr(generator.normal(size=(5, 2)))[0].T
        scaling = sparse.csr_array(np.eye(7) + 0.2 * np.tril(generator.normal(size=(7, 7))))
        root = Basis(np.eye(4) + 0.3 * generator.normal(size=(4, 4)), subspace, scaling)
    else:
        root = Basis(np.eye(request.param) + 0.3 * generator.normal(size=(request.param,) * 2))
    return shaken(shaken(TransportMap.normal(generator.normal(size=len(root.variances)), root), generator), generator)


def test_a_map_inverts_and_its_jacobian_is_that_of_differences(transport):
    steps = 1e-6 * np.eye(transport.size)
    for z in 2 * np.random.default_rng(2).normal(size=(10, transport.size)):
        point, log_jacobian, pull_back = transport.outward(z)
        np.testing.assert_allclose(transport.whitened(point), z, atol=1e-9)
        (above, high, _), (below, low, _) = transport.outward(z + steps), transport.outward(z - steps)
        assert log_jacobian == pytest.approx(np.linalg.slogdet((above - below) / 2e-6)[1], abs=1e-6)
        # Of the density exp(sum(sin(x))), in both directions.
        expected = (np.sin(above).sum(axis=1) + high - np.sin(below).sum(axis=1) - low) / 2e-6
        inward = transport.inward(point[:, None], np.cos(point)[:, None])[1][:, 0]
        np.testing.assert_allclose([pull_back(np.cos(point)), inward], [expected] * 2, rtol=1e-5, atol=1e-6)


def test_the_gradient_of_the_fisher_divergence_is_that_of_differences(transport):
    generator = np.random.default_rng(3)
    x, g = generator.normal(size=(2, transport.size, 30))

    def loss(parameters):
        z, slopes, reverse = transport.with_parameters(parameters).inward(x, g)
        return 0.5 * ((z + slopes) ** 2).sum(), reverse(z + slopes, z + slopes)

    for along in (shaking(transport, generator) for _ in range(5)):
        difference = (
            loss(transport.parameters + 1e-6 * along)[0] - loss(transport.parameters - 1e-6 * along)[0]
        ) / 2e-6
        assert loss(transport.parameters)[1] @ along == pytest.approx(difference, rel=1e-5)


def test_a_conditional_basis_has_the_same_covariance_and_its_given_coordinates_need_no_other_z():
    root, given = np.random.default_rng(4).normal(size=(9, 9)), np.isin(np.arange(9), [0, 4, 8])
    matrix, covariance = Basis(root).conditional_on(given).matrix, root @ root.T
    np.testing.assert_allclose(matrix @ matrix.T, covariance, atol=1e-10)
    assert not matrix[np.ix_(given, ~given)].any()
    widths = (matrix[np.ix_(given, given)] ** 2).sum(axis=0)
    np.testing.assert_allclose(widths, np.linalg.eigvalsh(covariance[np.ix_(given, given)])[::-1])


def test_a_map_is_widened_only_where_it_is_too_narrow():
    generator = np.random.default_rng(5)
    transport = TransportMap.normal(np.zeros(3), Basis(np.diag([3.0, 2.0, 1.0])))
    points = generator.normal(size=(5000, 3)) * [6.0, 2.0, 0.5]
    np.testing.assert_allclose(transport.widened(points).whitened(points).std(axis=0), [1, 1, 0.5], rtol=0.03)


def banana(z):
    points = np.column_stack([z[:, 0], 0.2 * z[:, 0] ** 2 + 0.02 * z[:, 1]])
    return points, np.column_stack([-z[:, 0] + 20 * z[:, 0] * z[:, 1], -50 * z[:, 1]])


def funnel(z):
    points = np.column_stack([z[:, 0], 0.1 * np.exp(z[:, 0] / 2) * z[:, 1]])
    return points, np.column_stack([-z[:, 0] + (z[:, 1] ** 2 - 1) / 2, -10 * z[:, 1] * np.exp(-z[:, 0] / 2)])


@pytest.mark.parametrize(("shape", "width"), [(banana, 0.02), (funnel, 0.1)])
def test_a_fitted_map_makes_a_banana_or_a_funnel_normal(shape, width):
    generator = np.random.default_rng(0)
    fresh = shape(z := generator.normal(size=(2000, 2)))
    transport = TransportMap.normal(np.zeros(2), Basis(np.diag([1, width])), fresh[0].std(axis=0))
    before = divergence(transport, *fresh)
    transport = regressed(transport, *shape(generator.normal(size=(200, 2))))
    for _ in range(4):
        transport = fitted(transport, *shape(1.3 * generator.normal(size=(200, 2))), 60, generator)
    assert divergence(transport, *fresh) < min(0.02, before / 20)
    np.testing.assert_allclose(
        np.linalg.norm(transport.whitened(fresh[0]), axis=1), np.linalg.norm(z, axis=1), atol=0.3
    )


@pytest.fixture(scope="module")
def school():
    return fitting.prepare(system_of(SCHOOL), "compiled", np.random.default_rng(0), Stopwatch())


def test_the_c_callback_is_the_python_target(school):
    target = Target(school.posterior, shaken(school.transport, np.random.default_rng(0)))
    native = NativeTarget(target)
    pointer = log_density.ctypes.argtypes[1]
    for z in np.array([[0.3, -1, 0.5], [-5, 0.1, 0], [5, 0, 0.2]]):
        gradient, value = np.zeros(3), np.zeros(1)
        arrays = (each.ctypes.data_as(pointer) for each in (z, gradient, value))
        assert log_density.ctypes(3, *arrays, native.record.ctypes.data) == 0
        assert value[0] == pytest.approx(target(z)[0], rel=1e-12)
        differences = [(target(z + step)[0] - target(z - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose([gradient, target(z)[1]], [differences] * 2, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_wrong_map_leaves_the_posterior_exact(school, method):
    def values(setup, method):
        options = Inference(method=method, draws=4000)
        return fitting.sample_and_check(setup, options, np.random.default_rng(1), Stopwatch()).values.reshape(-1, 3)

    right = values(school, "nuts")
    wrong = values(replace(school, learnt=shaken(school.transport, np.random.default_rng(4), 0.08)), method)
    np.testing.assert_allclose((wrong.mean(axis=0) - right.mean(axis=0)) / right.std(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(wrong.std(axis=0), right.std(axis=0), rtol=0.06)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_early_growth_under_vague_priors_has_the_reference_posterior(method):
    result = pb.load(CASES / "early-growth" / "config.yaml").fit(method)
    assert result.converged
    assert_matches_reference(result.summary(), "early-growth", 0.2, 0.25)
