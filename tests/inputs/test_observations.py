import numpy as np
import pandas as pd
import pytest
from examples import PATCHES, POPULATIONS, WEIGHTS, regions, sir, sir_by_scipy, stream
from scipy import stats

import patchsim_bayes as pb

S, I, R = sir_by_scipy(np.arange(41.0))[..., 0].T
COUNTS = np.array([3, 0, 9, 4])


def loglik(observations, model=sir, **changes):
    return pb.load(model(Observations=observations, **changes)).loglik()


def poisson(means, counts=COUNTS):
    return pytest.approx(stats.poisson(means).logpmf(counts).sum(), abs=1e-6)


def dates(*days):
    return [f"2024-01-{day:02}" for day in days]


@pytest.mark.parametrize(
    ("mean", "likelihood", "expected"),
    [
        ("I", "Poisson", stats.poisson(I[1:5])),
        ("I", "NegativeBinomial(2.5)", stats.nbinom(2.5, 2.5 / (2.5 + I[1:5]))),
        ("I", "NegativeBinomial(20000)", stats.nbinom(2e4, 2e4 / (2e4 + I[1:5]))),
        ("I", "NegativeBinomial(1e18)", stats.poisson(I[1:5])),
        ("I", "NegativeBinomial(I / 2)", stats.nbinom(I[1:5] / 2, 1 / 3)),
        ("I / N", "Binomial(tested)", stats.binom([50, 60, 70, 80], I[1:5] / 1000)),
        ("I", "Normal(1.5)", stats.norm(I[1:5], 1.5)),
        ("I", "LogNormal(0.4)", stats.lognorm(0.4, scale=I[1:5])),
    ],
)
def test_likelihoods_match_scipy(mean, likelihood, expected):
    values = np.array([3, 3, 9, 1 if likelihood.startswith("Log") else 0])
    table = {"time": [1, 2, 3, 4], "cases": values, "tested": [50, 60, 70, 80]}
    density = expected.logpmf if hasattr(expected.dist, "logpmf") else expected.logpdf
    assert loglik(stream(table, mean, likelihood)) == pytest.approx(density(values).sum(), abs=1e-6)


def test_a_daily_count_covers_its_calendar_day_and_starts_the_clock():
    assert loglik(stream({"date": dates(5, 6, 7, 8), "cases": COUNTS})) == poisson(0.5 * (S[0:4] - S[1:5]))


def test_a_size_is_read_at_the_start_of_its_date():
    observations = stream({"date": dates(5, 6, 7, 8), "cases": COUNTS}, "I")
    assert loglik(observations, StartDate="2024-01-03") == poisson(I[2:6])


def test_a_size_in_a_mean_of_flows_is_also_read_at_the_start_of_its_date():
    observations = stream({"date": dates(5, 6, 7, 8), "cases": COUNTS}, "flow(S, I) + I + t")
    assert loglik(observations) == poisson(S[0:4] - S[1:5] + I[0:4] + np.arange(4))


def test_the_first_row_never_absorbs_what_came_before_it():
    observations = stream({"date": dates(5, 6, 7, 8), "cases": COUNTS})
    assert loglik(observations, StartDate="2024-01-01") == poisson(0.5 * (S[4:8] - S[5:9]))


@pytest.mark.parametrize(
    ("stamps", "options"),
    [
        ({"date": ["2020-W52", "2020-W53", "2021-W01", "2021-KW2"]}, {}),
        ({"date": ["2020-12-27", "2021-01-03", "2021-01-10", "2021-01-17T18:00:00"]}, {}),
        ({"date": ["2020-12-21", "2020-12-28", "2021-01-04", "2021-01-11"]}, {"dated": "start"}),
        ({"time": [7, 14, 21, 28]}, {}),
    ],
)
@pytest.mark.parametrize("start", [None, "2020-12-21"])
def test_weeks_cover_the_same_days_however_they_are_labelled(stamps, options, start):
    found = loglik(stream(stamps | {"cases": COUNTS}, "0.02 * flow(S, I)", **options), StartDate=start)
    assert found == poisson(0.02 * (S[0:28:7] - S[7:35:7]))


def test_a_skipped_week_or_an_empty_cell_is_missing_not_zero():
    table = {"time": [7, 14, 28, 35], "cases": ["3", "", "9", "NA"]}
    assert loglik(stream(table, "0.02 * flow(S, I)")) == poisson(0.02 * (S[[0, 21]] - S[[7, 28]]), [3, 9])


def test_a_negative_count_is_missing_with_a_warning(capsys):
    assert loglik(stream({"time": [1, 2, 3], "cases": [3, -2, 9]})) == poisson(0.5 * (S[[0, 2]] - S[[1, 3]]), [3, 9])
    assert "line 3: 1 negative count" in capsys.readouterr().err


def test_a_spell_of_weekly_rows_is_not_passed_over_in_silence(capsys):
    pb.load(sir(Observations=stream({"time": [1, 2, 3, 4, 5, 12, 19, 26, 27, 28], "cases": 1})))
    assert "line 7: here values come every 7 days, but each is read as covering 1" in capsys.readouterr().err


def test_more_cases_than_people_earn_a_warning(capsys):
    pb.load(sir(Observations=stream({"time": [1, 2], "cases": 600})))
    assert "add up to 1200, among 1000 people" in capsys.readouterr().err


def test_the_period_of_a_lone_row_comes_from_the_rows_left_out():
    observations = stream({"time": [7, 14, 21], "cases": [3, 0, 9]}, "0.02 * flow(S, I)", until=7)
    assert loglik(observations) == poisson(0.02 * (S[0] - S[7]), 3)


def test_since_and_until_include_their_ends():
    observations = stream({"date": dates(5, 6, 7, 8), "cases": COUNTS}, since="2024-01-06", until="2024-01-07")
    assert loglik(observations) == poisson(0.5 * (S[0:2] - S[1:3]), COUNTS[1:3])


def test_rows_join_by_id_in_any_order():
    counts = np.arange(12).reshape(4, 3) % 3
    table = pd.DataFrame(
        {"time": np.repeat([5, 10, 15, 20], 3), "patch": [*PATCHES.patch] * 4, "cases": counts.ravel()}
    )
    means = -0.5 * np.diff(sir_by_scipy([0, 5, 10, 15, 20], weights=WEIGHTS)[:, 0], axis=0)
    assert loglik(stream(table.sample(frac=1, random_state=0)), regions) == poisson(means, counts)


def test_a_file_without_patches_is_their_total_and_a_share_is_pooled():
    infectious = sir_by_scipy([1, 2, 3, 4], weights=WEIGHTS)[:, 1].sum(axis=1)
    table = {"time": [1, 2, 3, 4], "cases": COUNTS}
    assert loglik(stream(table, "I"), regions) == poisson(infectious)
    assert loglik(stream(table, "1000 * I / N"), regions) == poisson(1000 * infectious / POPULATIONS.sum())


def test_a_late_small_flow_keeps_its_digits():
    config = {"Transitions": {"S -> I": None}, "Initial": {"I": 1000}}
    mean = 1000 * np.exp(-0.2 * 119) * -np.expm1(-0.2)
    assert loglik(stream({"time": [120], "cases": [1]}, "flow(I, R)", period=1), **config) == poisson(mean, 1)


def test_data_shows_what_was_read():
    table = pd.DataFrame({"Date": ["2020-W53", "2020-W52"], "PATCH": ["01", "North"], "n": [4, None]})
    found = pb.load(regions(Observations=table)).data()
    assert found.to_dict("records") == [
        {"stream": "cases", "patch": "01", "date": pd.Timestamp("2021-01-03"), "value": 4}
    ]
