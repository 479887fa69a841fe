import numpy as np
import pandas as pd
import pytest
from examples import WEIGHTS, regions, sir, sir_by_scipy, stream, system_of
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.checking.misfit import misfit_findings, residuals
from patchsim_bayes.checking.parameters import parameter_findings, prior_scores
from patchsim_bayes.forecasting.reports.series import LEVELS
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS

DAYS = {"time": [1, 2], "cases": [1, 2]}


def kinds(findings):
    return {(each.kind, each.subject) for each in findings}


def test_a_normal_score_is_a_values_place_in_its_prior_given_its_parents():
    priors = {
        "beta": {"prior": "Normal(gamma, 0.3)", "lower": 0.1, "upper": 2},
        "gamma": "Gamma(3, 10)",
        "a": {"prior": "LogNormal(0, 1)", "upper": 3},
    }
    system = system_of(sir(Priors=priors, Observations=stream(DAYS, "a * flow(S, I)")))
    beta, gamma, a = np.array([0.15, 0.6, 1.9]), np.array([0.01, 0.3, 2.5]), np.array([1e-4, 1, 2.9])
    levels = [
        stats.truncnorm((0.1 - gamma) / 0.3, (2 - gamma) / 0.3, gamma, 0.3).cdf(beta),
        stats.gamma(3, scale=0.1).cdf(gamma),
        stats.lognorm(1).cdf(a) / stats.lognorm(1).cdf(3),
    ]
    np.testing.assert_allclose(prior_scores(system, np.array([beta, gamma, a]).T).T, stats.norm.ppf(levels), atol=1e-6)


def test_each_kind_of_posterior_is_told_apart():
    names = ["vague", "far", "sharp", "left", "right", "x", "y", "z"]
    config = sir(Priors=dict.fromkeys(names, "Normal(0, 1)"), Observations=stream(DAYS, f"exp({' + '.join(names)})"))
    e = np.random.default_rng(0).normal(size=(8, 2000))
    draws = [e[0], 3.5 + 0.3 * e[1], 1 + 0.1 * e[2], 0.5 * e[3], np.exp(-0.3 * e[3] + 0.03 * e[4]) - 1]
    draws += [0.4 * e[5], 0.4 * e[6], 0.3 * (e[5] + e[6]) + 0.03 * e[7]]
    assert kinds(parameter_findings(system_of(config), np.array(draws).T)) == {
        ("uninformed", "vague"),
        ("conflict", "far"),
        ("combination", "left, right"),
        ("combination", "x, y, z"),
    }


def test_draws_from_a_hierarchical_prior_are_uninformed_and_nothing_else():
    priors = {"beta": {"prior": "LogNormal(log(b), 0.05)", "per": "patch"}, "b": "LogNormal(-1, 1)"}
    system = system_of(regions(Priors=priors, Observations=stream(DAYS)))
    found = parameter_findings(system, system.prior_draws(2000, np.random.default_rng(0)))
    assert kinds(found) == {("uninformed", "beta"), ("uninformed", "b")}


def misfits(means, values, k=1e9):
    patch, time = np.indices(means.shape).reshape(2, -1)
    keys = pd.DataFrame({"stream": "cases", "patch": patch.astype(str), "time": time * 1.0})
    quantiles = stats.nbinom(k, k / (k + means.reshape(-1, 1))).ppf(LEVELS)
    forecast = keys.loc[keys.index.repeat(len(LEVELS))].assign(value=quantiles.ravel())
    table = residuals(forecast, keys.assign(value=values.ravel() * 1.0), {"cases": LIKELIHOODS["NegativeBinomial"]})
    return {each.subject: each.text for each in misfit_findings(table)}


@pytest.mark.parametrize("k", [0.5, 1e9])
def test_a_true_model_is_seldom_said_to_fit_badly_whatever_the_size_of_its_counts(k):
    generator, means = np.random.default_rng(0), np.geomspace(0.01, 1000, 20)[:, None] * np.linspace(0.2, 2, 40)
    assert sum(bool(misfits(means, generator.negative_binomial(k, k / (k + means)), k)) for _ in range(30)) <= 4


def test_bias_a_wrong_shape_and_a_mistyped_value_are_each_named():
    means = np.full((4, 60), 100.0)
    values = np.random.default_rng(0).poisson(means * [[1], [1.1], [1], [1]])
    values[2] += np.round(20 * np.sin(np.arange(60) * np.pi / 15)).astype(int)
    values[3, 7] = 1000
    found = misfits(means, values)
    assert list(found) == ["cases, 1", "cases, 2", "cases, 3"]
    assert "too low" in found["cases, 1"] and "long stretches" in found["cases, 2"] and "1000" in found["cases, 3"]


