"""Scenarios, and what is read off sample paths."""

import numpy as np
import pandas as pd
import pytest
from examples import NETWORK, PATCHES, POPULATIONS, WEIGHTS, at_values, by_scipy, regions, sir, sir_by_scipy, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS

DAYS = np.arange(1, 11)
BY_PATCH = {"time": np.tile(DAYS, 3), "patch": np.repeat(PATCHES["patch"].to_numpy(), 10), "cases": 1}
DOSES = pd.DataFrame({"day": [3, 12, 14], "patch": "North", "count": [20, 50.5, 30]})
VACCINATED = {"compartments": ["S", "I", "R", "V"], "Events": [{"move": "S -> V", "file": DOSES}]}


def sharp(config, scenario, horizon=10):
    """Each scenario's means, (report, unit), with beta at 0.5."""
    observations = stream(BY_PATCH, "flow(S, I)", "Normal(1e-9)")
    config = config | {"Priors": {"beta": "Beta(5, 5)"}, "Observations": observations, "Scenarios": scenario}
    series = predict(at_values(config, [0.5], 8), horizon, read_project(config).scenarios).series
    return {each.scenario: each.values[0] for each in series}


def infections_by_scipy(later_force, start=12):
    def change(force):
        return lambda t, y: (-(new := y[0] * force(y[1] / POPULATIONS)), new - 0.2 * y[1], 0.2 * y[1])

    before = sir_by_scipy(np.arange(start + 1.0), weights=WEIGHTS)
    after = by_scipy(change(later_force), before[-1], np.arange(21.0 - start))
    return -np.diff(np.concatenate([before, after[1:]])[:, 0], axis=0)


ALONE = pd.DataFrame({"source": PATCHES["patch"], "target": PATCHES["patch"], "weight": 0.7})


@pytest.mark.parametrize(
    ("change", "force"),
    [
        ({"Parameters": {"beta": "0.4 * beta"}}, lambda x: 0.2 * WEIGHTS @ x),
        ({"Parameters": {"beta": "beta * population / 2000"}}, lambda x: POPULATIONS / 4000 * (WEIGHTS @ x)),
        ({"PatchParameters": [{"patch": "South", "parameters": {"beta": 0}}]}, lambda x: [0.5, 0, 0.5] * (WEIGHTS @ x)),
        ({"Covariates": {"beta": pd.DataFrame({"day": [12], "beta": [0.1]})}}, lambda x: 0.1 * WEIGHTS @ x),
        ({"NetworkFile": ALONE}, lambda x: 0.35 * x),
        ({"Coupling": {"weight": "weight ** 2"}}, lambda x: 0.5 * WEIGHTS**2 @ x),
    ],
    ids=["parameter", "column", "one patch", "covariate", "network", "formula"],
)
def test_a_change_from_a_day_on_matches_scipy(change, force):
    means = sharp(regions(), {"other": {"from": 12, **change}})
    np.testing.assert_allclose(means["other"], infections_by_scipy(force), rtol=2e-3, atol=1e-6)
    np.testing.assert_allclose(
        means["baseline"], infections_by_scipy(lambda x: 0.5 * WEIGHTS @ x), rtol=2e-3, atol=1e-6
    )
    assert (means["other"][:12] == means["baseline"][:12]).all()


def test_a_scenarios_network_holds_from_its_own_dates_and_never_before():
    def dated(*parts):
        scenario = {"from": 11, "NetworkFile": pd.concat([table.assign(date=f"2024-01-{day}") for table, day in parts])}
        return sharp(regions(StartDate="2024-01-01"), {"other": scenario})["other"]

    expected = infections_by_scipy(lambda x: 0.35 * x)
    np.testing.assert_allclose(dated((NETWORK, 12), (ALONE, 13)), expected, rtol=2e-3, atol=1e-6)
    with pytest.raises(pb.InputError, match="the scenario starts with none of these rows"):
        dated((ALONE, 13))


def test_a_scenario_that_turns_a_rate_negative_is_refused_and_one_beyond_the_horizon_is_told(capsys):
    with pytest.raises(pb.InputError, match="rate of S -> I is negative"):
        sharp(regions(), {"other": {"Parameters": {"beta": -0.01}}})
    sharp(regions(), {"late": {"from": 400, "Parameters": {"beta": 0}}})
    assert "after the forecast has ended" in capsys.readouterr().err


