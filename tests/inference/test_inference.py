import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import CASES, ROOT, SCHOOL, assert_matches_reference, regions, sir, stream, system_of
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inference import fitting
from patchsim_bayes.inference.preconditioning import modes
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.preconditioning.geometry import learnt
from patchsim_bayes.inference.preconditioning.optimise import Optimum
from patchsim_bayes.inference.preconditioning.starts import find_starts
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import Stopwatch


def prepared(config):
    return fitting.prepare(system_of(config), "compiled", np.random.default_rng(0), Stopwatch())


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 0.1),
        ({"sampler": "pyro", "chains": 2, "warmup": 200, "draws": 600}, 0.2),
        ({"method": "svi"}, 0.15),
        ({"method": "laplace"}, 0.15),
    ],
    ids=["nutpie", "pyro", "svi", "laplace"],
)
def test_every_method_matches_quadrature(options, tolerance):
    result = pb.load(SCHOOL).fit(**options)
    assert_matches_reference(result.summary(), "school", tolerance, tolerance)
    assert result.converged
    assert result.run["approximate"] == ("method" in options) == result.summary()["r_hat"].isna().all()


def test_a_thin_curved_hierarchy_converges_without_help():
    result = pb.load(CASES / "regions-10" / "config.yaml").fit()
    assert result.converged
    assert_matches_reference(result.summary(), "regions-10", 0.2, 0.2)


def test_the_starter_recovers_its_true_values_from_default_priors(capsys):
    summary = pb.load(ROOT / "configs" / "starter.yaml").fit(seed=1).summary()
    assert "R0 ~ LogNormal" in capsys.readouterr().err
    for label, truth in {"beta": 0.5, "gamma": 0.2, "rho": 0.4, "k": 15}.items():
        assert abs(summary.loc[label, "mean"] - truth) < 3 * summary.loc[label, "sd"] < 1.5 * truth


def test_data_that_say_nothing_give_back_a_funnel_prior():
    priors = {"s": "HalfNormal(1)", "x": {"prior": "Normal(0, s)", "per": "patch"}}
    config = regions(Priors=priors, Parameters={"y": "x"}, Observations=stream({"time": [1, 2], "cases": [1, 1]}))
    result = pb.load(config).fit(seed=1)
    assert result.converged
    assert stats.kstest(result.posterior["s"][:, ::4].to_numpy().ravel(), stats.halfnorm.cdf).pvalue > 0.001


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(monkeypatch):
    study = pb.load(SCHOOL)
    first, other = study.fit(seed=5), study.fit(seed=6)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    again = study.fit(seed=5)
    assert first.posterior.identical(again.posterior) and not first.posterior.equals(other.posterior)
    pd.testing.assert_frame_equal(first.forecast(), again.forecast())


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_two_modes_are_flagged_not_halved(method):
    observations = stream({"time": [1, 2, 3], "cases": [400, 400, 400]}, "100 * x ** 2")
    result = pb.load(sir(Priors={"x": "Normal(0, 2)"}, Observations=observations)).fit(method, seed=1, draws=200)
    assert not result.converged
    assert any("mode" in problem for problem in result.run["problems"])


def test_separate_modes_are_named_and_not_sampled_again_and_again():
    """They are over a thousand sds apart. Between nearer ones the second map lets a chain cross now and then."""
    observations = stream({"time": [1, 2, 3], "cases": [40_000] * 3}, "10000 * x ** 2 + background")
    config = sir(Priors={"background": "HalfNormal(1)", "x": "Normal(0, 2)"}, Observations=observations)
    run = pb.load(config).fit(seed=1).run
    assert run["problem_kinds"][0] == "modes" and len(run["diagnostics"]["earlier_attempts"]) == 1
    low, high = map(float, re.search(r"x is near (\S+) in one and near (\S+) in", run["problems"][0]).groups())
    assert [low, high] == pytest.approx([-2, 2], abs=0.1)


