import json

import numpy as np
import pandas as pd
import pytest
import yaml
from enumeration import exact, tiny
from examples import PATCHES, changed, sir, sir_by_scipy, stream
from scipy import optimize, stats

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main
from patchsim_bayes.inference.maximum_likelihood.intervals import CUTOFF, next_positions, smoothed
from patchsim_bayes.parallel import on_cores
from patchsim_bayes.workflows.likelihood import by_filtering

TIMES = np.arange(0, 41, 2)
NEW = -np.diff(sir_by_scipy(TIMES)[:, 0, 0])
COUNTS = np.random.default_rng(1).poisson(0.5 * NEW)
PRIORS = {"beta": "LogNormal(log(0.9), 0.1)", "gamma": "LogNormal(log(0.1), 0.3)", "rho": "Beta(2, 20)"}


def outbreak(mean="rho * flow(S, I)", **priors):
    table = {"time": TIMES[1:], "cases": COUNTS}
    return changed(sir(Priors=PRIORS, Observations=stream(table, mean)), Priors=priors)


def by_scipy(beta, gamma, rho=None):
    """The log-likelihood, at the best reporting rate unless one is given."""
    new = -np.diff(sir_by_scipy(TIMES, beta, gamma)[:, 0, 0])
    return stats.poisson.logpmf(COUNTS, (rho or COUNTS.sum() / new.sum()) * new).sum()


def best(function, start):
    found = optimize.minimize(lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", tol=1e-5)
    return -found.fun, np.exp(found.x)


def test_the_maximum_is_scipys_wherever_the_priors_lie():
    height, (beta, gamma) = best(by_scipy, [0.5, 0.2])
    found = pb.load(outbreak()).maximize(seed=1)
    assert (found.loglik, found.se, found.problems) == (pytest.approx(height, abs=1e-4), 0, [])
    assert [found.parameters[each] for each in ("beta", "gamma")] == pytest.approx([beta, gamma], rel=2e-3)
    assert found.starts["loglik"].is_monotonic_decreasing and len(found.starts) == 16


def test_an_estimate_may_lie_on_the_edge_and_then_has_no_end_there():
    study = pb.load(outbreak(rho="Uniform(0.1, 0.4)"))
    found, profile = study.maximize(seed=1), study.profile("rho", seed=1)
    assert found.loglik == pytest.approx(best(lambda *x: by_scipy(*x, 0.4), [0.5, 0.2])[0], abs=1e-3)
    assert found.parameters["rho"] == pytest.approx(0.4, abs=1e-4) and "rho" in found.notes[0]
    assert profile.intervals["upper"].isna().all() and "no upper one" in profile.notes[0]


def test_at_an_intervals_ends_scipys_profile_is_at_the_cutoff():
    profile, height = pb.load(outbreak()).profile("gamma", seed=1), best(by_scipy, [0.5, 0.2])[0]
    for end in profile.intervals.loc[0, ["lower", "upper"]]:
        there = best(lambda beta, end=end: by_scipy(beta, end), [0.3 + end])[0]
        assert height - there == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=5e-3)
    assert profile.notes == profile.problems == []


def test_a_name_that_only_a_product_identifies_has_a_flat_profile():
    config = outbreak("rho * tested * flow(S, I)", rho="LogNormal(0, 1)", tested="LogNormal(0, 1)")
    profile = pb.load(config).profile("rho", seed=1)
    assert profile.intervals[["lower", "upper"]].isna().all(axis=None) and "cannot identify" in profile.notes[0]
    assert np.ptp(profile.points["loglik"]) < 0.01


