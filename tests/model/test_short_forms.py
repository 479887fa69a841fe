"""Indices, stages, an onset, averages and interpolated covariates, against their long forms and closed forms."""

import numpy as np
import pandas as pd
import pytest
from examples import by_scipy, changed, sir, sir_by_scipy, stream
from scipy import stats
from scipy.interpolate import CubicSpline

import patchsim_bayes as pb

STRAINS = sir(
    Indices={"strain": ["wild", "alpha"], "dose": [0, 1]},
    compartments=["S[dose]", "I[strain,dose]", "R"],
    Initial={"I": None, "S[1]": 400, "I[strain,0]": 2, "I[alpha,0]": 1},
    Parameters={
        "beta": None,
        "beta[wild]": 0.4,
        "beta[alpha]": "1.5 * beta[wild]",
        "risk[dose]": 1,
        "risk[1]": 0.3,
        "infectious[strain]": "sum(I[strain,dose])",
    },
    Transitions={
        "S -> I": None,
        "I -> R": None,
        "S[dose] -> I[strain,dose]": "risk[dose] * beta[strain] * infectious[strain] / N",
        "I[strain,dose] -> R": "gamma",
    },
)


def means_are(config, times, mean, expected, **options):
    """Through a narrow normal likelihood, which is highest only at the expected values."""
    config = config | {"Observations": stream({"time": times, "value": expected}, mean, "Normal(0.01)", **options)}
    return pb.load(config).loglik() == pytest.approx(len(times) * stats.norm.logpdf(0, 0, 0.01), abs=0.01)


def test_indices_stand_for_the_model_written_out():
    def change(t, y):
        S, I = y[:2], y[2:6].reshape(2, 2)
        new = np.outer([0.4, 0.6] * I.sum(axis=1) / 1000, [1, 0.3] * S)
        return [*-new.sum(axis=0), *(new - 0.2 * I).ravel(), 0.2 * I.sum()]

    run, expected = pb.load(STRAINS).simulate([0, 30]), by_scipy(change, [597, 400, 2, 0, 1, 0, 0], [0, 30])
    np.testing.assert_allclose(run.values[..., 0], expected, rtol=1e-5)
    assert run["I[alpha,1]"][1, 0] == pytest.approx(expected[1, 5], rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Transitions": {"R -> S[0]": "risk[dose]"}}, r"(?s)R -> S\[0\].*dose"),
        ({"Parameters": {"beta[beta]": 1}}, r"beta\[beta\]"),
        ({"Initial": {"I[alpha,dose]": 1, "I[alpha,0]": None}}, "alike"),
        ({"Indices": {"strain": list(range(2, 202)), "dose": list(range(200))}}, "10,000"),
        ({"Stages": {"X": 3}}, r'(?s)Stages.*"X"'),
        ({"Stages": {"I[strain,dose]": 0}}, "Stages"),
    ],
)
def test_errors_speak_of_what_was_written(changes, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(changed(STRAINS, **changes)).simulate([1])


def test_a_stay_in_stages_is_erlang_and_other_exits_act_on_every_stage():
    config = sir(Initial={"I": 0}, Stages={"I": 3}, Parameters={"beta": 0}, Transitions={"I ->": 0.05})
    config["Events"] = [{"move": "S -> I", "file": pd.DataFrame({"day": [0], "count": 100})}]
    days = np.arange(12.0)
    expected = 100 * stats.gamma(3, scale=5 / 3).sf(days) * np.exp(-0.05 * days)
    np.testing.assert_allclose(pb.load(config).simulate(days)["I"][:, 0], expected, rtol=1e-5)


def test_initial_counts_are_spread_over_the_stages():
    days, config = np.arange(9.0), sir(Initial={"I": 90}, Stages={"I": 3}, Parameters={"beta": 0})
    infected = sum(30 * stats.gamma(left, scale=5 / 3).sf(days) for left in (1, 2, 3))
    np.testing.assert_allclose(pb.load(config).simulate(days)["I"][:, 0], infected, rtol=1e-5)
    assert means_are(config, days[1:], "flow(I, R)", -np.diff(infected))


@pytest.mark.parametrize("onset", [0, 3, 4.37])
def test_nothing_moves_before_the_onset(onset):
    days = np.arange(20.0)
    expected = sir_by_scipy(np.unique(np.maximum(days - onset, 0)))[..., 0]
    found = pb.load(sir(Onset=onset)).simulate(days).values[..., 0]
    np.testing.assert_allclose(found[int(onset) :], expected, rtol=1e-5)
    assert (found[: int(onset)] == [995, 5, 0]).all()


def test_a_model_may_have_only_continuous_variables():
    config = {"Continuous": {"x": "y", "y": "-x"}, "Initial": {"x": 0, "y": 1}}
    np.testing.assert_allclose(pb.load(config).simulate([1, 2, 9])["x"][:, 0], np.sin([1, 2, 9]), atol=1e-5)


def test_an_average_is_the_mean_over_the_reports_period():
    ends = np.array([7.0, 14, 21])
    expected = 500 * (np.exp(-0.2 * (ends - 7)) - np.exp(-0.2 * ends)) / (0.2 * 7)
    assert means_are(sir(Initial={"I": 500}, Parameters={"beta": 0}), ends, "average(I)", expected)


@pytest.mark.parametrize("between", ["linear", "spline"])
def test_a_covariate_is_interpolated_and_lagged(between):
    days, values, times = np.array([-4, 1, 2.5, 7, 12]), np.array([3.0, 5, 4, 8, 7]), np.arange(1, 14.0)
    table = {"file": pd.DataFrame({"day": days, "births": values}), "between": between, "lag": 2}
    config = sir(Covariates={"births": table}, Initial={"I": 0}, Transitions={"-> R": "births"})
    fine = np.linspace(0, 13, 26_001)
    curve = CubicSpline(days + 2, values)(fine) if between == "spline" else np.interp(fine, days + 2, values)
    expected = np.cumsum(curve[1:] + curve[:-1])[1999::2000] / 4000
    np.testing.assert_allclose(pb.load(config).simulate(times)["R"][:, 0], expected, rtol=1e-5)