def test_a_name_in_the_networks_formula_can_change():
    config = regions(Coupling={"weight": "weight ** power"}, Parameters={"power": 1})
    means = sharp(config, {"other": {"from": 12, "Parameters": {"power": 2}}})
    np.testing.assert_allclose(
        means["other"], infections_by_scipy(lambda x: 0.5 * WEIGHTS**2 @ x), rtol=2e-3, atol=1e-6
    )


def test_events_replace_those_with_the_same_move_from_the_day_on():
    more = pd.DataFrame({"day": [13], "patch": "North", "count": [300]})
    means = sharp(regions(**VACCINATED), {"more": {"from": 11, "Events": [{"move": "S -> V", "file": more}]}})
    whole = regions(**VACCINATED | {"Events": [{"move": "S -> V", "file": pd.concat([DOSES[:1], more])}]})
    np.testing.assert_allclose(means["more"], sharp(whole, {})["baseline"], rtol=2e-3, atol=1e-6)


def test_under_the_default_priors_beta_does_not_follow_gamma():
    config = sir(Observations=stream({"time": DAYS, "cases": 1}, "flow(S, I)", "Normal(1e-9)"))
    project = read_project(config | {"Scenarios": {"faster": {"Parameters": {"gamma": "2 * gamma"}}}})
    found = predict(at_values(config, [2.5, 5], 8), 5, project.scenarios).series[1].values[0, 10:, 0]

    def change(t, y):
        return -0.5 * y[0] * y[1] / 1000, 0.5 * y[0] * y[1] / 1000 - 0.4 * y[1]

    left = by_scipy(change, sir_by_scipy(np.array([10.0]))[0, :2, 0], np.arange(6.0))[:, 0]
    np.testing.assert_allclose(found, -np.diff(left), rtol=2e-3)


def epidemic(**changes):
    truth = -np.diff(sir_by_scipy(np.arange(11.0), weights=WEIGHTS)[:, 0], axis=0).T.ravel()
    cases = np.random.default_rng(0).poisson(0.5 * truth)
    config = regions(
        Parameters={"drift": 0, "k": 20},
        Transitions={"S -> I": "beta * exp(drift) * foi(I)"},
        Priors={"beta": "Beta(5, 5)", "drift": {"walk": "Normal(0, 0.1)", "every": 7}},
        Observations=stream(BY_PATCH | {"cases": cases}, likelihood="NegativeBinomial(k)"),
        Forecast={"horizon": 14},
        Inference={"seed": 1},
        **VACCINATED,
    )
    return config | changes


NOTHING = {
    "empty": {},
    "itself": {"from": 12, "Parameters": {"beta": "1 * beta", "gamma": 0.2, "k": 20}},
    "same network": {"from": 11, "NetworkFile": NETWORK},
    "same doses": {"from": 11, "Events": [{"move": "S -> V", "file": DOSES[1:]}]},
}
HALVED = {"halved": {"Parameters": {"beta": "0.5 * beta"}}, "nudged": {"Parameters": {"beta": "0.99 * beta"}}}


@pytest.fixture(scope="module")
def result():
    return pb.load(epidemic(Scenarios=HALVED)).fit()


@pytest.mark.parametrize("solver", ["ode", "discrete", "binomial", "gillespie"])
def test_a_scenario_that_changes_nothing_differs_by_exactly_zero_and_a_nudge_by_little(solver):
    method = {"method": "pmmh", "particles": 30} if solver in ("binomial", "gillespie") else {}
    fit = pb.load(epidemic(Solver=solver)).fit(chains=2, draws=100, warmup=50, **method)
    projection = fit.project(scenarios=NOTHING | HALVED, paths=200)
    paths = projection.paths().pivot(index=["patch", "time", "path"], columns="scenario", values="value")
    assert all((paths[each] == paths["baseline"]).all() for each in NOTHING)
    averted = projection.averted().set_index("scenario").select_dtypes("number")
    assert (averted.loc[list(NOTHING)] == 0).all(axis=None)
    totals = paths.loc["all"].groupby("path").sum()
    # Independent noise would give the difference 1.4 times the baseline's own sd.
    assert (totals["nudged"] - totals["baseline"]).std() < (0.6 if solver == "gillespie" else 0.3) * totals[
        "baseline"
    ].std()
    assert (totals["halved"] < totals["baseline"]).mean() > 0.95


