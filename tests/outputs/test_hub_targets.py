"""The hubs' targets, against their definitions applied to sample paths one at a time."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import assert_follows, at_values, changed, sir
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.forecasting.reports.censored import within
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.forecasting.reports.targets import peak_week_pmf, rate_change_pmf
from patchsim_bayes.inputs.config.setting import arguments
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.outputs.tables.hub import Submission

WEEKS = pd.date_range("2024-01-06", periods=16, freq="7D")
PEOPLE = {"01": 4e6, "02": 3e5, "04": 2e6, "US": 5e6}  # the nation is not the sum
COUNTS = {
    "01": [90, 900, 200, 150, 170, 160, 165, 130],  # with its peak before the fitted weeks
    "02": [5, 8, 12, 10, 14, 11, 13, ">=22"],
    "04": [20, 30, 60, 70, 85, 75, 90, None],
}
PEAK = {"week": "peak week", "size": "peak size", "season": ["2024-01-10", "2024-04-20"]}
HUB = {"model": "a-b", "target": "inc", "horizons": [-1, 0, 1, 2, 3], "rate_change": "change", "peak": PEAK}


def config(counts=COUNTS, hub=None, **stream):
    """Each patch has a steady mean of 4 in 100,000 people."""
    rows = pd.DataFrame(counts, WEEKS[:8].rename("date")).melt(ignore_index=False, var_name="patch")
    own = {"file": rows, "mean": "0 * flow(S, I) + level * population / 1e5", "likelihood": "Poisson", "last": 28}
    return sir(
        Population=None,
        PatchFile={"file": pd.DataFrame(PEOPLE.items(), columns=["patch", "population"]), "exclude": ["US"]},
        Initial={"I": "N / 1000"},
        Priors={"level": "LogNormal(log(4), 0.2)"},
        Observations={"cases": changed(own | {"completeness": [0.8]}, **stream)},
        Forecast={"total": "US", "hub": changed(HUB, **(hub or {}))},
    )


def submission(own, draws=1000):
    project, fitted = read_project(own), replace(at_values(own, [4], draws), seed=1)
    project.forecast.check(project.model)
    history = restore_project(project.portable(), AsOf(whole=True))
    return Submission(project.forecast.hub, "US", fitted, predict(fitted, 28), history, Notices())


def paths_of(table, count):
    """By location and path, with a column for each horizon."""
    rows = table.query("output_type == 'sample'")
    rows = rows.assign(path=(rows["output_type_id"].astype(int) - 1) % count)
    return rows.pivot(index=["location", "path"], columns="horizon", values="value")


@pytest.fixture(scope="module")
def table():
    return submission(config(hub={"samples": 1000})).table


def test_horizon_minus_one_is_the_final_count_given_what_is_reported(table):
    last = paths_of(table, 1000)[-1]
    assert set(table.query("horizon == -1")["target_end_date"]) == {WEEKS[7]}
    assert_follows(last["01"] - 130, stats.poisson(0.2 * 160))
    assert_follows(last["04"], stats.poisson(80))
    seen = np.arange(22, 80)
    weights = stats.poisson.pmf(seen, 0.8 * 12) / stats.poisson.sf(21, 0.8 * 12)
    final = np.convolve(weights, stats.poisson.pmf(np.arange(40), 0.2 * 12))
    assert_follows(last["02"], stats.rv_discrete(values=(22 + np.arange(len(final)), final / final.sum())))


def test_the_total_is_the_sum_of_each_path_and_no_sample_id_is_in_two_locations(table):
    paths = paths_of(table, 1000)
    pd.testing.assert_frame_equal(paths.loc["US"], paths.drop("US").groupby("path").sum())
    by_id = table.query("output_type == 'sample'").groupby("output_type_id")
    assert set(by_id["location"].nunique()) == {1} and set(by_id["horizon"].nunique()) == {5}
    joint = submission(config(hub={"samples": 3, "joint": True})).table
    assert set(joint.query("output_type == 'sample'")["output_type_id"]) == {"1", "2", "3"}


def test_without_completeness_a_count_is_final_and_an_interval_is_drawn_within_itself():
    last = paths_of(submission(config(hub={"samples": 1000}, completeness=None)).table, 1000)[-1]
    assert set(last["01"]) == {130}
    seen = np.arange(22, 80)
    assert_follows(last["02"], stats.rv_discrete(values=(seen, stats.poisson.pmf(seen, 12) / stats.poisson.sf(21, 12))))


@pytest.mark.parametrize(
    ("family", "args", "ends", "whole"),
    [
        ("NegativeBinomial", [5, 3], (150, np.inf), stats.nbinom(3, 3 / 8)),
        ("Binomial", [0.5, 40], (0, 4), stats.binom(40, 0.5)),
        ("Normal", [3, 2], (-np.inf, -9), stats.norm(3, 2)),
        ("LogNormal", [3, 0.5], (10, 12), stats.lognorm(0.5, scale=3)),
        ("Beta", [0.1, 50], (0.3, np.inf), stats.beta(5, 45)),
    ],
)
def test_draws_within_an_interval_follow_the_truncated_distribution(family, args, ends, whole):
    generator, likelihood, args = np.random.default_rng(0), LIKELIHOODS[family], [np.full(2000, 1.0 * e) for e in args]
    draws = within(likelihood, generator, likelihood.sample(generator, *args), *map(np.array, ends), args)
    points, before = np.quantile(draws, [0.1, 0.5, 0.9], method="lower"), whole.sf(ends[0] - likelihood.counts)
    assert ends[0] <= draws.min() and draws.max() <= ends[1]
    expected = (before - whole.sf(points)) / (before - whole.sf(ends[1]))
    np.testing.assert_allclose((draws[:, None] <= points).mean(axis=0), expected, atol=0.035)


def category(change, people, horizon):
    stable, large = {0: (0.3, 1.7), 1: (0.5, 3), 2: (0.7, 4), 3: (1, 5)}[horizon]
    rate = round(abs(change) / people * 100_000, 9)
    if abs(change) < 10 or rate < stable:
        return "stable"
    return ("large_" if rate >= large else "") + ("increase" if change > 0 else "decrease")


def test_rate_changes_are_the_shares_of_paths_in_each_category_since_the_final_value_of_horizon_minus_one(table):
    paths, found = paths_of(table, 1000), table.query("target == 'change'")
    assert len(found) == 4 * 4 * 5
    for (location, horizon), rows in found.groupby(["location", "horizon"]):
        own = paths.loc[location]
        counts = Counter(category(each, PEOPLE[location], horizon) for each in own[horizon] - own[-1])
        assert rows["value"].tolist() == [counts[each] / 1000 for each in rows["output_type_id"]]


def test_a_change_that_equals_a_threshold_reaches_it():
    changes = np.array([[[-170, -169, -30, -29, 29, 30, 170, 9, 10]]])
    pmf = rate_change_pmf(changes, np.array([1e7] * 7 + [1e5] * 2), np.array([0.3]), np.array([1.7]), 10)
    assert pmf[:, 0].argmax(axis=0).tolist() == [0, 1, 1, 2, 2, 3, 4, 2, 4]


def test_the_config_can_change_the_thresholds():
    change = {"target": "change", "stable": [1e-6], "large": [1000], "min_count": 0}
    own = submission(config(hub={"rate_change": change, "samples": 1000})).table
    paths = paths_of(own, 1000).loc["02"]
    shares = [0, *((np.sign(paths[0] - paths[-1]) == each).mean() for each in (-1, 0, 1)), 0]
    assert own.query("target == 'change' and location == '02'")["value"].tolist() == shares


def test_the_peak_is_that_of_the_whole_season_while_weekly_targets_stop_at_their_horizons(table):
    peaks = table[table["target"].str.startswith("peak")]
    assert peaks[["horizon", "target_end_date"]].isna().all(axis=None) and table["horizon"].max() == 3
    weeks = peaks.query("target == 'peak week'").pivot(index="output_type_id", columns="location", values="value")
    sizes = peaks.query("target == 'peak size'").pivot(index="output_type_id", columns="location", values="value")
    assert weeks.index.tolist() == WEEKS[1:].strftime("%Y-%m-%d").tolist()
    assert weeks.loc["2024-01-13", ["01", "US"]].tolist() == [1, 1]
    assert set(sizes["01"]) == {900} and set(sizes["US"]) == {938}
    # Patch 04 has seen 90. Its missing week and the eight to come are each Poisson(80).
    below = stats.poisson.cdf([89, 90], 80) ** 9
    assert below[0] - 0.04 < weeks.loc["2024-02-17", "04"] < below[1] + 0.04
    assert sizes.loc["0.75", "04"] == pytest.approx(stats.poisson.ppf(0.75 ** (1 / 9), 80), abs=1)
    np.testing.assert_allclose(weeks["04"][-9:], weeks["04"][-9:].mean(), atol=0.03)
    np.testing.assert_allclose(weeks.sum(), 1)


def test_weeks_that_tie_share_the_peak():
    assert peak_week_pmf(np.array([[[3], [1], [3]], [[0], [5], [2]]])).ravel().tolist() == [0.25, 0.5, 0.25]


@pytest.mark.parametrize(("day", "first"), [("2024-02-01", 2023), ("2024-06-15", 2023), ("2024-10-01", 2024)])
def test_a_season_without_years_is_the_nearest(day, first):
    hub = HUB | {"peak": PEAK | {"season": ["11-20", "05-26"]}}
    peak = read_project(config()).forecast.changed_by(arguments(hub=hub)).hub.peak
    expected = [pd.Timestamp(each).toordinal() for each in (f"{first}-11-20", f"{first + 1}-05-26")]
    assert list(peak.season(pd.Timestamp(day).toordinal())) == expected


@pytest.mark.parametrize(
    ("own", "words"),
    [
        (config(COUNTS | {"01": [90, ">=900", *COUNTS["01"][2:]]}), "1 value of the season is missing"),
        (config(mean="0 * flow(S, I) + level * population"), "not below its location's population"),
        (config(hub={"lead": 2}), "not its horizon's weeks from the reference date"),
    ],
)
def test_what_may_be_wrong_or_refused_earns_a_warning(own, words, capsys):
    assert len(submission(own, 50).table)
    assert words in capsys.readouterr().err


SHARES = {key: [0.01] * 8 for key in COUNTS}


@pytest.mark.parametrize(
    ("own", "words"),
    [
        (config(SHARES, likelihood="Beta(9)", mean="level / 100", completeness=None), "holds proportions"),
        (config(period=1), "thresholds are for weeks"),
        (config(hub={"horizons": [-1]}), "none is among `horizons`"),
        (config(hub={"horizons": [-9, 0]}), "horizon -9 is before the first period"),
        (config(hub={"rate_change": "inc"}), 'two targets are called "inc"'),
        (config(hub={"rate_change": {"target": "c", "stable": [1]}}), "`stable` has 1 thresholds"),
        (config(hub={"rate_change": {"target": "c", "stable": [2], "large": [1]}}), "not below"),
        (config(hub={"rate_change": {"target": "c", "stream": "case"}}), 'Did you mean "cases"'),
        (config(hub={"joint": True}), "no samples"),
        (config(hub={"peak": {"week": None, "size": None}}), "no target"),
        (config(hub={"peak": {"season": ["11-20", "2024-05-01"]}}), "one end has a year"),
        (config(hub={"peak": {"season": ["11-20", "02-29"]}}), "every year has"),
        (config(hub={"peak": {"season": ["2024-05-01", "2024-01-01"]}}), "end after it starts"),
        (config(hub={"peak": {"season": ["2025-11-22", "2026-05-23"]}}), "over a year after the data"),
        (config(hub={"peak": {"season": ["2022-11-22", "2023-05-23"]}}), "no period of cases is in the season"),
    ],
)
def test_a_target_that_has_no_meaning_is_refused(own, words):
    with pytest.raises(pb.InputError, match=f"(?s){words}"):
        len(submission(own, 20).table)


def test_a_fit_and_its_stored_result_write_one_file_that_score_reads(tmp_path, capsys):
    result = pb.load(config(hub={"samples": 5})).fit("laplace", draws=100, seed=1)
    result.save(tmp_path)
    pb.open_result(tmp_path).project().save(tmp_path / "later")
    first, second = (each / "model-output" / "a-b" / "2024-03-02-a-b.csv" for each in (tmp_path, tmp_path / "later"))
    assert (
        first.read_bytes() == second.read_bytes()
        and b"2024-03-02,peak size,,,01,quantile,0.5,900" in first.read_bytes()
    )
    nowcast = result.nowcast()["value"].tolist()
    assert pd.read_csv(first).query("horizon == -1 and output_type == 'quantile'")["value"][:69].tolist() == nowcast
    truth = pd.DataFrame({"date": WEEKS, "location": "01", "value": 160})
    assert pb.score(first, truth).table()["horizon"].tolist() == [-1, 0, 1, 2, 3]
    assert set(result.project(7).hub()["horizon"].dropna()) == {-1, 0, 1, 2, 3}
    assert main(["check", str(tmp_path / "inputs" / "config.yaml")]) == 0
    assert '"change" is the change since horizon -1' in capsys.readouterr().out


def test_a_backtest_writes_each_target_from_what_was_known_at_its_origin(tmp_path):
    def written(revised, folder):
        own = config() | {"Inference": {"method": "laplace", "draws": 100}}
        rows = own["Observations"]["cases"]["file"].reset_index()
        rows["as_of"] = rows["date"] + pd.Timedelta(days=4)
        own["Observations"]["cases"]["file"] = pd.concat([rows, rows[:7].assign(as_of=WEEKS[8], value=revised)])
        pb.load(own).backtest(folder, origins=["2024-02-21"], seed=1)
        return (folder / "model-output" / "a-b" / "2024-02-24-a-b.csv").read_text()

    text = written(2000, tmp_path / "a")
    assert text == written(100, tmp_path / "b")
    assert "peak size,,,01,quantile,0.99,900" in text and "inc,-1,2024-02-17,US" in text and ",inc,4," not in text
