"""Ensembles of backtests and forecasts, as objects and as folders. The counts are synthetic."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from examples import changed
from test_backtest import COUNTS, config

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.workflows.jobs import records as job_records
from patchsim_bayes.workflows.jobs import runner

ORIGINS = ["2024-03-10", "2024-03-12"]
VINTAGES = COUNTS.assign(vintage=COUNTS["date"])
FORECAST = {"horizon": 3, "hub": {"model": "same-id", "target": "cases", "samples": 4}}


def study(gamma, counts=VINTAGES):
    own = changed(config(counts), Parameters={"gamma": gamma}, Forecast=FORECAST)
    return pb.load(own)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("members")
    with pytest.MonkeyPatch.context() as patch:  # to start workers takes longer than these fits do
        patch.setattr(job_records, "run_all", lambda *given: runner.run_all(*given[:4], quick=True))
        backtests = [study(gamma).backtest(folder / name, origins=ORIGINS) for name, gamma in (("a", 0.1), ("b", 0.2))]
    return folder, backtests


def own_rows(backtest):
    return backtest.forecasts.query("model != 'flat baseline'").set_index(["origin", "patch", "date", "quantile"])


def test_backtests_of_one_name_are_two_members_and_are_scored_as_they_were(made):
    folder, backtests = made
    found = pb.ensemble(backtests)
    mean = (own_rows(backtests[0])["value"] + own_rows(backtests[1])["value"]) / 2
    pd.testing.assert_series_equal(own_rows(found)["value"].sort_index(), mean.sort_index())
    summary = found.scores.summary().set_index("model")
    assert summary.at["member 2", "wis"] == pytest.approx(
        backtests[1].scores.table().query("model == 'study'")["wis"].mean()
    )
    assert found.hub is None and summary["relative_wis"].notna().all()
    rescored = pb.score(found.forecasts, COUNTS.rename(columns={"cases": "value"})).summary()
    assert rescored["wis"].item() == pytest.approx(summary.at["patchsim-ensemble", "wis"])
    stored = pb.ensemble([folder / "a", folder / "b"])
    pd.testing.assert_frame_equal(stored.forecasts, found.forecasts, check_dtype=False)
    assert sorted(stored.hub.query("output_type == 'quantile'")["value"]) == sorted(mean)


def test_a_config_gives_the_truth_as_it_stood_at_each_origin(made):
    folder, backtests = made
    revised = pd.concat([VINTAGES, COUNTS.assign(vintage=pd.Timestamp("2024-03-25"), cases=7)])
    known = [each.scores.table().query("model == 'study' and date <= '2024-03-12'")["wis"].sum() for each in backtests]
    assert known[0] != pytest.approx(known[1], rel=0.01)
    for truth in (study(0.1, revised), revised.rename(columns={"cases": "value"})):
        found = pb.ensemble([folder / "a", folder / "b"], weights="scores", truth=truth)
        np.testing.assert_allclose(found.weights["weight"], [0.5, 0.5, *np.array(known[::-1]) / sum(known)])
        assert set(found.scores.table()["observed"]) == {7}


def test_todays_forecasts_take_their_weights_from_backtests(made, tmp_path, monkeypatch):
    folder, _ = made
    monkeypatch.chdir(tmp_path)
    result = study(0.1).fit()
    result.save("fit")
    (projection := result.project()).save("today")
    wanted = projection.quantiles().query("date > '2024-03-20'")["value"]
    assert sorted(pb.ensemble([projection, "today", "fit"], method="pool").forecasts["value"]) == sorted(wanted)
    members = [f"a={folder / 'a'}", "a=today", f"b={folder / 'b'}", "b=fit"]
    assert main(["ensemble", *members, "--weights", "scores", "--truth", "fit/inputs/config.yaml"]) == 0
    today = pd.read_csv("output/ensemble/weights.csv").query("reference_date == '2024-03-21'")
    assert list(today["scored"]) == [18, 18] and set(today["origin"]) == {"2024-03-20"}
    truth = COUNTS.rename(columns={"cases": "value"})
    assert len(pb.score("output/ensemble/forecasts.csv", truth).table()) == 18


def test_a_changed_file_is_refused_rather_than_left_out(made, tmp_path):
    shutil.copytree(made[0] / "a", tmp_path / "a")
    next((tmp_path / "a" / "model-output").rglob("*.csv")).write_text("")
    with pytest.raises(pb.InputError, match="has been changed"):
        pb.ensemble([tmp_path / "a", made[0] / "b"])


def test_a_saved_backtest_and_one_of_an_earlier_release_both_say_what_each_hub_file_saw(made, tmp_path):
    folder, backtests = made
    backtests[0].save(tmp_path / "saved")
    shutil.copytree(folder / "a", tmp_path / "earlier")
    record = json.loads((tmp_path / "earlier" / "backtest.json").read_text())
    for origin in record["origins"].values():
        del origin["hub"]
    (tmp_path / "earlier" / "backtest.json").write_text(json.dumps(record))
    for name in ("saved", "earlier"):
        weights = pb.ensemble([tmp_path / name], lead=30).weights
        assert weights["origin"].astype(str).tolist() == ORIGINS
