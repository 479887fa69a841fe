"""Warnings about values that look misread, and their silence on clean files. All the counts are synthetic."""

import numpy as np
import pandas as pd
import pytest
from examples import sir

from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.outputs.tables.tidy import observation_table

MEANS = 400 / np.cosh((np.arange(84) - 50) / 20) ** 2


def counts(seed=0, means=MEANS, dispersion=15):
    return np.random.default_rng(seed).negative_binomial(dispersion, dispersion / (dispersion + means))


def project_of(*series, column="cases", period=1, **options):
    days = pd.date_range("2021-03-01", periods=max(map(len, series)), freq=f"{period}D")
    frames = [
        pd.DataFrame({"date": days[: len(values)], "patch": f"p{index}", column: values})
        for index, values in enumerate(series)
    ]
    patches = pd.DataFrame({"patch": [f"p{index}" for index in range(len(series))], "population": 1e6})
    model = sir(Population=None, Initial=None)
    return read_project(model | {"PatchFile": patches, "Observations": {"file": pd.concat(frames), **options}})


def warnings(*series, **options):
    project = project_of(*series, **options)
    assert project.reports
    return " ".join(project.notices.warnings)


def held_back(values, *runs):
    moved = values.copy()
    for first, end in runs:
        moved[end] += values[first:end].sum()
        moved[first:end] = 0
    return moved


@pytest.mark.parametrize("dispersion", [2, 15, 1e6])
@pytest.mark.parametrize("size", [0.005, 0.1, 10])
def test_clean_counts_earn_no_warning(size, dispersion):
    fading = np.append(MEANS[40:], np.zeros(40))[:84] * np.exp(-np.arange(84) / 9)
    series = [counts(seed, size * means, dispersion) for seed in range(3) for means in (MEANS, fading)]
    assert not warnings(*series, last_count="keep")
    assert not warnings(*(values.cumsum() for values in series), cumulative=True)
    assert not warnings(*(values.reshape(-1, 7).sum(axis=1) for values in series), period=7, last_count="keep")


@pytest.mark.parametrize(("days", "divisor"), [(7, 1), (7, 7), (14, 1)])
def test_rolling_sums_and_means_are_told_by_their_values(days, divisor):
    rolled = np.round(np.convolve(counts(), np.ones(days), "valid") / divisor)
    assert f"`rolling: {days}`" in warnings(rolled)


@pytest.mark.parametrize(
    ("column", "period", "key"),
    [
        ("cases_7day", 1, "rolling: 7"),
        ("Faelle_7-Tage", 1, "rolling: 7"),
        ("newCasesRollingSum", 1, "rolling: 7"),
        ("cases_14d", 7, "rolling: 14"),
        ("case_7d_avg", 7, "scale: 7"),
        ("new_cases_smoothed", 1, "scale: 7"),
        ("Inzidenz", 7, "scale: population / 100000"),
        ("inc100", 7, "scale: population / 100000"),
        ("Cases per 100,000", 7, "scale: population / 100000"),
        ("new_cases_per_million", 1, "scale: population / 1000000"),
        ("cases/1000", 7, "scale: population / 1000"),
        ("cases_7day", 7, ""),
        ("incidence", 1, ""),
        ("deaths_28_days", 1, ""),
        ("cases_per_day", 1, ""),
        ("moderate", 1, ""),
        ("MA", 1, ""),
    ],
)
def test_a_header_says_which_key_its_values_need(column, period, key):
    told = warnings(counts()[40:52], column=column, period=period, last_count="keep")
    assert f"`{key}`" in told if key else not told


def test_a_rate_is_no_fault_where_the_config_expects_one():
    assert not warnings(counts(), column="rate", scale=1)
    assert not warnings(counts() / 7, column="rate", mean="1e5 * flow(S, I) / N", likelihood="Normal(3)")
    assert "`scale: 7`" in warnings(counts() / 7)


def test_totals_that_start_again_are_told_with_or_without_cumulative():
    totals = np.append(counts()[:60].cumsum(), counts()[60:64].cumsum())
    assert "`resets: COLUMN`" in warnings(totals)
    assert "`resets: COLUMN`" in warnings(totals, cumulative=True)
    year_to_date = np.append(counts()[30:45].cumsum(), counts()[45:55].cumsum())
    assert "`resets: COLUMN`" in warnings(year_to_date, period=7)
    assert "resets" not in warnings(counts().cumsum() - 300 * (np.arange(84) > 50), cumulative=True)


