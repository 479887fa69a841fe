import numpy as np
import pytest
from enumeration import exact, tiny
from examples import sir, stream
from scipy import stats

import patchsim_bayes as pb

COUNTS = [1, 3, None, 4, 1, 0]
PRIOR = {"beta": "LogNormal(log(0.5), 0.7)"}


def assert_is_near(result, grid, weights):
    mean = np.average(grid, weights=weights)
    sd, found = np.sqrt(np.average((grid - mean) ** 2, weights=weights)), result.summary().iloc[0]
    assert abs(found["mean"] - mean) < 0.15 * sd and found["sd"] == pytest.approx(sd, rel=0.12)


def test_abc_finds_the_exact_posterior_and_its_paths_follow_the_data(tmp_path):
    config = tiny({"time": np.arange(1, 7), "cases": COUNTS}, Priors=PRIOR)
    result = pb.load(config).fit("abc", seed=1)
    grid = np.exp(np.linspace(-2.5, 2.5, 40))
    found = [exact(COUNTS, beta=each) for each in grid]
    weights = stats.norm(np.log(0.5), 0.7).pdf(np.log(grid)) * [each for each, _ in found]
    assert_is_near(result, grid, weights)
    result.save(tmp_path)
    stored = pb.open_result(tmp_path)
    assert stored.converged and stored.run["approximate"] and "by ABC" in (tmp_path / "report.html").read_text()
    susceptible = np.average([belief.sum(axis=1) @ np.arange(15) for _, belief in found], weights=weights)
    assert stored._stored.fitted.latent.values[:, -1, 0].mean() == pytest.approx(susceptible, abs=0.4)


def test_a_sufficient_summary_gives_the_conjugate_posterior():
    table = {"time": np.arange(1, 7), "cases": [3, 5, 2, 6, 4, 4]}
    config = sir(Solver="binomial", Priors={"rate": "Gamma(2, 1)"}, Observations=stream(table, "flow(S, I) * 0 + rate"))
    config["Inference"] = {"method": "abc", "summaries": {"all": "cumulative(cases)"}}
    grid = np.linspace(0.01, 12, 500)
    assert_is_near(pb.load(config).fit(seed=1), grid, stats.gamma(2 + 24, scale=1 / 7).pdf(grid))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Solver": "ode", "Inference": {"method": "abc"}}, "for stochastic models"),
        ({"Inference": {"method": "pmmh", "summaries": {"x": "peak(cases)"}}}, "only abc"),
        ({"Inference": {"method": "abc", "summaries": {"x": "peak(I)"}}}, "not a function of one stream"),
        ({"Inference": {"method": "abc", "summaries": {"x": "cases"}}}, "not one number"),
    ],
)
def test_what_abc_cannot_do_is_refused_with_the_reason(changes, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(tiny({"time": np.arange(1, 7), "cases": COUNTS}, Priors=PRIOR) | changes).fit()
