import numpy as np
import pandas as pd
import pyro
import pytest
from enumeration import PEOPLE, exact, tiny, transition
from examples import PATCHES, regions, sir, sir_by_scipy, stream
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_filters, make_swarms
from patchsim_bayes.inference.particle.noisy_start import with_noisy_start
from patchsim_bayes.inference.sampling.setup import ModelSetup
from patchsim_bayes.inputs.project import read_project

COUNTS = [1, 2, None, 3, 0]
TABLE = {"time": [1, 2, 3, 4, 5], "cases": COUNTS}


def filter_of(config, particles, **options):
    return make_filters(read_project(config).system)(particles, **options)


def estimates(run, count):
    return np.array([run(np.zeros(0), seed).log_likelihood for seed in range(count)])


@pytest.mark.parametrize(("counts", "period"), [(COUNTS, 1), ([6, None, 1], 3)])
def test_the_filters_mean_likelihood_is_exact_even_when_it_often_dies(counts, period):
    config = tiny({"time": period * np.arange(1, len(counts) + 1), "cases": counts}, period=period)
    ratios = np.exp(estimates(filter_of(config, 4), 40_000)) / exact(counts, period)[0]
    assert (ratios == 0).any()
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))
    assert ratios.std() / np.sqrt(len(ratios)) < 0.03


@pytest.mark.parametrize("solver", ["binomial", "gillespie"])
def test_streams_with_different_periods_match_a_plain_average_over_replicates(solver):
    config = regions(Solver=solver, Initial={"I": 6})
    counts = pb.load(config).simulate(range(5), replicates=200_000, seed=1)
    new, infectious = -np.diff(counts["S"], axis=1), counts["I"]
    weights = stats.poisson(0.5 * new[:, :, 0].sum(axis=1)).pmf(9) * stats.poisson(0.5 * new[:, 2:, 1].sum(axis=1)).pmf(
        6
    )
    weights *= stats.norm(infectious[:, [1, 3]].sum(axis=2), 0.1 * (4 + 20)).pdf([25, 45]).prod(axis=1)
    config["Observations"] = {
        "long": stream({"time": [4], "patch": "North", "value": 9}, period=4)["cases"],
        "short": stream({"time": [4], "patch": "South", "value": 6}, period=2)["cases"],
        "total": stream({"time": [1, 3], "value": [25, 45]}, "I", "Normal(2.4)")["cases"],
    }
    assert pb.load(config).loglik(particles=100_000, seed=1) == pytest.approx(np.log(weights.mean()), abs=0.04)


def test_the_estimate_does_not_depend_on_threads():
    one, several = (estimates(filter_of(tiny(TABLE), 30_000, threads=count), 2) for count in (1, 3))
    np.testing.assert_array_equal(one, several)


def test_a_particle_does_not_grow_with_the_days():
    short, long = (filter_of(tiny({"time": np.arange(1, days), "cases": 0}), 10) for days in (5, 500))
    assert short._records["width"] == long._records["width"]
    assert long.history.size == 0 and long._ancestors.size == short._ancestors.size


def test_data_that_no_particle_explains_give_minus_infinity_and_a_warning(capsys):
    assert pb.load(tiny(TABLE, Initial={"I": 0})).loglik(particles=50) == -np.inf
    assert "no particle can explain the data at t = 1" in capsys.readouterr().err


def test_the_block_filter_is_exact_on_separate_patches_where_the_plain_one_collapses(capsys):
    ids = [f"p{index}" for index in range(60)]
    table = pd.concat([pd.DataFrame(TABLE).assign(patch=each) for each in ids])
    config = tiny(table, PatchFile=pd.DataFrame({"patch": ids, "population": PEOPLE}))
    del config["Population"]
    expected = 60 * np.log(exact(COUNTS)[0])
    assert pb.load(config).loglik(particles=5000, seed=1) < expected - 10
    assert "collapses" in capsys.readouterr().err
    assert pb.load(config | {"Inference": {"filter": "block"}}).loglik(particles=5000, seed=1) == pytest.approx(
        expected, abs=1
    )
    assert "approximate" in capsys.readouterr().err


