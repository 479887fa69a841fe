"""The beta likelihood, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from examples import PATCHES, POPULATIONS, at_values, regions, sir, stream, system_of
from scipy import integrate, stats

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.model.distributions.proportions import BETA, detection_limit
from patchsim_bayes.model.equations.transforms import Coordinates


def config(values, mean="0.02", likelihood="Beta(50)", **more):
    return sir(Observations=stream({"time": np.arange(len(values)) + 1, "value": values}, mean, likelihood, **more))


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_the_density_and_its_gradient_are_scipys_with_zeros_ones_and_intervals(engine):
    def by_scipy(point):
        p, c = np.exp(point)
        beta = stats.beta(p * c, (1 - p) * c)
        ends = 2 * beta.logcdf(0.0005) + beta.logsf(0.9995) + beta.logcdf(0.01) + beta.logsf(0.2)
        return beta.logpdf([0.012, 0.3]).sum() + ends + stats.norm.logpdf(point).sum()

    own = config(["0.012", "0", "0.3", "1", "0", "<0.01", ">=0.2"], "exp(a)", "Beta(exp(b))")
    system = system_of(own | {"Priors": {"a": "Normal(0, 1)", "b": "Normal(0, 1)"}})
    point = np.array([-3.0, 2.5])
    steps = np.ones(len(system.stops) - 1, int)
    value, gradient, _ = make_engine(engine, system, Coordinates(system, np.zeros(2))).density(steps)(point)
    assert value == pytest.approx(by_scipy(point), rel=1e-9)
    slopes = [(by_scipy(point + step) - by_scipy(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_a_zero_far_below_the_mean_has_a_finite_and_accurate_probability():
    beta, limit = stats.beta(300, 9700), 0.00005
    scaled = integrate.quad(lambda x: np.exp(beta.logpdf(x * limit) - beta.logpdf(limit)), 0.5, 1)[0] * limit
    expected = beta.logpdf(0.0301) + beta.logpdf(limit) + np.log(scaled)
    assert expected < -1000
    assert pb.load(config([0.0301, 0], "0.03", "Beta(10000)")).loglik() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("values", "limit"),
    [([0, 0.0123, 0.05], 5e-5), (np.float32([0, 1.23, 7]) / 100, 5e-5), ([0, 0.2], 0.05), ([0, 1 / 7, 2 / 3], 1 / 14)],
)
def test_a_zero_is_below_half_of_the_last_decimal(values, limit):
    assert detection_limit(np.array(values, float)) == pytest.approx(limit)


def test_draws_and_those_of_a_scenario_follow_the_censored_distribution():
    generator, likelihood = np.random.default_rng(0), BETA.censored_at(0.005)
    old, new = ([np.full(20_000, each) for each in own] for own in ((0.01, 60.0), (0.03, 40.0)))
    before = likelihood.sample(generator, *old)
    for draws, (p, c) in ((before, (0.01, 60)), (likelihood.moved(generator, before, old, new), (0.03, 40))):
        expected = stats.beta(p * c, (1 - p) * c).cdf([0.005, 0.01, 0.05])
        np.testing.assert_allclose((draws[:, None] <= [0, 0.01, 0.05]).mean(axis=0), expected, atol=0.012)


def test_the_total_of_proportions_is_their_mean_over_the_people_of_the_patches_that_report():
    rows = pd.DataFrame({"time": [1, 1, 2, 2], "patch": [*PATCHES["patch"][:2]] * 2, "value": [0.1, 0, 0.2, 0.01]})
    own = regions(Priors={"beta": "Beta(5, 5)"}, Observations=stream(rows, "flow(S, I) / N", "Beta(30)"))
    prediction = predict(at_values(own, [0.5], 200), 10)
    values, (total,) = prediction.series[0].values, prediction.totals("US")
    assert values.min() == 0 and values.max() < 1
    np.testing.assert_allclose(total.values[..., 0], np.average(values[..., :2], axis=-1, weights=POPULATIONS[:2]))
    np.testing.assert_allclose(total.observed[:2, 0], [0.1 / 3, 0.22 / 3])


@pytest.mark.parametrize(
    ("values", "more", "words"),
    [
        ([0.5, 2.1], {}, "line 3.*above 1.*percentages"),
        ([0, 0], {}, "every proportion is 0 or 1"),
        ([0.1, 0.2], {"mean": None}, "needs a `mean`"),
        ([0.1, 0.2], {"completeness": [0.9]}, "scales a count"),
        ([0.1, 0.2], {"repeated": "sum"}, "cannot be added up"),
    ],
)
def test_what_has_no_meaning_for_proportions_is_refused(values, more, words):
    with pytest.raises(pb.InputError, match=f"(?s){words}"):
        pb.load(config(values, **more))
