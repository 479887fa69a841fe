"""Priors from earlier data. The model is a linear regression, whose posterior is known exactly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml
from examples import PATCHES, sir, stream
from scipy import stats
from scipy.interpolate import BSpline

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.inputs.options.history import Learnt
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.workflows.history.settling import learnt_by, settle_history

DATES = pd.date_range("2001-01-01", periods=70)
BASIS = BSpline.design_matrix(np.arange(70) % 14, 3.5 * np.arange(-3, 8), 3).toarray()
DESIGN = np.column_stack([np.ones(70), BASIS @ np.eye(4)[np.arange(-1, 6) % 4]])
VALUES = DESIGN @ [2, 1, -1, 0.5, 0] + np.random.default_rng(0).normal(0, 0.5, 70)
LABELS = ["a", "x[day 0]", "x[day 3.5]", "x[day 7]", "x[day 10.5]"]
OWN = {"priors": ["a", "x"], "approximate": True}


def regression(values=VALUES, history=None, **keys):
    table = values if isinstance(values, pd.DataFrame) else {"date": DATES[: len(values)], "cases": values}
    return {
        "Continuous": {"z": "0 * z"},
        "Solver": "discrete",
        "Priors": {"a": "Normal(0, 1)", "x": {"periodic": "Normal(0, 1)", "period": 14, "knots": 4}},
        "Observations": stream(table, "a + x + z", "Normal(0.5)", **keys),
        "Forecast": {"horizon": 3},
        "History": history,
    }


def exact(rows):
    covariance = np.linalg.inv(np.eye(5) + DESIGN[rows].T @ DESIGN[rows] / 0.25)
    return covariance @ DESIGN[rows].T @ VALUES[rows] / 0.25, covariance


def assert_is(mean, covariance, rows):
    wanted, spread = exact(rows)
    root = np.linalg.inv(np.linalg.cholesky(spread))
    np.testing.assert_allclose(root @ (mean - wanted), 0, atol=0.12)
    np.testing.assert_allclose(root @ covariance @ root.T, np.eye(5), atol=0.15)


def draws_of(result):
    return result._stored.fitted.vectors


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    pb.load(regression(VALUES[:60])).fit(seed=1).save(folder)
    return str(folder)


@pytest.mark.parametrize("history", [OWN, {"priors": ["a", "x"]}, "stored"], ids=["approximate", "nuts", "stored"])
def test_history_and_then_the_last_days_give_the_posterior_of_all_the_data(history, earlier):
    history = {"priors": ["a", "x"], "result": earlier} if history == "stored" else history
    result = pb.load(regression(history=history, last=10)).fit(seed=2)
    assert_is(draws_of(result).mean(axis=0), np.cov(draws_of(result).T), slice(None))
    assert result.converged and not result.run["warnings"]


def test_a_stored_result_needs_neither_its_history_nor_another_fit_of_it(tmp_path):
    pb.load(regression(history=OWN, last=10)).fit(seed=2).save(tmp_path)
    stored = pb.open_result(tmp_path)._stored
    shifted = pb.open_result(tmp_path).project(3, scenarios={"up": {"Parameters": {"a": "a + 1"}}}).averted()
    assert shifted["q50"].iloc[0] == pytest.approx(-4)  # on the last day of the data, and three more
    assert_is(stored.prior_draws.mean(axis=0), np.cov(stored.prior_draws.T), slice(60))
    assert learnt_by(stored.project).labels == LABELS and learnt_by(stored.project).known == DATES[59].toordinal()


def test_with_little_history_an_effect_stays_near_none_and_with_no_history_its_prior_stands():
    def learnt(days):
        return learnt_by(settle_history(read_project(regression(VALUES[: days + 10], OWN, last=10)), Inference(seed=1)))

    assert learnt(0) is None
    assert_is(learnt(2).mean, learnt(2).covariance, slice(2))
    assert abs(learnt(2).mean[3]) < 0.05 < 0.5 < abs(learnt(60).mean[2])  # the first is half a cycle from those days


def test_history_can_be_limited_to_the_latest_days_and_the_largest_patches():
    table = pd.concat([pd.DataFrame({"date": DATES, "patch": each, "cases": 99.0}) for each in PATCHES["patch"]])
    table.loc[table["patch"] == "South", "cases"] = VALUES
    config = regression(table, OWN | {"patches": 1, "last": 21}, last=10) | {"PatchFile": PATCHES}
    learnt = learnt_by(settle_history(read_project(config), Inference(seed=1)))
    assert_is(learnt.mean, learnt.covariance, slice(39, 60))


def test_later_data_and_later_revisions_change_nothing_in_a_backtest():
    def forecasts(later, first=0):
        known = pd.DataFrame({"date": DATES, "as_of": DATES, "cases": VALUES + later * (np.arange(70) > 50)})
        known.loc[:20, "cases"] += first
        revised = pd.DataFrame({"date": DATES[:40], "as_of": DATES[51], "cases": VALUES[:40] + later})
        study = pb.load(regression(pd.concat([known, revised]), OWN, last=10))
        study.prior_predictive(draws=10, seed=1)  # which learns from all of it
        return study.backtest(origins=[DATES[50].date()], seed=1).forecasts

    pd.testing.assert_frame_equal(usual := forecasts(0), forecasts(5))
    assert not usual.equals(forecasts(0, first=5))


def test_a_backtest_refuses_a_stored_result_that_knew_more_than_an_origin(earlier):
    study = pb.load(regression(history={"priors": ["x"], "result": earlier}, last=5))
    with pytest.raises(pb.InputError, match=r"not known at the origin 2001-02-28.\nStart at 2001-03-01"):
        study.backtest(origins=["2001-02-28", "2001-03-08"])
    assert study.backtest(origins=["2001-03-08"], seed=1).origins["status"].tolist() == ["ok"]


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_learnt_priors_are_a_multivariate_normal_on_the_log_and_logit_scales(engine):
    priors = {"gamma": "Uniform(0.1, 0.5)", "beta": {"prior": "Gamma(2, 4)", "per": "patch"}, "rho": "Beta(2, 2)"}
    counts = stream({"time": [1, 2, 3], "cases": 5}, "rho * flow(S, I)")
    history = {"priors": ["beta", "gamma"]}
    config = sir(Population=None, PatchFile=PATCHES, Priors=priors, Observations=counts, History=history)
    generator, mean = np.random.default_rng(1), np.array([-1, -0.5, -0.8, 0.3])
    covariance = 0.1 * np.cov(generator.normal(size=(4, 7)))
    learnt = Learnt(["beta[North]", "beta[South]", "beta[01]", "gamma"], mean, covariance, 0)
    project = read_project(config)
    system = project.with_history(replace(project.history, learnt=learnt)).fitted_system
    coordinates, point = Coordinates(system), generator.normal(size=5)

    def free(vectors):
        return np.concatenate([np.log(vectors[..., 1:4]), stats.logistic.ppf((vectors[..., :1] - 0.1) / 0.4)], -1)

    def prior_of(point):  # of the coordinates, to within what rho adds
        joint = stats.multivariate_normal(mean, covariance).logpdf(free(coordinates.to_values(point)))
        return joint + 0.5 * np.log(np.diag(covariance)).sum()

    own, other = make_engine(engine, system, coordinates), np.append(np.zeros(4), point[4])
    found = own.solve(np.array([point, other]), ACCURATE)
    assert found.log_prior[0] - found.log_prior[1] == pytest.approx(prior_of(point) - prior_of(other))
    density, direction = own.density(steps := np.full(3, 4)), generator.normal(size=5)
    ahead, here, behind = own.solve(point + np.outer([1e-5, 0, -1e-5], direction), steps).log_density
    assert (density(point)[0], density(point)[1] @ direction) == pytest.approx((here, (ahead - behind) / 2e-5))
    drawn = free(system.prior_draws(20_000, generator))
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.005)


@pytest.mark.parametrize(
    ("history", "changes", "says"),
    [
        ({"priors": ["b"]}, {}, '"b" has no prior'),
        ({"priors": ["a"]}, {"last": None}, "has no `last`"),
        ({"priors": ["a"], "result": "nowhere"}, {}, "nowhere"),
        ({"priors": ["a"], "result": "nowhere", "patches": 2}, {}, "has been fitted already"),
        ({"priors": ["x"]}, {"x": {"walk": "Normal(0, 1)", "every": 7}}, "is a walk"),
        ({"priors": ["x"], "result": True}, {"x": {"periodic": "Normal(0, 1)", "period": 14}}, "another cycle"),
        ({"priors": ["a"], "result": True}, {"a": "Uniform(0, 1)"}, "that the prior here rules out"),
        (OWN, {"a": "HalfNormal(1)", "x": {"periodic": "Normal(0, a)"}}, "cannot learn a, the spread"),
    ],
)
def test_history_that_cannot_be_used_is_refused_with_the_reason(history, changes, says, earlier):
    history = history | {"result": earlier} if history.get("result") is True else history
    config = regression(history=history, **({} if "last" in changes else {"last": 10}))
    config["Priors"] |= {key: each for key, each in changes.items() if key != "last"}
    with pytest.raises(pb.InputError, match=says):
        pb.load(config).fit(seed=1)


def test_check_shows_priors_from_a_stored_result_and_warns_of_data_that_count_twice(earlier, tmp_path, capsys):
    config = regression(history={"priors": ["a"], "result": earlier}, last=20)
    config["Observations"]["cases"]["file"].to_csv(tmp_path / "cases.csv", index=False)
    config["Observations"]["cases"]["file"] = "cases.csv"
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert main(["check", str(tmp_path / "config.yaml")]) == 0
    text = capsys.readouterr().out
    assert "count twice" in text and "from History" in text
    assert float(text.partition("a ~ Normal(")[2].partition(",")[0]) == pytest.approx(exact(slice(60))[0][0], abs=0.05)


def test_a_compartment_that_would_start_again_from_a_fixed_count_earns_a_warning():
    counts = stream({"time": np.arange(1, 21), "cases": 5}, last=7)
    config = sir(Priors={"beta": "Gamma(2, 4)", "i0": "Gamma(5, 1)"}, Initial={"I": "i0"}, Observations=counts)
    project = read_project(config | {"History": {"priors": "beta"}})
    project.checked_system(project.inference)
    assert any("where R has no prior" in each for each in project.notices.warnings)
