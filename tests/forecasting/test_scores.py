"""Scores, against scoringrules and by hand, and hubs' files."""

import json

import numpy as np
import pandas as pd
import pytest
import scoringrules
from examples import PATCHES, regions, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.forecasting.reports.series import LEVELS

SATURDAYS = pd.date_range("2024-01-06", periods=6, freq="7D")
TRUTH = pd.DataFrame(
    {"date": SATURDAYS.repeat(2), "location": ["01", "NA"] * 6, "value": np.random.default_rng(0).poisson(100, 12)}
)


def hub_rows(mean=95, sd=8):
    """Synthetic forecasts from three dates."""
    index = pd.MultiIndex.from_product([SATURDAYS[:3], [0, 1], ["01", "NA"], LEVELS])
    rows = index.to_frame(False, ["reference_date", "horizon", "location", "output_type_id"])
    return rows.assign(
        target="admissions",
        target_end_date=rows["reference_date"] + pd.to_timedelta(7 * rows["horizon"], "D"),
        output_type="quantile",
        value=stats.norm(mean + 3 * rows["horizon"], sd).ppf(rows["output_type_id"]),
    )


def test_wis_is_twice_the_mean_quantile_score_and_the_sum_of_its_parts():
    table = pb.score(hub_rows(), TRUTH).table()
    quantiles = stats.norm(95 + 3 * table[["horizon"]].to_numpy(), 8).ppf(LEVELS)
    expected = 2 * scoringrules.quantile_score(table[["observed"]].to_numpy(), quantiles, LEVELS, backend="numpy")
    np.testing.assert_allclose(table["wis"], expected.mean(axis=1))
    np.testing.assert_allclose(table["wis"], table[["dispersion", "overprediction", "underprediction"]].sum(axis=1))
    assert len(table) == 12 and table["observed"].isin(TRUTH["value"]).all()


@pytest.mark.parametrize(
    ("observed", "over", "under", "covered"),
    [(10, 0, 0, 1), (8, 1 / 1.5, 0, 1), (5, 5.5 / 1.5, 0, 0), (20, 0, 11 / 1.5, 0)],
)
def test_the_parts_of_one_interval_and_a_median_by_hand(observed, over, under, covered):
    rows = hub_rows()[:3].assign(output_type_id=[0.25, 0.5, 0.75], value=[8, 10, 14])
    (found,) = pb.score(rows, TRUTH.assign(value=observed)).table().itertuples()
    assert (found.dispersion, found.overprediction, found.underprediction) == pytest.approx((1, over, under))
    assert found.coverage_50 == covered and np.isnan(found.coverage_95)


def test_the_relative_score_is_a_ratio_of_means_over_shared_tasks():
    baseline = hub_rows(70, 20).query("horizon == 0")
    own, other = (pb.score(each, TRUTH, horizons=[0]).table()["wis"] for each in (hub_rows(), baseline))
    scores = pb.score(hub_rows(), TRUTH, baseline=baseline)
    assert scores.summary().set_index("model").at["forecasts", "relative_wis"] == pytest.approx(
        own.mean() / other.mean()
    )
    assert scores.summary("horizon").query("model == 'forecasts'")["relative_wis"].isna().tolist() == [False, True]


def legacy(rows):
    rows = rows.rename(columns={"reference_date": "forecast_date", "output_type": "type", "output_type_id": "quantile"})
    rows = rows.assign(target=rows.pop("horizon").astype(str) + " wk ahead inc death")
    return pd.concat([rows, rows[:1].assign(type="point", quantile=np.nan)])


def with_other_outputs(rows):
    others = [
        rows[:2].assign(output_type="pmf", output_type_id=["up", "down"]),
        rows[:23].assign(target="peak", horizon=None, target_end_date=None),
    ]
    return pd.concat([rows, *others])


@pytest.mark.parametrize(
    ("forecasts", "truth"),
    [
        (legacy, None),
        (with_other_outputs, None),
        (lambda rows: rows.sample(frac=1, random_state=0).replace({"location": {"01": "1"}}), None),
        (lambda rows: rows.rename(columns={"reference_date": "origin_date"}).drop(columns="target_end_date"), None),
        (None, lambda rows: pd.concat([rows.assign(as_of="2024-03-02"), rows.assign(as_of="2024-02-24", value=1)])),
        (None, lambda rows: pd.concat([rows.assign(target="admissions"), rows.assign(target="visits", value=1)])),
        (
            None,
            lambda rows: pd.concat(
                [rows.assign(output_type="quantile", output_type_id=None, horizon=each) for each in (0, 1)]
                + [rows.assign(output_type="pmf", output_type_id="up", value=1, horizon=0)]
            ).rename(columns={"date": "target_end_date", "value": "oracle_value"}),
        ),
    ],
    ids=["legacy", "other outputs", "zeros lost", "no end date", "vintages", "two targets", "oracle output"],
)
def test_other_hubs_layouts_give_the_same_score(forecasts, truth):
    found = pb.score(forecasts(hub_rows()) if forecasts else hub_rows(), truth(TRUTH) if truth else TRUTH).summary()
    expected = pb.score(hub_rows(), TRUTH).summary()
    pd.testing.assert_frame_equal(found.drop(columns="target"), expected.drop(columns="target"))