def test_starts_that_disagree_end_with_status_3(tmp_path):
    table = pd.DataFrame({"time": np.arange(1, 401), "value": 3 * np.cos(0.9 * np.arange(1, 401))})
    table.to_csv(tmp_path / "wave.csv", index=False)
    waves = {"wave": {"file": "wave.csv", "mean": "3 * cos(w * t)", "likelihood": "Normal(1)"}}
    config = sir(Parameters={"w": 0.9}, Priors={"w": "Uniform(0.1, 3)"}, Observations=waves)
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    arguments = ["maximize", str(tmp_path / "config.yaml"), "--output", str(tmp_path), "--seed", "1", "--starts", "2"]
    assert main(arguments) == 3
    assert json.loads((tmp_path / "maximum.json").read_text())["parameters"]["w"] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("config", "names", "message"),
    [
        (outbreak(rho={"walk": "Normal(0, 0.1)", "every": 7}), "beta", "is a walk"),
        (outbreak(beta="LogNormal(centre, 0.1)", centre="Normal(0, 1)"), "beta", "hierarchy under centre"),
        (changed(outbreak(), Parameters={"R0": "beta / gamma"}), "R0", "is derived"),
        (outbreak(), "betta", 'Did you mean "beta"'),
        (outbreak(beta={"prior": "LogNormal(0, 1)", "lower": "gamma"}), "beta", "bounds"),
        (outbreak() | {"Inference": {"engine": "torch"}}, "beta", "compiled engine"),
    ],
)
def test_what_has_no_profile_is_refused_with_the_reason(config, names, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(config).profile(names)


def test_patchsims_calibration_is_told_what_to_write_and_that_runs(tmp_path, capsys):
    infected = sir_by_scipy(TIMES)[:, 1, 0]
    pd.DataFrame({"time": TIMES, "observable": "ill", "value": infected}).to_csv(tmp_path / "seen.csv", index=False)
    block = {"Name": "c", "Method": "least_squares", "Observations": "seen.csv", "Parameters": {"beta": [0.1, 0.9]}}
    config = sir(Calibration=block | {"Observables": {"ill": {"Columns": ["I_0"], "Scale": 2}}})
    (path := tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    assert main(["maximize", str(path)]) == 2
    path.write_text(path.read_text() + capsys.readouterr().err.partition("`maximize`:\n")[2].partition("Each mean")[0])
    assert pb.load(path).maximize(seed=1).parameters["beta"] == pytest.approx(0.5, rel=1e-4)


FEW = [1, 2, 1, 3, 2, 0, 1, 0]


def small_outbreak():
    return tiny({"time": np.arange(1, 9), "cases": FEW}, Priors={"beta": "LogNormal(log(3), 0.3)"})


def exact_profile(beta):
    return np.log(exact(FEW, beta=beta)[0])


def test_if2_and_its_profile_agree_with_exact_enumeration(tmp_path):
    height, (beta,) = best(exact_profile, [1.0])
    study = pb.load(small_outbreak())
    found = study.maximize(tmp_path, starts=2, seed=1)
    assert exact_profile(found.parameters["beta"]) > height - 0.1 and not found.problems
    assert found.loglik == pytest.approx(exact_profile(found.parameters["beta"]), abs=4 * found.se) and found.se < 0.05
    profile = study.profile("beta", tmp_path, starts=2, resume=True)
    for end in profile.intervals.loc[0, ["lower", "upper"]]:
        assert height - exact_profile(end) == pytest.approx(CUTOFF, abs=0.2)
    assert profile.intervals["lower"].item() < beta < profile.intervals["upper"].item()


def test_a_search_is_the_same_on_one_core_in_other_processes_and_after_a_stop(tmp_path, monkeypatch, capsys):
    study = pb.load(small_outbreak() | {"Inference": {"particles": 100}})
    with on_cores(1):
        alone = study.maximize(tmp_path, starts=2, seed=5)
    for each in [*tmp_path.glob("starts/*.2.json"), *tmp_path.glob("evaluations/*")]:
        each.unlink()
    monkeypatch.setattr(by_filtering, "QUICK_WORK", 0)
    capsys.readouterr()
    resumed = study.maximize(tmp_path, starts=2, resume=True)
    assert capsys.readouterr().err.count("kept from an earlier run") >= 2
    assert (resumed.loglik, resumed.parameters) == (alone.loglik, alone.parameters)


def test_the_block_method_finds_shared_own_and_initial_values():
    """Between separate patches the block filter is exact, and so many people can be fitted by other means."""
    patches = PATCHES.assign(population=2e6, own=[0.4, 0.5, 0.65])
    config = sir(Population=None, PatchFile=patches, Initial={"I": "seeds"}, Parameters={"beta": "own", "seeds": 4000})
    new = -np.diff(pb.load(config | {"Solver": "binomial"}).simulate(seed=1)["S"][::2], axis=0)
    table = {"time": np.arange(2, 41, 2).repeat(3), "patch": [*PATCHES["patch"]] * 20, "cases": new.ravel()}
    table["cases"] = np.random.default_rng(1).negative_binomial(50, 50 / (50 + 0.3 * new.ravel()))
    priors = {"beta": {"prior": "LogNormal(log(0.8), 0.3)", "per": "patch"}, "rho": "Uniform(0.1, 1)"}
    config = changed(config, Parameters={"beta": None, "seeds": None}, Priors=priors | {"seeds": "LogNormal(7, 1)"})
    config |= {"Solver": "binomial", "Observations": stream(table, "rho * flow(S, I)", "NegativeBinomial(50)")}
    found = pb.load(config | {"Inference": {"filter": "block", "particles": 200}}).maximize(starts=2, seed=1)
    smooth = pb.load(config).fit("laplace", seed=1).summary()
    for label, value in found.parameters.items():
        assert abs(value - smooth.loc[label, "mean"]) < 0.7 * smooth.loc[label, "sd"], label
    assert "block filter" in found.notes[-1] and not found.problems


def test_adjusted_intervals_keep_their_coverage_under_monte_carlo_noise():
    generator, covered, cutoffs = np.random.default_rng(1), [], []
    for estimate in generator.normal(size=100):
        x = y = np.zeros(0)
        while len(new := np.array(next_positions(x, y, estimate + generator.normal(0, 0.5), 0.5, (-50, 50)))):
            x, y = np.append(x, new), np.append(y, -0.5 * (new - estimate) ** 2 + generator.normal(0, 0.5, len(new)))
        lower, upper = (line := smoothed(x, y)).ends()
        covered, cutoffs = [*covered, lower < 0 < upper], [*cutoffs, line.cutoff]
    assert 0.9 <= np.mean(covered) <= 0.995 and CUTOFF < min(cutoffs) < np.median(cutoffs) < 1.2 * CUTOFF


def test_failed_searches_inside_a_profile_do_not_move_its_interval():
    x = np.linspace(-4, 4, 21)
    y = -0.5 * x**2
    y[[8, 11]] = -9, -np.inf
    assert smoothed(x, y).ends() == pytest.approx((-1.96, 1.96), abs=0.01)


@pytest.mark.parametrize("wall", [np.inf, 5.0])
def test_a_precise_profile_whose_top_is_at_a_bound_has_the_right_ends(wall):
    """On a logit scale it is level towards the bound, and beyond a wall the data are impossible."""

    def profile(x):
        return np.where(x < wall, -0.3 * np.exp(-x), -np.inf)

    x, generator = np.zeros(0), np.random.default_rng(0)
    y = profile(x)
    for _ in range(8):
        new = np.array(next_positions(x, y, 4.0, 1.0, (-9, 9)))
        x, y = np.append(x, new), np.append(y, profile(new) + generator.normal(0, 0.01, len(new)))
    lower, upper = smoothed(x, y).ends()
    assert lower == pytest.approx(-np.log(CUTOFF / 0.3), abs=0.1)
    assert upper is None if wall == np.inf else upper == pytest.approx(wall, abs=0.2)


def test_a_profile_of_another_model_in_the_folder_is_pointed_out(tmp_path, capsys):
    pb.load(outbreak()).profile("beta", tmp_path, starts=2)
    for config, is_other in ((outbreak(), False), (outbreak(rho="Uniform(0.1, 0.4)"), True)):
        pb.load(config).maximize(tmp_path, starts=2)
        assert ("are of another model" in capsys.readouterr().err) == is_other