def test_a_wave_too_small_to_see_in_one_patch_is_found_in_all_together():
    means = np.full((30, 12), 100.0)
    values = np.random.default_rng(0).poisson(means * np.where(np.arange(12) == 5, 1.12, 1))
    found = misfits(means, values)
    assert list(found) == ["cases as a whole"] and "at t = 5, when it is too low" in found["cases as a whole"]


@pytest.mark.parametrize(
    ("factors", "says"),
    [
        (np.arange(42) != 20, "at t = 21 it is 0"),
        (np.where(np.arange(42) == 9, 30, 1), "at t = 10 it is"),
        (np.where(np.arange(42) % 7 < 2, 0.3, 1.28), "weekday: true"),
    ],
    ids=["hole", "backlog", "weekends"],
)
def test_a_fault_is_found_though_the_fitted_noise_has_grown_to_hide_it(factors, says):
    means = -20 * np.diff(sir_by_scipy(np.arange(43))[:, 0, 0])
    counts = np.random.default_rng(0).negative_binomial(25, 25 / (25 + means)) * factors
    observations = stream({"time": np.arange(1, 43), "cases": counts.round()}, "a * flow(S, I)", "NegativeBinomial(k)")
    found = pb.load(sir(Priors={"a": "LogNormal(3, 1)", "k": "LogNormal(2, 1)"}, Observations=observations)).fit(seed=1)
    assert says in " ".join(found.findings().query("kind == 'misfit'")["text"])


def test_a_series_is_found_that_has_widened_the_bands_of_all():
    means = np.full((4, 12), 500.0)
    values = np.random.default_rng(0).negative_binomial(30, 30 / (30 + means))
    values[1] = values[1] * np.geomspace(4, 0.03, 12)
    assert list(misfits(means, values, k=1.5)) == ["cases, 1"]


def test_values_pulled_up_and_down_are_told_apart():
    system = system_of(regions(Priors={"beta": {"prior": "Normal(5, 1)", "per": "patch"}}, Observations=stream(DAYS)))
    up, down = parameter_findings(system, np.random.default_rng(0).normal([1, 5, 9], 0.1, (500, 3)))
    assert "beta[01] 4.0 prior sds above" in up.text and "beta[North] 4.0 prior sds below" in down.text


def test_a_fit_finds_the_patch_that_is_off_the_ridge_and_the_prior_that_is_wrong():
    days = np.arange(31)
    means = -0.5 * np.diff(sir_by_scipy(days, weights=WEIGHTS)[:, 0], axis=0)
    counts = np.random.default_rng(1).poisson(means)
    counts[:, 2] = counts[::-1, 2]
    table = {"time": days[1:].repeat(3), "patch": ["North", "South", "01"] * 30, "cases": counts.ravel()}
    priors = {"a": "LogNormal(0, 1)", "b": "LogNormal(0, 1)", "beta": "LogNormal(log(0.3), 0.05)"}
    result = pb.load(regions(Priors=priors, Observations=stream(table, "a * b * flow(S, I)"))).fit(seed=1)
    found = set(result.findings()[["kind", "subject"]].itertuples(index=False, name=None))
    assert found >= {("misfit", "cases, 01"), ("conflict", "beta"), ("combination", "a, b")}
    assert "disagree" in result._repr_html_()


def test_the_prior_predictive_of_a_gamma_prior_on_a_poisson_mean_is_negative_binomial():
    config = sir(Priors={"a": "Gamma(4, 0.1)"}, Observations=stream({"time": [1, 2], "cases": [30, 45]}, "a"))
    check = pb.load(config).prior_predictive(draws=4000, seed=1)
    first = check.quantiles().query("time == 1")
    np.testing.assert_allclose(stats.nbinom(4, 0.1 / 1.1).cdf(first["value"]), first["quantile"], atol=0.035)
    assert check.summary()["observed"].tolist() == [37.5, 45] and not check.warnings


def test_priors_that_rule_the_data_out_or_cannot_be_solved_earn_warnings():
    observations = stream({"time": [1, 2], "cases": [300, 450]})
    check = pb.load(sir(Initial={"I": "i0"}, Priors={"i0": "Normal(2, 2)"}, Observations=observations))
    unsolved, too_high = check.prior_predictive(seed=1).warnings
    assert int(unsolved.split("%")[0]) == pytest.approx(100 * stats.norm.cdf(-1), abs=4)
    assert "higher than the priors allow" in too_high


def test_a_stochastic_prior_predictive_runs_from_the_start():
    observations = stream({"time": [2, 4], "cases": [1, 2]}, "I", "Normal(sd)")
    config = sir(
        Solver="binomial", Initial={"I": 100}, Priors={"sd": "Uniform(0.001, 0.002)"}, Observations=observations
    )
    config["Transitions"] = {"I -> R": "gamma"}
    last = pb.load(config).prior_predictive(draws=2000, seed=1).quantiles().query("time == 4")
    np.testing.assert_allclose(last["value"], stats.binom(100, np.exp(-0.8)).ppf(last["quantile"]), atol=1.1)