def test_the_command_reads_a_hubs_folders_in_every_format(tmp_path, capsys):
    for model, mean in (("team-good", 98), ("hub-baseline", 60)):
        (folder := tmp_path / "model-output" / model).mkdir(parents=True)
        for (date, rows), kind in zip(
            hub_rows(mean).groupby("reference_date"), ("csv", "parquet", "arrow"), strict=True
        ):
            path = folder / f"{date:%Y-%m-%d}-{model}.{kind}"
            rows.reset_index(drop=True).to_feather(path) if kind == "arrow" else getattr(rows, f"to_{kind}")(
                path, index=False
            )
    TRUTH.to_csv(tmp_path / "truth.csv", index=False)
    arguments = [
        tmp_path / "model-output",
        "--truth",
        tmp_path / "truth.csv",
        "--baseline",
        "hub-baseline",
        "--exclude",
        "NA",
    ]
    assert main(["score", *map(str, arguments), "--output", str(tmp_path / "out")]) == 0
    expected = pb.score(hub_rows(98), TRUTH, baseline=hub_rows(60), exclude=["NA"]).summary("horizon")
    found = pd.read_csv(tmp_path / "out" / "by-horizon.csv")
    assert sorted(found["relative_wis"]) == pytest.approx(sorted(expected["relative_wis"]))
    assert "team-good" in capsys.readouterr().out and (tmp_path / "out" / "scores.png").is_file()


@pytest.mark.parametrize(
    ("forecasts", "truth", "options", "words"),
    [
        (pd.concat([hub_rows(), hub_rows()[:1]]), TRUTH, {}, "line 278.*already"),
        (pd.concat([hub_rows(), hub_rows().assign(target="deaths")]), TRUTH, {}, "--target"),
        (hub_rows(), pd.concat([TRUTH, TRUTH.assign(value=1)]), {}, "another value"),
        (hub_rows(), TRUTH.assign(location="02")[::2], {}, "no forecast has an observed"),
        (hub_rows().assign(value="n/a"), TRUTH, {}, "not a number"),
        (hub_rows().assign(output_type_id=50), TRUTH, {}, "between 0 and 1"),
        (hub_rows().drop(columns="reference_date"), TRUTH, {}, "reference_date"),
        (hub_rows(), TRUTH, {"exclude": ["USA"]}, 'no location "USA"'),
        (hub_rows(), TRUTH, {"baseline": hub_rows().assign(horizon=lambda rows: rows["horizon"] + 5)}, "same tasks"),
    ],
)
def test_what_cannot_be_scored_is_refused(forecasts, truth, options, words):
    with pytest.raises(pb.InputError, match=f"(?s){words}"):
        pb.score(forecasts, truth, **options)


def tasks(**changes):
    ids = {
        "reference_date": ["2024-01-27"],
        "target": ["wk inc"],
        "horizon": [-1, 0, 1, 2],
        "location": ["XX", *PATCHES["patch"]],
        "target_end_date": [f"{each:%Y-%m-%d}" for each in SATURDAYS],
    }
    outputs = {
        "quantile": {"output_type_id": {"required": LEVELS.tolist()}, "is_required": True, "value": {"minimum": 0}},
        "sample": {
            "output_type_id_params": {"min_samples_per_task": 10, "max_samples_per_task": 10},
            "value": {"type": "integer"},
        },
    }
    ids = {key: {"required": None, "optional": each} for key, each in (ids | changes).items()}
    return json.dumps({"rounds": [{"model_tasks": [{"task_ids": ids, "output_type": outputs}]}]})


@pytest.mark.parametrize("dated", ["end", "start"])
def test_a_hub_file_starts_at_horizon_0_after_the_data_and_is_checked_against_the_hubs_tasks(dated, tmp_path):
    dates = SATURDAYS[:3] - pd.Timedelta(days=6 * (dated == "start"))
    counts = {"date": dates.repeat(3), "patch": [*PATCHES["patch"]] * 3, "cases": [15, 3, 0, 60, 50, 2, 150, 250, 20]}
    config = regions(Priors={"beta": "Beta(5, 5)"}, Observations=stream(counts, dated=dated))
    config["Forecast"] = {"horizon": 21, "total": "XX", "hub": {"model": "a-b", "target": "wk inc", "samples": 10}}
    projection, path = pb.load(config).fit("laplace", seed=1).project(), tmp_path / "tasks.json"
    path.write_text(tasks())
    table = projection.hub(path)
    ahead = table[["reference_date", "horizon", "target_end_date"]].drop_duplicates()
    assert ahead.to_numpy().tolist() == [[SATURDAYS[3], each, SATURDAYS[3 + each]] for each in range(3)]
    own = projection.quantiles().query("patch == 'XX'")["value"][-69:]
    assert table.query("location == 'XX' and output_type == 'quantile'")["value"].tolist() == own.tolist()
    projection.save(tmp_path)
    assert len(pd.read_csv(tmp_path / "model-output" / "a-b" / "2024-01-27-a-b.csv")) == 4 * 3 * (23 + 10)
    for changes in (
        {"horizon": [0, 1]},
        {"location": [*PATCHES["patch"]]},
        {"target": ["other"]},
        {"age_group": ["all"]},
    ):
        path.write_text(tasks(**changes))
        with pytest.raises(pb.InputError, match=f"would refuse.*{next(iter(changes))}"):
            projection.hub(path)


def test_daily_truth_for_weekly_forecasts_earns_a_warning(capsys):
    rows = hub_rows()
    days = pd.date_range(rows["target_end_date"].min(), periods=15)
    pb.score(rows, pd.DataFrame({"date": days, "location": rows["location"].iloc[0], "value": 17}))
    assert "7 days apart, and the truth 1" in capsys.readouterr().err