@pytest.mark.parametrize("day", [0, 30, 82])
def test_a_backlog_is_named_by_its_place_and_date(day):
    values = counts() + 4000 * (np.arange(84) == day)
    date = pd.Timestamp("2021-03-01") + pd.Timedelta(days=day)
    assert f'in "p1" on {date:%Y-%m-%d}' in warnings(counts(1), values, last_count="keep")
    assert not warnings(counts(1), values, last_count="keep", outliers=1e-6)


def test_a_backlog_is_found_in_a_file_that_is_too_large_to_check_whole():
    series = [counts(seed, np.full(1000, 30)) for seed in range(60)]
    series[41][500] = 900
    series[7][900:] = 0
    told = warnings(*series, last_count="keep")
    assert '900 in "p41"' in told and '"p7"' in told


@pytest.mark.parametrize("cumulative", [False, True])
def test_zeros_that_the_next_report_makes_up_for_are_carried(cumulative):
    values = held_back(counts(), (30, 31), (45, 48), (61, 62))
    written = values.cumsum() if cumulative else values
    assert "`absent: carried`" in warnings(written, cumulative=cumulative)
    project = project_of(written, cumulative=cumulative, absent="carried")
    assert observation_table(project.reports).value.tolist() == values[values > 0][cumulative:].tolist()
    (reports,) = project.reports
    assert sorted(reports.stamps - reports.baselines)[-4:] == [1, 2, 2, 4] and not project.notices.warnings


def test_final_zeros_await_their_report_where_earlier_ones_had_one():
    thinned = held_back(counts(), (49, 55), (56, 62), (63, 69))[:67]
    (reports,) = project_of(thinned, counts(1), absent="carried").reports
    assert reports.values.tolist() == [*thinned[thinned > 0], *counts(1)]


def test_a_plausible_zero_and_one_that_nothing_makes_up_for_stay():
    lost = counts() * (np.arange(84) != 50)
    for values in (counts(means=MEANS / 200), lost):
        assert observation_table(project_of(values, absent="carried").reports).value.tolist() == values.tolist()


def test_a_result_of_format_2_keeps_its_zeros():
    files = project_of(held_back(counts(), (45, 48)), absent="carried").portable()
    assert len(restore_project(files, format_version=2).reports[0].values) == 84


def test_a_place_that_stops_reporting_is_named():
    stopped = counts(1)[:45]
    assert 'after 2021-04-14 in "p1"' in warnings(counts(), stopped, absent="zero")
    assert 'after 2021-04-14 in "p1"' in warnings(counts(), np.pad(stopped, (0, 39)))
    assert 'after 2021-04-14 in "p1"' in warnings(counts().cumsum(), np.pad(stopped, (0, 39)).cumsum(), cumulative=True)
    assert 'after 2021-04-14 in "p1"' in warnings(counts(), stopped)
    assert not warnings(counts(), stopped, absent="missing", last_count="keep")


def covariate_warnings(times, values, **options):
    covariate = {"file": pd.DataFrame({"time": times, "contact": values}), **options}
    project = read_project(sir(Transitions={"S -> I": "contact * beta * I / N"}, Covariates={"contact": covariate}))
    assert project.model
    return " ".join(project.notices.warnings)


def test_a_covariate_that_is_held_over_a_long_gap_earns_a_warning():
    times, values = np.arange(70), np.linspace(0.5, 0.3, 70)
    is_known = (times <= 20) | (times >= 50)
    assert "held for 30 days" in covariate_warnings(times, np.where(is_known, values, np.nan))
    assert "held for 30 days" in covariate_warnings(times[is_known], values[is_known])
    assert "held for 49 days" in covariate_warnings(times, np.where(times <= 20, values, np.nan))
    assert not covariate_warnings(times[is_known], values[is_known], between="hold")


def test_a_list_of_changes_and_a_monthly_covariate_have_no_gaps():
    assert not covariate_warnings([0, 3, 10, 12, 90, 95, 200], np.linspace(0.5, 0.3, 7))
    assert not covariate_warnings(np.cumsum([0, 31, 28, 31, 30, 31, 30]), np.linspace(0.5, 0.3, 7))