@pytest.fixture(scope="module")
def by_quadrature():
    """Under a prior on beta: the evidence, the posterior's mean and sd, and the chances of each count on day 6."""
    logs = np.linspace(-2.2, 1.8, 33)
    likelihoods, beliefs = zip(*(exact(COUNTS, beta=beta) for beta in np.exp(logs)), strict=True)
    weights = np.array(likelihoods) * stats.norm(-0.2, 0.5).pdf(logs) * (logs[1] - logs[0])
    mean = np.average(np.exp(logs), weights=weights)
    moves = sum(
        w * np.einsum("si,sitj->st", belief, transition(beta, 0.3))
        for w, belief, beta in zip(weights / weights.sum(), beliefs, np.exp(logs), strict=True)
    )
    means = 0.8 * np.maximum(np.subtract.outer(np.arange(PEOPLE + 1), np.arange(PEOPLE + 1)), 0)
    below = [(moves * stats.nbinom.cdf(count, 5, 5 / (5 + means))).sum() for count in range(30)]
    return np.log(weights.sum()), mean, np.sqrt(np.average((np.exp(logs) - mean) ** 2, weights=weights)), below


@pytest.mark.parametrize("method", [None, "smc"])
def test_particle_methods_match_quadrature_and_forecast_from_the_last_state(method, by_quadrature, capsys, tmp_path):
    log_evidence, mean, sd, below = by_quadrature
    result = pb.load(tiny(TABLE, Priors={"beta": "LogNormal(-0.2, 0.5)"})).fit(method, seed=1)
    assert result.converged and not result.run["approximate"]
    assert result.summary().loc["beta", ["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.1 * sd)
    if method is None:
        assert "The method is pmmh, because" in capsys.readouterr().err
    else:
        assert result.run["diagnostics"]["log_evidence"] == pytest.approx(log_evidence, abs=0.1)
    result.save(tmp_path)
    for forecast in (result.forecast(), pb.open_result(tmp_path).forecast(horizon=1)):
        for level, value in forecast.query("time == 6")[["quantile", "value"]].to_numpy():
            assert [0, *below][int(value)] - 0.04 < level < below[int(value)] + 0.04


@pytest.mark.parametrize("method", ["smc", "pmmh"])
def test_methods_without_gradients_fit_a_deterministic_change_point(method):
    days = np.linspace(2, 8, 601)
    weights = stats.poisson(1000 * np.exp(-0.2 * (10 - days))).pmf(370) / 6
    config = sir(
        Initial={"I": 1000},
        Transitions={"I -> R": "gamma * step(t - day)"},
        Priors={"day": "Uniform(2, 8)"},
        Observations=stream({"time": [10], "cases": [370]}, "I"),
    )
    result = pb.load(config).fit(method, seed=1)
    assert result.converged
    assert result.summary().loc["day", "mean"] == pytest.approx(np.average(days, weights=weights), abs=0.03)
    if method == "smc":
        assert result.run["diagnostics"]["log_evidence"] == pytest.approx(np.log(np.trapezoid(weights, days)), abs=0.1)


def outbreak(**changes):
    cases = np.round(-0.5 * np.diff(sir_by_scipy(np.arange(0, 25, 4))[:, 0, 0]) * 2)
    observations = stream({"time": np.arange(4, 25, 4), "cases": cases}, likelihood="NegativeBinomial(30)")
    return sir(
        Population=2000,
        Initial={"I": 10},
        Solver="binomial",
        Priors={"beta": "LogNormal(-0.7, 0.4)"},
        Observations=observations,
        **changes,
    )


@pytest.fixture(scope="module")
def exactly():
    return pb.load(outbreak()).fit("pmmh", seed=1)


@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_the_relaxation_agrees_with_the_exact_fit_at_large_counts(method, exactly):
    result = pb.load(outbreak()).fit(method, seed=1)
    (mean, sd), found = exactly.summary().loc["beta", ["mean", "sd"]], result.summary().loc["beta"]
    assert result.run["approximate"] and result.converged
    assert not any("relaxation" in each for each in result.run["warnings"])
    assert [found["mean"], found["sd"]] == pytest.approx([mean, sd], abs=0.2 * sd)
    np.testing.assert_allclose(
        *(each.forecast().query("quantile == 0.5")["value"] for each in (result, exactly)), rtol=0.12, atol=1
    )


def test_the_relaxation_warns_of_small_counts():
    result = pb.load(tiny(TABLE, Priors={"beta": "LogNormal(-0.2, 0.5)"})).fit("laplace", seed=1)
    assert any("too few to trust the smooth relaxation" in each for each in result.run["warnings"])


def test_rates_that_turn_negative_in_some_particles_flag_the_fit():
    config = sir(
        Population=100,
        Solver="binomial",
        Transitions={"-> S": "b * N * (1 - N / 110)"},
        Priors={"b": "Uniform(0.01, 0.9)"},
        Observations=stream({"time": np.arange(1, 9), "cases": 1}, "1 + S / 1e9"),
        Forecast={"horizon": 0},
    )
    assert any("max(0, ...)" in each for each in pb.load(config).fit("pmmh", seed=1).run["problems"])


def test_data_that_only_chance_can_explain_are_fitted():
    """The cull empties the mean path. In the chain, I is 1 or 2 after it only if 5 or 6 were left."""
    config = sir(
        Initial={"I": 6},
        Solver="binomial",
        Transitions={"S -> I": None},
        Events=[{"move": "I ->", "file": pd.DataFrame({"day": [3], "count": 4})}],
        Priors={"q": "Beta(3, 3)"},
        Observations=stream({"time": [3], "cases": [1]}, "q * I"),
    )
    q = np.linspace(0, 1, 201)
    weights = stats.beta(3, 3).pdf(q) * sum(
        stats.binom(6, np.exp(-0.6)).pmf(4 + n) * stats.poisson(n * q).pmf(1) for n in (1, 2)
    )
    assert pb.load(config).fit(seed=1).summary().loc["q", "mean"] == pytest.approx(
        np.average(q, weights=weights), abs=0.02
    )


def test_a_mistyped_count_is_flagged_rather_than_sampled_for_ever():
    observations = stream({"time": [1, 2, 3], "cases": [5, 90, 6]}, "I", "Normal(0.5)")
    config = sir(Solver="binomial", Priors={"beta": "Uniform(0.1, 0.5)"}, Observations=observations)
    assert any(
        "collapses" in each for each in pb.load(config).fit(seed=1, chains=1, draws=20, warmup=20).run["problems"]
    )


def test_pyros_stock_guides_run_on_the_relaxed_model():
    model = pb.load(outbreak()).pyro_model()
    with pyro.get_param_store().scope():
        pyro.set_rng_seed(0)
        svi = SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
        losses = [svi.step() for _ in range(30)]
    assert np.mean(losses[-5:]) < np.mean(losses[:5])


def test_a_block_filter_fit_is_labelled_approximate():
    table = pd.concat([pd.DataFrame(TABLE).assign(patch=each) for each in PATCHES.patch])
    config = tiny(table, PatchFile=PATCHES.assign(population=PEOPLE), Priors={"beta": "LogNormal(-0.2, 0.5)"})
    del config["Population"]
    result = pb.load(config).fit(filter="block", seed=1)
    logs = np.linspace(-1.5, 1.2, 19)
    weights = [exact(COUNTS, beta=beta)[0] ** 3 for beta in np.exp(logs)] * stats.norm(-0.2, 0.5).pdf(logs)
    assert result.run["approximate"] and result.run["diagnostics"]["filter"]["kind"] == "block"
    assert result.summary().loc["beta", "mean"] == pytest.approx(np.average(np.exp(logs), weights=weights), abs=0.03)


def test_iterated_filtering_replaces_a_poor_start_and_leaves_a_good_one():

    counts = -np.diff(pb.load(sir(Solver="binomial")).simulate(seed=1)["S"][:, 0])
    observed = stream({"time": np.arange(1, 41), "cases": counts}, "flow(S, I) + 0.1", "NegativeBinomial(20)")
    system = read_project(sir(Solver="binomial", Priors={"beta": "LogNormal(0, 1)"}, Observations=observed)).system
    moved = with_noisy_start(ModelSetup.around(system, np.array([1.0]), 0.1), False, np.random.default_rng(1))
    assert np.exp(moved.geometry.origin) == pytest.approx(0.5, rel=0.15)
    assert with_noisy_start(moved, False, np.random.default_rng(2)) is moved


def test_particles_with_their_own_points_are_runs_at_those_points():
    """With one seed the k-th particle has the same random numbers, however the particles are packed."""

    priors = {"beta": {"prior": "Uniform(0.2, 0.9)", "per": "patch"}, "seeds": "Uniform(1, 9)"}
    config = regions(Solver="binomial", Priors=priors, Initial={"I": "seeds"})
    system = read_project(config).system.observing((), np.arange(15.0))
    points, stops = system.prior_draws(70, np.random.default_rng(1)), np.array([3, 14])
    together = make_swarms(system)(70, np.zeros(4, dtype=np.intp), stops).replicates(points, 7)
    for index, count in ((0, 1), (2, 3), (40, 50), (69, 200)):
        alone = make_filters(system)(count, kept_stops=stops).replicates(points[index], 7)[index]
        np.testing.assert_array_equal(together[index], alone)
