"""Walks, change points, nowcasts and the epidemic summaries."""

import numpy as np
import pandas as pd
import pytest
from examples import POPULATIONS, WEIGHTS, at_values, by_scipy, regions, sir, sir_by_scipy, stream, system_of
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.forecasting.epidemic.summaries import epidemic_summaries
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.forecasting.reports.series import LEVELS, quantiles_of
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number
from patchsim_bayes.outputs.tables.tidy import forecast_table

WALK = {"walk": "Normal(0, 0.2)", "every": 7, "persistence": 0.8}
ONES = stream({"time": np.arange(1, 29), "cases": 1})


def test_a_walk_starts_at_0_holds_between_knots_and_persists():
    system = system_of(sir(Priors={"x": WALK}, Transitions={"S -> I": "beta * exp(x) * I / N"}, Observations=ONES))
    steps, levels = np.array([0.3, -0.5, 0.1]), [0, 0.3, -0.26, -0.108]

    def change(t, y):
        infections = 0.5 * np.exp(levels[min(int(t // 7), 3)]) * y[0] * y[1] / 1000
        return -infections, infections - 0.2 * y[1], 0.2 * y[1]

    states = make_engine("compiled", system).solve(steps[None], ACCURATE, keep=True).states
    np.testing.assert_allclose(states[0, ..., 0], by_scipy(change, [995, 5, 0], np.arange(29.0)), rtol=1e-5)
    layout, named = system.named(steps)
    assert dict(zip(layout.labels(), named, strict=True)) == pytest.approx(
        {"x[7]": 0.3, "x[14]": -0.26, "x[21]": -0.108}
    )
    np.testing.assert_allclose(system.unnamed(named), steps)
    coordinates = Coordinates(system)
    log_prior = make_engine("compiled", system, coordinates).solve(steps[None] / 0.2, ACCURATE).log_prior
    assert log_prior[0] == pytest.approx(stats.norm.logpdf(steps / 0.2).sum())


def test_a_forecast_carries_the_walks_uncertainty_forward():
    observations = stream({"time": [0, 7], "cases": 0}, "x", "Normal(1e-6)")
    (forecast,) = predict(at_values(sir(Priors={"x": WALK}, Observations=observations), [1.0]), 14).series
    expected = [stats.norm(0.8, 0.2), stats.norm(0.64, 0.2 * np.hypot(1, 0.8))]
    np.testing.assert_allclose(
        quantiles_of(forecast.chunks, LEVELS)[2:-2, 2:, 0].T, [each.ppf(LEVELS[2:-2]) for each in expected], atol=0.025
    )


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_the_gradient_in_a_change_points_size_and_date_matches_finite_differences(engine):
    priors = {"cut": "Beta(2, 2)", "when": "Uniform(5, 20)"}
    rate = {"S -> I": "beta * (1 - cut * logistic((t - when) / 0.5)) * I / N"}
    system = system_of(sir(Priors=priors, Transitions=rate, Observations=ONES))
    density, point = make_engine(engine, system, Coordinates(system)).density(np.full(28, 2)), np.array([0.3, -0.2])
    differences = [(density(point + step)[0] - density(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(density(point)[1], differences, rtol=1e-6)
    assert np.abs(differences).min() > 1


def test_a_nowcast_adds_what_is_still_to_come_to_what_is_known():
    observations = stream(
        {"time": [1, 2, 3], "cases": [90, 160, 10]}, "200", "NegativeBinomial(5)", completeness=[0.25, 0.5]
    )
    (nowcast,) = predict(at_values(sir(Priors={"beta": "Beta(5, 5)"}, Observations=observations), [0.5]), 2).nowcasts
    finals = np.arange(2000)
    for found, share, so_far in zip(
        quantiles_of(nowcast.chunks, LEVELS)[..., 0].T, (0.5, 0.25), (160, 10), strict=True
    ):
        odds = stats.nbinom(5, 5 / 205).pmf(finals) * stats.binom(finals, share).pmf(so_far)
        np.testing.assert_allclose(found[2:-2], np.searchsorted(odds.cumsum() / odds.sum(), LEVELS[2:-2]), atol=3)


def test_a_forecast_covers_the_same_days_as_the_data_and_keeps_their_frequency():
    def medians(table, horizon, **options):
        config = sir(Priors={"beta": "Beta(5, 5)"}, Observations=stream(table, "flow(S, I)", "Normal(1e-9)", **options))
        fitted = at_values(config, [0.5], 10)
        return forecast_table(fitted.system.model, predict(fitted, horizon).series).query("quantile == 0.5")

    left = sir_by_scipy(np.arange(130.0))[:, 0, 0]
    totals = medians({"time": [0, 1, 2, 5, 6], "cases": [0, 1, 2, 3, 4]}, 1, cumulative=True)
    assert list(totals["time"]) == [1, 2, 5, 6, 7]
    np.testing.assert_allclose(totals["value"], -np.diff(left[[0, 1, 2, 5, 6, 7]]), rtol=1e-3)
    months = medians({"date": ["Jan 2024", "Mar 2024"], "cases": 1}, 5)
    assert list(months["date"].dt.day) == [31, 29, 31, 30]
    np.testing.assert_allclose(months["value"], -np.diff(left[[0, 31, 60, 91, 121]]), rtol=1e-3)


def epidemic(config, vector=(0.5,)):
    config |= {"Priors": {"beta": "Beta(5, 5)"}, "Observations": {"cases": ONES["cases"] | {"mean": "R"}}}
    return epidemic_summaries(at_values(config, vector, 4), 2).values[2]


@pytest.mark.parametrize("rate", ["beta * I / N", "beta * I / (S + I + R)"])
def test_the_course_of_an_sir_is_its_closed_form(rate):
    left = sir_by_scipy(np.arange(31.0))[:, 0, 0]
    expected = [2.5 * left / 1000, -np.diff(left, prepend=995), (995 - left) / 1000]
    np.testing.assert_allclose(epidemic(sir(Transitions={"S -> I": rate}))[..., 0], expected, rtol=1e-3)


def test_a_patchs_reproduction_number_counts_its_cases_offspring_everywhere():
    shares = sir_by_scipy(np.arange(31.0), weights=WEIGHTS)[:, 0]
    np.testing.assert_allclose(epidemic(regions())[0, :, :3], 2.5 * shares @ WEIGHTS / POPULATIONS, rtol=1e-3)


def test_the_reproduction_number_follows_infection_through_a_latent_class_and_the_environment():
    config = sir(
        Population=None,
        PatchFile=pd.DataFrame({"patch": ["a", "b"], "population": 1000, "x": [0, 2], "y": 0}),
        Distances={"x": "x", "y": "y"},
        compartments=["S", "E", "I", "R"],
        Initial={"I": 1e-6},
        Continuous={"phi": "I / N + 0.3 * spread(phi) - 0.4 * phi"},
        Transitions={"S -> I": None, "S -> E": "beta * phi", "E -> I": "0.3", "E -> R": "0.1"},
    )
    found, system = epidemic(config)[0, 0], system_of(config)
    assert basic_reproduction_number(system, np.array([0.5]), find_infection(system)) == pytest.approx(4.6875)
    np.testing.assert_allclose(found, 0.75 / 0.2 / 0.4 * 0.5, rtol=1e-3)


@pytest.fixture(scope="module")
def lockdown():
    """Synthetic counts with a fall in transmission, a delay, a quiet Sunday and an incomplete last day."""

    def change(t, y):
        infections = (0.5 if t < 21 else 0.15) * y[0] * y[1] / 1e6
        return -infections, infections - 0.2 * y[1], 0.2 * y[1]

    new, days = (
        -np.diff(by_scipy(change, [1e6 - 20, 20, 0], np.arange(43.0))[:, 0]),
        pd.date_range("2024-01-01", periods=42),
    )
    means = 0.5 * np.convolve(new, [0.3, 0.7])[:42] * np.where(days.day_of_week == 6, 0.4, 1.1)
    counts = np.random.default_rng(0).poisson(means * np.append(np.ones(41), 0.5))
    table = {"date": days, "cases": [f"{each}" if each >= 5 else "<5" for each in counts]}
    config = sir(
        Population=1e6,
        Initial={"I": 20},
        Transitions={"S -> I": "beta * exp(x) * I / N"},
        Priors={"beta": "LogNormal(-1, 0.5)", "x": {"walk": "Normal(0, 0.5)", "every": 7}, "prompt": "Beta(2, 2)"},
        Observations=stream(table, delay=["prompt", "1 - prompt"], weekday=True, completeness=[0.5]),
    )
    return pb.load(config).fit(seed=1, draws=500), means[-1]


def test_a_walk_a_delay_and_weekdays_are_recovered_together(lockdown):
    result, final = lockdown
    truth = pd.Series(
        {"beta": 0.5, "x[2024-01-15]": 0, "x[2024-01-22]": np.log(0.3), "prompt": 0.3, "cases_weekday_Sun": 0.4}
    )
    found = result.summary().loc[truth.index]
    assert result.converged
    assert ((found["mean"] - truth).abs() / found["sd"]).max() < 3
    rt = result.epidemic().query("quantity == 'Rt'").set_index("date")
    assert rt.loc["2024-01-21", "q2.5"] > 2 and rt.loc["2024-01-22", "q97.5"] < 1
    assert result.nowcast().query("quantile == 0.5")["value"].item() == pytest.approx(final, rel=0.1)


def test_a_stored_walk_forecasts_as_the_fit_did(lockdown, tmp_path):
    result, _ = lockdown
    result.save(tmp_path)
    opened = pb.open_result(tmp_path)
    assert opened.posterior["x"].dims == ("chain", "draw", "x_knot")
    np.testing.assert_allclose(opened.forecast(28)["value"], result.forecast()["value"], rtol=0.02, atol=2)
    pd.testing.assert_frame_equal(opened.epidemic(), result.epidemic())
    assert {"nowcast.csv", "reproduction.png"} <= {each.name for each in tmp_path.iterdir()}
