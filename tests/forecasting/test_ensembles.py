"""Ensembles of hub files, against SciPy's mixtures, scoringrules and sums by hand. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import optimize, stats

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.forecasting.ensembles.combination import METHODS
from patchsim_bayes.forecasting.ensembles.linear_pool import linear_pool
from patchsim_bayes.forecasting.reports.series import LEVELS

SATURDAYS, WEEK = pd.date_range("2024-01-06", periods=4, freq="7D"), pd.Timedelta(days=7)
FIRST = pd.DataFrame({"date": SATURDAYS.repeat(2), "location": ["01", "NA"] * 4, "value": 100 + np.arange(8)})
TRUTH = pd.concat([FIRST.assign(as_of=FIRST["date"]), FIRST.assign(as_of=FIRST["date"] + WEEK, value=120)])


def rows_of(kind, ids, values, horizons=(-1, 0, 1), target="admissions", days=SATURDAYS):
    index = pd.MultiIndex.from_product([days, [target], horizons, ["01", "NA"], [kind], ids])
    rows = index.to_frame(False, ["reference_date", "target", "horizon", "location", "output_type", "output_type_id"])
    rows.insert(3, "target_end_date", rows["reference_date"] + pd.to_timedelta(7 * rows["horizon"], "D"))
    return rows.assign(value=np.resize(values, len(rows)))


def normal(mean, **more):
    return rows_of("quantile", LEVELS, stats.norm(mean, 8).ppf(LEVELS), **more)


def samples(first, count=10, joint=True, **more):
    """Each value tells its member, its sample and its horizon."""
    rows = rows_of("sample", np.arange(count), 0, days=SATURDAYS[:1], **more)
    rows["value"] = first + 10 * rows["output_type_id"] + rows["horizon"] + 1
    return rows.assign(output_type_id=("s" if joint else rows["location"]) + rows["output_type_id"].astype(str))


def pool_of(members, weights):
    return linear_pool(np.array([[each.ppf(LEVELS) for each in members]]), np.array([weights]), LEVELS)[0]


def test_a_pool_of_normals_is_their_exact_mixture():
    members, weights = [stats.norm(0, 1), stats.norm(4, 0.3), stats.norm(-2, 5)], [0.5, 0.2, 0.3]

    def excess(x, level):
        return np.dot(weights, [each.cdf(x) for each in members]) - level

    exact = [optimize.brentq(excess, -50, 50, (level,)) for level in LEVELS]
    np.testing.assert_allclose(pool_of(members, weights), exact, atol=1e-8)


@pytest.mark.parametrize("members", [(stats.lognorm(0.5, 0, 50), stats.gamma(3, 0, 40)), (stats.t(3), stats.t(5, 3))])
def test_a_pool_of_skewed_or_heavy_members_is_close_to_their_mixture(members):
    found = pool_of(members, [0.4, 0.6])
    np.testing.assert_allclose(0.4 * members[0].cdf(found) + 0.6 * members[1].cdf(found), LEVELS, atol=0.004)


@pytest.mark.parametrize("means", [(0.001, 6), (0.2, 3), (2, 5), (30, 60)])
def test_a_pool_of_counts_gives_counts_close_to_their_mixture(means):
    members, counts = [stats.poisson(means[0]), stats.nbinom(5, 5 / (5 + means[1]))], np.arange(500)
    exact = np.searchsorted(0.37 * members[0].cdf(counts) + 0.63 * members[1].cdf(counts), LEVELS)
    found = pool_of(members, [0.37, 0.63])
    assert (found % 1 == 0).all() and np.abs(found - exact).max() <= 1 and (found == exact).mean() > 0.7


def test_point_masses_stay_point_masses():
    censored = stats.norm(0, 0.1).ppf(LEVELS).clip(0)  # half of its mass is at 0
    quantiles = np.array([[censored, np.zeros(23)], [np.full(23, 0.25), np.full(23, 0.75)]])
    found = linear_pool(quantiles, np.full((2, 2), 0.5), LEVELS)
    np.testing.assert_allclose(found[0], stats.norm(0, 0.1).ppf((2 * LEVELS - 1).clip(0.5)), atol=1e-9)
    np.testing.assert_allclose(found[1], np.where(LEVELS <= 0.5, 0.25, 0.75))


@pytest.mark.parametrize("method", METHODS.values())
@pytest.mark.parametrize("decimals", [0, 1, 9])
def test_quantiles_never_cross_and_neither_copies_nor_order_matter(method, decimals):
    generator = np.random.default_rng(decimals)
    draws = generator.normal(1, 1, (200, 3, 23)) * generator.lognormal(0, 3, (200, 3, 1))
    quantiles, weights = np.sort(draws.clip(0).round(decimals)), generator.dirichlet([1, 1, 1], 200)
    found = method(quantiles, weights, LEVELS)
    assert (np.diff(found) >= 0).all() and (found >= 0).all()
    np.testing.assert_allclose(method(quantiles[:, ::-1], weights[:, ::-1], LEVELS), found, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(method(quantiles[:, :1], np.ones((200, 1)), LEVELS), quantiles[:, 0])
    np.testing.assert_array_equal(method(quantiles[:, [0, 0, 0]], weights, LEVELS), quantiles[:, 0])


def test_weights_are_inverse_to_the_wis_that_was_known_at_each_origin():
    found = pb.ensemble({"a": normal(100), "b": normal(125)}, weights="scores", truth=TRUTH)
    weights = found.weights.pivot(index="reference_date", columns="member", values="weight")
    # On 20 January the first week has been revised, and was forecast once. The second has not, and was forecast twice.
    observed = np.array([120, 120, 102, 103, 102, 103.0])[:, None]
    wis = [
        scoringrules.quantile_score(observed, stats.norm(e, 8).ppf(LEVELS), LEVELS, backend="numpy") for e in (100, 125)
    ]
    share = wis[1].sum() / (wis[0].sum() + wis[1].sum())
    assert weights["a"].iloc[0] == 0.5 and weights["a"].iloc[2] == pytest.approx(share)
    medians = found.hub.query("output_type_id == '0.5' and reference_date == '2024-01-20'")["value"]
    np.testing.assert_allclose(medians, 100 * share + 125 * (1 - share))


@pytest.mark.parametrize(("method", "scale"), [("average", "natural"), ("pool", "log")])
def test_later_data_and_forecasts_change_no_earlier_weight_or_forecast(method, scale):
    def run(later):
        truth = TRUTH.assign(value=TRUTH["value"] + later * (TRUTH["as_of"] > SATURDAYS[1]))
        members = [normal(100), normal(125), normal(90, days=SATURDAYS[3:])][: 3 if later else 2]
        members[0].loc[members[0]["reference_date"] > SATURDAYS[2], "value"] += later
        found = pb.ensemble(members, method=method, weights="scores", truth=truth, scale=scale)
        return [each.set_index("reference_date") for each in (found.weights, found.hub)]

    for one, other in zip(run(0), run(50), strict=True):
        assert one[: SATURDAYS[2]].equals(other[: SATURDAYS[2]]) and not one.equals(other)


def test_a_task_that_a_member_lacks_comes_from_the_others(capsys):
    partial = normal(130, horizons=[0, 1], days=SATURDAYS[1:]).replace({"location": {"01": "1"}})
    medians = pb.ensemble([normal(100), normal(115), partial]).hub.query("output_type_id == '0.5'")
    lacks = (medians["horizon"] < 0) | (medians["reference_date"] == SATURDAYS[0])
    np.testing.assert_allclose(medians["value"], np.where(lacks, 107.5, 115))
    assert '"member 3" lacks 12 of 24 tasks' in capsys.readouterr().err


@pytest.mark.parametrize("joint", [True, False])
def test_samples_are_whole_trajectories_with_unique_ids_in_any_order(joint):
    members = [samples(1000), samples(2000, 20, joint), samples(3000, horizons=[0, 1])]
    members = [pd.concat([each, each.assign(target="visits")]) for each in members]
    found = pb.ensemble(members).hub
    assert set(found["horizon"]) == {0, 1} and set(found.groupby(["target", "location", "horizon"]).size()) == {10}
    by_id = found.assign(source=found["value"] - found["horizon"]).groupby("output_type_id")
    assert (by_id[["source", "target"]].nunique() == 1).all(axis=None) and set(by_id.size()) == {4 if joint else 2}
    shares = (found.query("target == 'visits' and horizon == 0 and location == 'NA'")["value"] // 1000).value_counts()
    assert sorted(shares) == [3, 3, 4]
    assert found.equals(pb.ensemble([each.sample(frac=1, random_state=0) for each in members[::-1]]).hub)


def test_identical_members_give_their_own_samples():
    assert sorted(pb.ensemble([samples(0)] * 3).hub["value"]) == sorted(samples(0)["value"])


def test_the_command_writes_every_type_of_row_in_files_that_score_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, mean, chances in (("a", 100, {"up": 0.2, "down": 0.8}), ("b", 120, {"up": 1.0})):
        kinds = [normal(mean), normal(2 * mean, horizons=[np.nan], target="peak"), samples(100 * mean)]
        kinds += [rows_of("pmf", list(chances), list(chances.values()), target="change")]
        kinds += [rows_of("pmf", ["2024-02-03"], 1.0, [np.nan], "peak week")]
        (tmp_path / name).mkdir()
        for day, rows in pd.concat(kinds).groupby("reference_date"):
            rows.to_csv(f"{name}/{day:%Y-%m-%d}-same-id.csv", index=False, na_rep="NA")
    TRUTH.to_csv("truth.csv", index=False)
    assert main(["ensemble", "a", "b", "--model", "lab-mix", "--output", "out"]) == 0
    written = pd.read_csv("out/model-output/lab-mix/2024-01-06-lab-mix.csv", dtype=str, keep_default_na=False)
    assert list(written) == list(normal(0)) and set(written["horizon"]) == {"-1", "0", "1", ""}
    values = written.astype({"value": float}).groupby(["target", "output_type_id"])["value"].mean()
    wanted = [("change", "up"), ("change", "down"), ("peak", "0.5"), ("peak week", "2024-02-03")]
    np.testing.assert_allclose(values[wanted], [0.6, 0.4, 220, 1])
    assert set(written.query("horizon == ''")["target_end_date"]) == {""}
    expected = pb.score(normal(110), TRUTH, horizons=[0, 1]).summary()["wis"].item()
    assert pb.score("out/model-output", TRUTH, horizons=[0, 1]).summary()["wis"].item() == pytest.approx(expected)
    own = pb.ensemble(["a", "b"], truth="truth.csv").scores.summary().set_index("model")
    assert own.at["patchsim-ensemble", "wis"] == pytest.approx(expected) and len(own) == 3


def test_probabilities_alone_have_nothing_to_score():
    found = pb.ensemble([rows_of("pmf", ["up", "down"], [0.2, 0.8])] * 2, weights="scores", truth=TRUTH)
    assert found.scores is None and set(found.weights["weight"]) == {0.5}


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (normal(9)[1:], {}, "member 2.*lacks a quantile level"),
        (normal(9).assign(value=lambda rows: -rows["value"]), {}, "below the one before"),
        (pd.concat([normal(9), normal(9)[:1]]), {}, "quantile 0.01 is there twice"),
        (normal(9, target="deaths"), {}, "no two members forecast the same task"),
        (normal(9).assign(age_group="old"), {}, "differ in age_group"),
        (pd.concat([normal(9), rows_of("pmf", ["up"], 0.5)]), {}, "do not sum to 1"),
        (pd.concat([normal(9), samples(0)[1:]]), {}, "not a whole trajectory"),
        (pd.concat([normal(9).assign(model_id=each) for each in "ab"]), {}, "several models"),
        (normal(9), {"weights": "scores"}, "--truth"),
        (normal(9), {"method": "median"}, "average, pool"),
        (normal(9), {"model": "../up"}, "team-model"),
    ],
)
def test_bad_input_is_refused(other, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.ensemble([normal(100), other], **options)