@pytest.mark.parametrize(
    ("family", "old", "new", "expected"),
    [
        ("Poisson", [30], [12], stats.poisson(12)),
        ("Poisson", [0], [12], stats.poisson(12)),
        ("NegativeBinomial", [30, 4], [50, 4], stats.nbinom(4, 4 / 54)),
        ("NegativeBinomial", [30, 4], [10, 1.5], stats.nbinom(1.5, 1.5 / 11.5)),
        ("NegativeBinomial", [0, 4], [10, 4], stats.nbinom(4, 4 / 14)),
        ("Binomial", [0.3, 40], [0.1, 40], stats.binom(40, 0.1)),
        ("Binomial", [0.3, 40], [0.8, 40], stats.binom(40, 0.8)),
        ("Normal", [3, 2], [-1, 5], stats.norm(-1, 5)),
        ("LogNormal", [3, 0.2], [5, 0.4], stats.lognorm(0.4, scale=5)),
        ("LogNormal", [0, 0.2], [5, 0.2], stats.lognorm(0.2, scale=5)),
    ],
)
def test_noise_that_is_shared_with_the_baseline_still_has_the_scenarios_distribution(family, old, new, expected):
    generator, likelihood = np.random.default_rng(0), LIKELIHOODS[family]
    old, new = ([np.full(20_000, float(each)) for each in own] for own in (old, new))
    before = likelihood.sample(generator, *old)
    after = likelihood.moved(generator, before, old, new)
    points = expected.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    np.testing.assert_allclose((after[:, None] <= points).mean(axis=0), expected.cdf(points), atol=0.012)
    assert not before.any() or np.corrcoef(before, after)[0, 1] > 0.3


def test_totals_peaks_chances_and_cases_averted_are_those_of_the_paths(result):
    projection = result.project(paths=100_000, thresholds=[40, "population / 100"])  # all that there are
    paths = projection.paths().pivot(index=["scenario", "time", "path"], columns="patch", values="value")
    assert (paths["all"] == paths[PATCHES["patch"]].sum(axis=1)).all()
    total = paths.loc["baseline", "all"].unstack("time")
    quantiles = projection.quantiles().query("scenario == 'baseline' and time == 24 and quantile == 0.95")
    quantiles = quantiles.set_index("patch")["value"]
    assert quantiles["all"] == np.quantile(total[24], 0.95, method="inverted_cdf") < quantiles.drop("all").sum()
    peak = projection.peaks().set_index(["scenario", "patch"]).loc["baseline", "all"]
    assert peak["size_q50"] == np.quantile(total.max(axis=1), 0.5, method="inverted_cdf")
    assert peak["time_q50"] == pytest.approx(total.idxmax(axis=1).median(), abs=1)
    assert peak["chance_at_end"] == pytest.approx((total.idxmax(axis=1) == 24).mean(), abs=0.02)
    chances = projection.chances().set_index(["scenario", "patch", "threshold", "time"]).sort_index()
    for level in (40, 35):
        found = chances.loc["baseline", "all", level, 16]
        assert found["chance_on"] == pytest.approx((total[16] > level).mean())
        assert found["chance_by"] == pytest.approx((total.loc[:, :16] > level).any(axis=1).mean())
    saved = total.sum(axis=1) - paths.loc["halved", "all"].unstack("time").sum(axis=1)
    averted = projection.averted().set_index(["scenario", "patch", "quantity"]).loc["halved", "all", "averted"]
    assert averted["mean"] == pytest.approx(saved.mean())
    assert averted["q2.5"] == np.quantile(saved, 0.025, method="inverted_cdf")


