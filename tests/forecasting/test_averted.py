"""What can be summed over time, and how counts that are still incomplete are compared."""

import numpy as np
import pandas as pd
import pytest
from examples import at_values, by_scipy, sir, sir_by_scipy, stream

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.forecasting.reports.averted import NoSum, summation_of
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.outputs.tables.paths import averted_table, peak_table

PRIORS = {"Priors": {"beta": "Beta(5, 5)"}}
DAILY = {"time": np.arange(1, 11), "cases": 1}


def prediction_of(observations, scenarios=None, horizon=10, **changes):
    config = sir(Observations=observations, Scenarios=scenarios, **PRIORS, **changes)
    return predict(at_values(config, [0.5], 400), horizon, read_project(config).scenarios, most_repeats=1)


@pytest.mark.parametrize(
    ("mean", "likelihood", "every", "expected"),
    [
        ("0.5 * flow(S, I) + 0.1", "Poisson", 7, "count"),
        ("1e5 * flow(S, I) / N", "Normal(1)", 7, "sum of reports"),
        ("0.1 * I", "Poisson", 1, "person-days"),
        ("0.1 * average(I)", "Normal(1)", 7, "person-weeks"),
        ("0.5 * R", "Poisson", 7, "people at the last report"),
        ("R / N", "Binomial(1000)", 7, "a survey"),
        ("I / N", "LogNormal(1)", 1, "a share or a measurement"),
        ("log(1 + flow(S, I))", "Normal(1)", 1, "not in proportion"),
    ],
)
def test_a_sum_has_a_unit_or_is_refused_with_the_reason(mean, likelihood, every, expected):
    table = {"time": every * np.arange(1, 4), "cases": 1}
    system = read_project(sir(Observations=stream(table, mean, likelihood))).system
    try:
        assert summation_of(system.resolver, system.model.streams[0]).unit == expected
    except NoSum as reason:
        assert expected in str(reason)


def test_a_level_is_summed_into_person_days_and_a_running_total_is_not():
    before = sir_by_scipy(np.arange(21.0))[10:, :, 0]
    after = by_scipy(lambda t, y: (0, -0.2 * y[1], 0.2 * y[1]), before[0], np.arange(11.0))
    saved = before - after
    for mean, expected in (("I", saved[:, 1].sum()), ("R", saved[-1, 2])):
        prediction = prediction_of(
            stream(DAILY, mean, "Normal(1e-9)"), {"stop": {"from": 10, "Parameters": {"beta": 0}}}
        )
        assert averted_table(prediction, "all")["mean"][0] == pytest.approx(expected, rel=1e-3)


def test_a_counterfactual_averts_the_whole_of_a_count_that_is_still_incomplete():
    new = -np.diff(sir_by_scipy(np.arange(12.0))[:, 0, 0])
    reported = {"time": DAILY["time"], "cases": np.round(100 * new[:10] * np.append(np.ones(9), 0.2))}
    observations = stream(reported, "100 * flow(S, I)", completeness=[0.2])
    scenarios = {"stop": {"from": 9, "Parameters": {"beta": 0}}, "same": {"from": 9, "Parameters": {"beta": "beta"}}}
    table = averted_table(prediction_of(observations, scenarios, horizon=1), "all").set_index(["scenario", "quantity"])
    assert table.loc[("stop", "averted"), "mean"] == pytest.approx(100 * new[9:].sum(), rel=0.01)
    assert (table.loc["same"].select_dtypes("number") == 0).all(axis=None)


def test_a_record_is_that_of_the_nowcast_when_the_peak_is_in_a_week_that_is_incomplete():
    weekly = -np.diff(sir_by_scipy([0, 4, 11, 18, 25.0])[:, 0, 0])[1:]
    reported = {"time": [11, 18], "cases": np.round(weekly[:2] * [0.5, 0.2])}
    prediction = prediction_of(stream(reported, completeness=[0.4]), horizon=14)
    assert 0.5 * weekly[2] > max(reported["cases"])
    assert peak_table(prediction.system.model, prediction.completed("all"))["chance_of_record"].item() < 0.01


def test_a_fit_whose_only_stream_is_a_survey_says_why_nothing_is_averted(tmp_path, capsys):
    surveys = stream({"time": [10, 20], "cases": [30, 400]}, "R / N", "Binomial(1000)")
    config = sir(Observations=surveys, Scenarios={"stop": {"Parameters": {"beta": 0}}}, **PRIORS)
    pb.load(config).fit(method="laplace", seed=1).save(tmp_path)
    assert main(["forecast", str(tmp_path)]) == 0
    reason = "No number averted is given for cases, because it is a survey"
    assert reason in capsys.readouterr().err and reason in (tmp_path / "report.html").read_text()
    assert pd.read_csv(tmp_path / "averted.csv").empty and pb.open_result(tmp_path).project(7).averted().empty
