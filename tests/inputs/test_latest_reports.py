"""Completeness from vintages, and last counts that are out of line."""

import numpy as np
import pandas as pd
import pytest
from examples import at_values, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inputs.observations.last_counts import out_of_line
from patchsim_bayes.inputs.project import read_project

WEEKS = pd.date_range("2024-01-06", periods=30, freq="7D")


def steady(table, patches, **keys):
    return {
        "PatchFile": pd.DataFrame({"patch": patches, "population": 1000}),
        "Continuous": {"z": "0 * z"},
        "Solver": "discrete",
        "TimeStep": 7,
        "Parameters": {"m": 1000},
        "Priors": {"m": "LogNormal(7, 1)"},
        "Observations": stream(table, "m + z", "NegativeBinomial(50)", **keys),
    }


def vintages(shares, changes_only=False):
    """Published four days after each week, with a final count of 1,000."""
    rows = [
        (WEEKS[now] + pd.Timedelta(days=4), WEEKS[week], patch, round(1000 * [*own, 1][min(now - week, len(own))]))
        for now in range(len(WEEKS))
        for week in range(max(now - 2, 0) if changes_only else 0, now + 1)
        for patch, own in shares.items()
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "patch", "cases"])


@pytest.mark.parametrize("changes_only", [False, True])
def test_completeness_is_estimated_for_each_patch_and_drawn_towards_that_of_all(changes_only):
    table = vintages({"a": [0.7, 0.9], "b": [0.9, 0.97]}, changes_only)
    revisions = read_project(steady(table, ["a", "b"], last=35, completeness={"periods": 2})).reports[0].revisions
    (a, b), (earlier_a, earlier_b) = np.exp(-revisions.rises)
    assert 0.7 < a < 0.74 and 0.85 < b < 0.9 and 0.9 < earlier_a < 0.93 < earlier_b < 0.97 and revisions.vintages == 26


def test_large_revisions_are_recovered_from_a_few_vintages():
    table = vintages({each: [0.3, 0.8] for each in "abcde"})
    config = steady(table[table["as_of"] < WEEKS[5]], [*"abcde"], completeness={"periods": 2})
    np.testing.assert_allclose(np.exp(-read_project(config).reports[0].revisions.rises.T), [[0.3, 0.8]] * 5, rtol=0.04)


def test_without_vintages_completeness_is_a_guess_that_is_told_and_a_report_may_be_revised_down():
    config = steady({"date": WEEKS[:3], "patch": "a", "cases": 1000}, ["a"], completeness={"periods": 1})
    assert any("about 95% complete, from a guess" in each for each in notes(config))
    (nowcast,) = predict(at_values(config, [1000, -3]), 0).nowcasts
    assert set(nowcast.values.ravel()) == {round(1000 * np.exp(0.05 - 3 * 0.05))}


def notes(config):
    project = read_project(config)
    assert project.system
    return project.notices.notes + project.notices.warnings


def growing(series, last):
    counts = np.random.default_rng(0).poisson(np.outer(200 * 1.2 ** np.arange(10), np.ones(series)))
    counts[-1, 0] = last
    names = [f"p{each}" for each in range(series)]
    return pd.DataFrame({"date": WEEKS[:10].repeat(series), "patch": names * 10, "cases": counts.ravel()}), names


@pytest.mark.parametrize("series", [1, 12])
@pytest.mark.parametrize(("last", "tail"), [(300, lambda d: d.logsf(299)), (4000, lambda d: d.logcdf(4000))])
def test_a_last_count_that_is_out_of_line_is_warned_of_and_can_be_fitted_as_a_bound(series, last, tail):
    table, names = growing(series, last)
    assert sum(f"out of line with those before it: {last:,}" in each for each in notes(steady(table, names))) == 1
    assert not any("out of line" in each for each in notes(steady(table, names, last_count="keep")))
    distribution = stats.nbinom(50, 50 / 1050)
    wanted = distribution.logpmf(table["cases"]).sum() - distribution.logpmf(last) + tail(distribution)
    assert pb.load(steady(table, names, last_count="discount")).loglik() == pytest.approx(wanted)


def test_a_lone_series_is_checked_by_the_periods_before_those_fitted_or_else_a_warning_says_that_it_is_not():
    table, names = growing(1, 30)
    keys = {"last": 28, "completeness": {"periods": 2}, "last_count": "discount"}
    assert read_project(steady(table, names, **keys)).reports[0].highest[-1] == np.inf
    assert any("none is discounted" in each for each in notes(steady(table[-4:], names, **keys)))


def test_neither_a_turn_in_every_series_nor_a_return_to_normal_is_out_of_line():
    counts = growing(12, 1030)[0]["cases"].to_numpy(float).reshape(10, 12)
    assert np.isnan(out_of_line(counts * np.append(np.ones(9), 0.4)[:, None])).all()
    counts[-2, 3] = 50
    assert np.isnan(out_of_line(counts)).all()


@pytest.mark.parametrize("series", [1, 3, 50])
@pytest.mark.parametrize("size", [3, 300])
def test_clean_epidemics_are_seldom_out_of_line(series, size):
    generator, alarms = np.random.default_rng(1), 0
    for _ in range(300):
        weeks = np.arange(generator.integers(5, 17))[:, None] - generator.normal(10, 1, series)
        mean = size * np.exp(-0.5 * (weeks / 4) ** 2)
        expected = out_of_line(generator.negative_binomial(20, 20 / (20 + mean)).astype(float))
        alarms += expected is not None and np.isfinite(expected).any()
    assert alarms <= 9