def test_totals_run_over_groups_too_but_not_over_shares():
    groups = pd.DataFrame(
        {"patch": PATCHES["patch"].repeat(2), "group": ["young", "old"] * 3, "population": POPULATIONS.repeat(2) / 2}
    )
    rows = groups[["patch", "group"]].assign(time=1, value=1)
    config = regions(GroupFile=groups, Initial={"I": 5}, Priors={"beta": "Beta(5, 5)"})
    config["Observations"] = {
        "cases": {"file": rows, "period": 1, "mean": "flow(S, I)", "likelihood": "Poisson"},
        "share": {"file": rows.assign(value=0.01), "mean": "I / N", "likelihood": "LogNormal(0.1)"},
    }
    prediction = predict(at_values(config, [0.5], 20), 2)
    (totals,), cases = prediction.totals("whole"), prediction.series[0].values.reshape(20, 3, 3, 2)
    found = dict(zip(zip(*totals.labels.values(), strict=True), np.moveaxis(totals.values, -1, 0), strict=True))
    assert len(found) == 6 and (found["whole", "all"] == cases.sum(axis=(2, 3))).all()
    assert (found["whole", "old"] == cases[..., 1].sum(axis=2)).all()
    assert (found["South", "all"] == cases[:, :, 1].sum(axis=2)).all()


def test_a_fit_stores_its_scenarios_and_forecasts_anew_after_it_is_moved(result, tmp_path, capsys):
    result.save(tmp_path / "first")
    folder = (tmp_path / "first").rename(tmp_path / "moved")
    before = {path: path.read_bytes() for path in folder.rglob("*.*") if path.is_file()}
    assert {"averted.csv", "scenarios.png"} <= {path.name for path in before}
    stored = pb.open_result(folder)
    pd.testing.assert_frame_equal(stored.forecast(14), result.forecast(), check_dtype=False)
    ALONE.to_csv(tmp_path / "alone.csv", index=False)
    (tmp_path / "plans.yaml").write_text("Scenarios:\n  =closed: {from: 12, NetworkFile: alone.csv}\n")
    assert (
        main(
            [
                "forecast",
                str(folder),
                "--horizon",
                "5",
                "--scenarios",
                str(tmp_path / "plans.yaml"),
                "--thresholds",
                "9",
            ]
        )
        == 0
    )
    forecast = pd.read_csv(folder / "forecast" / "forecast.csv")
    assert set(forecast["scenario"]) == {"baseline", "'=closed"} and forecast["time"].max() == 15
    assert "=closed" in capsys.readouterr().out and (folder / "forecast" / "chances.csv").exists()
    assert main(["forecast", str(folder)]) == 0 and not (folder / "forecast" / "chances.csv").exists()
    assert main(["forecast", str(folder), "--output", str(folder)]) == 2
    assert all(path.read_bytes() == raw for path, raw in before.items())


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"Parameters": {"bta": 0.1}}, ["bta", 'mean "beta"']),
        ({"Parameters": {"beta": "0.5 * bta"}}, ["bta", "not a known name"]),
        ({"Parameters": {"beta": "flow(S, I)"}}, ["only in Observations"]),
        ({"Parameters": {"gamma": -1}}, ["I -> R is negative"]),
        ({"Parameters": {"gamma": "0.2 - step(t - 12)"}}, ["cannot be solved", '"plan"']),
        ({"from": -1}, ["before the run"]),
        ({"from": "2020-03-01"}, ["StartDate"]),
        ({"beta": 0.1}, ["beta", "Parameters"]),
        ({"PatchParameters": [{"patch": "Nrth", "parameters": {"beta": 0}}]}, ["Nrth"]),
    ],
)
def test_a_faulty_scenario_is_refused(result, scenario, words):
    with pytest.raises(pb.InputError) as error:
        result.project(scenarios={"plan": scenario})
    assert [word for word in words if word not in str(error.value)] == []


@pytest.mark.parametrize(
    ("changes", "scenario", "word"),
    [
        (
            {"Initial": {"I": "i0"}, "Parameters": {"i0": 5, "beta": 1, "gamma": 1, "k": 1}},
            {"Parameters": {"i0": 9}},
            "change nothing",
        ),
        ({"Solver": "binomial"}, {"from": 5}, "past"),
        ({"Solver": "binomial"}, {"Events": [{"move": "S -> V", "file": DOSES[:1].assign(day=10)}]}, "past"),
        ({"Solver": "discrete"}, {"from": 11.5}, "inside a step"),
    ],
)
def test_a_scenario_that_could_not_act_is_refused_before_the_fit(changes, scenario, word):
    with pytest.raises(pb.InputError, match=word):
        pb.load(epidemic(**changes, Scenarios={"plan": scenario})).fit()
