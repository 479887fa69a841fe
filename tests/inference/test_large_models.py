"""The structured curvature that large models use, on a model small enough to have a dense one too."""

import numpy as np
import pandas as pd
import pytest
from examples import CASES, assert_matches_reference, system_of

import patchsim_bayes as pb
from patchsim_bayes.inference import fitting
from patchsim_bayes.inference.approximate import svi
from patchsim_bayes.inference.nuts.native_target import NativeTarget, log_density
from patchsim_bayes.inference.preconditioning import curvature
from patchsim_bayes.inference.preconditioning.starts import spread_mask
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inference.transport.adaptation import first_map
from patchsim_bayes.messages import Stopwatch

CONFIG = CASES / "regions-50" / "config.yaml"


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(curvature, "DENSE_UP_TO", 10)
    monkeypatch.setattr(curvature, "_DENSE_AT_MOST", 10)
    monkeypatch.setattr(curvature, "_MOST_RANK", 52)
    monkeypatch.setattr(curvature, "_ROUGH_BLOCKS", 8)
    monkeypatch.setattr(svi, "DENSE_UP_TO", 10)


@pytest.fixture
def setup(as_if_large):
    return fitting.prepare(system_of(CONFIG), "compiled", np.random.default_rng(0), Stopwatch())


def test_half_the_directions_give_nearly_the_whole_hessians_covariance(setup, monkeypatch):
    posterior, peak = setup.posterior, setup.geometry.origin
    held = spread_mask(posterior.coordinates)
    structured = curvature.curvature_at(posterior, peak, held)
    monkeypatch.setattr(curvature, "DENSE_UP_TO", 1000)
    dense = curvature.curvature_at(posterior, peak, held)
    assert dense.subspace is None and len(structured.subspace) <= posterior.size / 2
    ours, exact = (each.root.times(np.eye(posterior.size)) for each in (structured, dense))
    np.testing.assert_allclose(np.linalg.norm(ours, axis=0), np.linalg.norm(exact, axis=0), rtol=0.25)
    assert np.linalg.cond(dense.root.solve(ours)) < 5
    assert structured.root.log_volume == pytest.approx(np.linalg.slogdet(ours)[1])
    moves = structured.given(held).times(np.eye(posterior.size))
    np.testing.assert_allclose(moves[:, held], np.eye(posterior.size)[:, held], atol=1e-12)


@pytest.mark.parametrize("coupling", [0.0, 0.45])
def test_the_whole_hessian_is_taken_only_where_the_patches_own_blocks_will_not_do(setup, monkeypatch, coupling):
    """On a normal posterior, in which each patch's values pull on those of the next patch."""
    monkeypatch.setattr(curvature, "_DENSE_AT_MOST", 1000)
    posterior, held = setup.posterior, spread_mask(setup.posterior.coordinates)
    own = np.flatnonzero(~curvature.shared_mask(posterior, held))
    precision = np.eye(posterior.size)
    precision[own[1:], own[:-1]] = precision[own[:-1], own[1:]] = coupling
    monkeypatch.setattr(type(posterior), "gradients", lambda _, points: -4 * points @ precision)
    found = curvature.curvature_at(posterior, np.zeros(posterior.size), held)
    assert (found.subspace is None) == (coupling > 0)
    root = found.root.times(np.eye(posterior.size))
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(4 * precision), atol=1e-6)


def test_the_approximation_is_centred_on_the_mass_rather_than_the_joint_mode(setup):
    """A hundred fitted values absorb some of the noise, so at the joint peak the counts look less dispersed."""
    expected = pd.read_csv(CONFIG.with_name("expected.csv"), index_col=0).loc["k"]
    centre = setup.posterior.coordinates.to_values(setup.geometry.origin)[setup.posterior.system.layout.slices["k"]]
    assert centre == pytest.approx(expected["mean"], abs=0.25 * expected["sd"])


def test_a_structured_map_inverts_and_has_the_right_gradient_in_c(setup):
    generator, size = np.random.default_rng(0), setup.posterior.size
    transport = first_map(setup.posterior, setup.geometry, generator)
    z, along = generator.normal(size=(2, size))
    np.testing.assert_allclose(setup.geometry.whitened(setup.geometry.points(z)), z, atol=1e-8)
    np.testing.assert_allclose(transport.whitened(transport.points(z)), z, atol=1e-8)
    target, gradient, value = Target(setup.posterior, transport), np.zeros(size), np.zeros(1)
    native = NativeTarget(target)
    arrays = (each.ctypes.data_as(log_density.ctypes.argtypes[1]) for each in (z, gradient, value))
    assert log_density.ctypes(size, *arrays, native.record.ctypes.data) == 0
    assert value[0] == pytest.approx(target(z)[0], rel=1e-12)
    np.testing.assert_allclose(gradient, target(z)[1], atol=1e-6)
    difference = (target(z + 1e-3 * along)[0] - target(z - 1e-3 * along)[0]) / 2e-3  # less is rounding
    assert gradient @ along == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(("method", "tolerance"), [("nuts", 0.2), ("svi", 0.4)])
def test_a_structured_geometry_finds_the_reference_posterior(as_if_large, method, tolerance):
    summary = pb.load(CONFIG).fit(method, draws=400).summary()
    assert_matches_reference(summary, "regions-50", tolerance, tolerance)