def test_a_start_follows_a_long_bent_ridge_to_its_mode():
    """Rosenbrock's valley, which takes several times the evaluations of one stretch."""
    tight = {"file": pd.DataFrame({"time": [1], "v": [0.0]}), "mean": "y - x * x", "likelihood": "Normal(0.0002)"}
    loose = tight | {"mean": "x - 2", "likelihood": "Normal(0.05)"}
    priors = {"x": "Normal(0, 1)", "y": "Normal(0, 4)"}
    system = system_of(sir(Priors=priors, Observations={"tight": tight, "loose": loose}))
    posterior, _ = find_starts(system, "compiled", np.random.default_rng(0))
    start = posterior.coordinates.from_values(np.array([-3.0, 9.0]))
    peak = modes._along_ridge(posterior, Optimum(start, posterior.density()(start)[0]), np.zeros(2, dtype=bool))
    np.testing.assert_allclose(posterior.coordinates.to_values(peak.point), [2, 4], rtol=0.05)


def test_a_fit_on_too_coarse_a_grid_is_refined_until_it_is_right():
    observations = stream({"time": [6, 12], "cases": [30, 1]}, "I")
    config = sir(
        Initial={"I": 900}, Transitions={"S -> I": None}, Priors={"gamma": "Gamma(5, 10)"}, Observations=observations
    )
    setup = prepared(config)
    coarse = replace(setup, posterior=replace(setup.posterior, steps=np.array([2, 2])))
    draws = fitting.sample_and_check(coarse, Inference(), np.random.default_rng(0), Stopwatch())
    gammas = np.linspace(0.3, 0.9, 601)
    weights = stats.gamma(5, scale=0.1).pdf(gammas) * stats.poisson(900 * np.exp(-np.outer(gammas, [6, 12]))).pmf(
        [30, 1]
    ).prod(1)
    assert draws.diagnostics["solver"]["refinements"] > 0 and not draws.problems
    assert draws.values.mean() == pytest.approx(np.average(gammas, weights=weights), abs=0.003)


def test_rejections_that_carry_weight_are_solved_again_and_stop_cutting_the_posterior():
    """The data say nothing of the fast rate, so its posterior is its prior, whose upper tail one step cannot follow."""
    config = sir(
        compartments=["S", "I", "R", "A", "B"],
        Initial={"A": 10},
        Transitions={"A -> B": "fast"},
        Priors={"fast": "Uniform(1, 4)"},
        Observations=stream({"time": [1, 2, 3], "cases": [1, 2, 2]}),
    )
    setup = prepared(config)
    coarse = replace(setup, posterior=replace(setup.posterior, steps=np.ones(3, dtype=int)))
    draws = fitting.sample_and_check(coarse, Inference(), np.random.default_rng(0), Stopwatch())
    first = draws.diagnostics["earlier_attempts"][0]
    assert first["rejections"]["count"] > 100 and first["rejections"]["with_weight"] > 0
    assert first["solver"]["log_density_error_sd"] < 1e-6
    assert draws.values.mean() == pytest.approx(2.5, abs=0.1)


def test_a_poor_map_is_diagnosed_and_learnt_anew():
    setup = prepared(ROOT / "configs" / "starter.yaml")
    poor = replace(setup, learnt=TransportMap.normal(setup.geometry.origin, Basis(np.eye(4))))
    draws = fitting.sample_and_check(poor, Inference(draws=150), np.random.default_rng(0), Stopwatch())
    assert draws.diagnostics["earlier_attempts"] and not draws.problems
    assert draws.points.shape == (4, 150, 4)


def test_a_learnt_geometry_straightens_a_banana_and_keeps_volume():
    generator = np.random.default_rng(0)
    along, across = generator.normal(size=(2, 4000))
    points = np.column_stack([along + 0.1 * along**2 + 0.02 * across, along - 0.1 * along**2 - 0.02 * across])
    geometry = learnt(points)
    z = geometry.whitened(points)
    np.testing.assert_allclose(geometry.points(z), points, atol=1e-10)
    assert abs(np.corrcoef(z[:, 1], across)[0, 1]) > 0.8
    volumes = [np.linalg.det(geometry.points(each + 1e-6 * np.eye(2)) - geometry.points(each)) for each in z[:20]]
    np.testing.assert_allclose(volumes, volumes[0], rtol=1e-3)
