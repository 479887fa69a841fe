"""Likelihoods for proportions, shares and heavy tails, and noise on rates, against SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import GROUPS, PATCHES, assert_follows, at_values, sir, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.forecasting.reports.predictive import predict

VALUES = np.array([0, 1, 7, 19, 20])
ROWS = {"time": np.arange(1, 6), "value": VALUES, "tested": 20}
SHARES = pd.DataFrame(
    {"time": np.repeat([1, 2, 3], 3), "strain": list("abc") * 3, "value": [3, 0, 9, 0, 0, 0, 4, 2, 5]}
)
STRAINS = {"Indices": {"strain": list("abc")}, "Parameters": {"w[a]": 1, "w[b]": 3, "w[c]": 4}}


def loglik(table, mean, likelihood, config=None, **more):
    return pb.load(sir(Observations=stream(table, mean, likelihood, **more), **(config or {}))).loglik()


def rounded_normal(values, mean, sd):
    return np.log(stats.norm.cdf(values + 0.5, mean, sd) - (values > 0) * stats.norm.cdf(values - 0.5, mean, sd))


@pytest.mark.parametrize(
    ("mean", "likelihood", "expected"),
    [
        ("0.3", "BetaBinomial(tested, 8)", stats.betabinom.logpmf(VALUES, 20, 2.4, 5.6)),
        ("6", "RoundedNormal(mean / 2)", rounded_normal(VALUES, 6, 3)),
        ("-2", "StudentT(3, 4)", stats.t.logpdf(VALUES, 3, -2, 4)),
    ],
)
def test_a_likelihood_is_scipys(mean, likelihood, expected):
    assert loglik(ROWS, mean, likelihood) == pytest.approx(expected.sum(), rel=1e-9)
    with_outliers = loglik(ROWS, mean, likelihood, outliers=1e-3)
    assert with_outliers == pytest.approx(np.log(np.exp(expected) + 1e-3).sum(), rel=1e-9)


@pytest.mark.parametrize(("value", "mean"), [(500, 10), (3, 900)])
def test_the_rounded_normal_is_accurate_far_into_both_tails(value, mean):
    expected = stats.norm.logsf(abs(value - mean) - 0.5, 0, 2)  # the far edge adds under 1e-50 of this
    assert loglik({"time": [1], "value": value}, str(mean), "RoundedNormal(2)") == pytest.approx(expected, rel=1e-10)


def test_outliers_allow_a_count_whose_mean_is_zero():
    assert loglik({"time": [1, 2], "value": [0, 4]}, "0 * I", "Poisson", outliers=1e-18) == pytest.approx(np.log(1e-18))


def test_shares_split_their_own_total_and_leave_out_a_missing_category():
    rows, first, last = SHARES.drop(7), np.array([1, 3, 4]) / 8, np.array([1, 4]) / 5
    expected = stats.multinomial.logpmf([3, 0, 9], 12, first) + stats.multinomial.logpmf([4, 5], 9, last)
    assert loglik(rows, "w[strain]", "Multinomial", STRAINS, over="strain") == pytest.approx(expected)
    expected = sum(
        stats.dirichlet_multinomial.logpmf(x, 6 * p, sum(x)) for x, p in (([3, 0, 9], first), ([4, 5], last))
    )
    assert loglik(rows, "w[strain]", "DirichletMultinomial(6)", STRAINS, over="strain") == pytest.approx(expected)


def test_groups_are_summed_over_patches_before_they_become_shares():
    config = {"Population": None, "PatchFile": PATCHES, "GroupFile": GROUPS, "Transitions": {"S -> I": 0}}
    rows = {"time": 1, "group": ["adult", "child"], "value": [9, 2]}
    assert loglik(rows, "N", "Multinomial", config) == pytest.approx(stats.binom.logpmf(2, 11, 0.3))


@pytest.mark.parametrize(
    ("mean", "likelihood", "distribution"),
    [("p", "BetaBinomial(20, 8)", stats.betabinom(20, 2.4, 5.6)), ("p", "StudentT(3, 4)", stats.t(3, 0.3, 4))],
)
def test_predictions_follow_the_likelihood(mean, likelihood, distribution):
    config = sir(Priors={"p": "Beta(2, 2)"}, Observations=stream(ROWS, mean, likelihood))
    assert_follows(predict(at_values(config, [0.3]), 2).series[0].values[:, -1, 0], distribution)


@pytest.mark.parametrize(
    ("solver", "engine"), [("binomial", "compiled"), ("binomial", "torch"), ("gillespie", "compiled")]
)
@pytest.mark.parametrize("sigma", [0.2, 1.5])
def test_gamma_noise_on_an_inflow_makes_it_negative_binomial(solver, engine, sigma):
    config = sir(Initial={"I": 0}, Solver=solver, TimeStep=0.5, Transitions={"-> R": {"flow": 30, "noise": sigma}})
    given = {"gamma": torch.tensor(0.2, dtype=torch.float64)} if engine == "torch" else {}
    counts = np.asarray(pb.load(config).simulate([1], replicates=40_000, seed=1, **given)["R"])[:, 0, 0]
    assert_follows(counts, stats.nbinom(shape := 1 / sigma**2, shape / (shape + 30)))


def test_the_ode_ignores_noise_and_says_so(caplog):
    noisy = sir(Transitions={"I -> R": {"rate": "gamma", "noise": 0.3}})
    with caplog.at_level("INFO"):
        assert (pb.load(noisy).simulate([9]).values == pb.load(sir()).simulate([9]).values).all()
    assert "noise" in caplog.text
