"""Sensitivity analyses in which runs fail, and calibrations whose fits were cut short. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from examples import sir, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.results.sbc import SBC
from patchsim_bayes.simulation.sensitivity import sobol_indices

UNIFORM = {"beta": "Uniform(0.2, 0.6)", "gamma": "Uniform(0.1, 0.3)"}


def test_the_estimators_are_scipys():
    values = np.random.default_rng(0).gamma(2, size=(5, 64))
    given = {"f_A": values[:1].copy(), "f_B": values[1:2].copy(), "f_AB": values[2:, None].copy()}
    expected = stats.sobol_indices(func=given, n=64)
    found = sobol_indices(values, np.random.default_rng(0))[:, 0]
    np.testing.assert_allclose(found, [expected.first_order, expected.total_order])


@pytest.mark.parametrize(("edge", "is_flagged"), [(0.202, False), (0.4, True)])
def test_where_runs_fail_the_indices_are_those_of_the_rest_of_the_prior(edge, is_flagged):
    """Below the edge the recovery rate is not a number. The output is a sum of two uniform variables."""
    transitions = {"S -> I": "beta * I / N", "I -> R": f"gamma * exp(log(beta - {edge}))"}
    study = pb.load(sir(Priors=UNIFORM, Transitions=transitions))
    found = study.sensitivity(outputs={"sum": "final(beta + gamma)"}, samples=2048, seed=1)
    share = (0.6 - edge) ** 2 / ((0.6 - edge) ** 2 + 0.2**2)
    np.testing.assert_allclose(found.indices[["first", "total"]].T, [[share, 1 - share]] * 2, atol=0.02)
    (message,) = found.problems if is_flagged else found.notes
    assert bool(found.problems) == is_flagged
    failed = int(message.split("no value in ")[1].split()[0].replace(",", ""))
    assert failed == pytest.approx(4 * 2048 * (edge - 0.2) / 0.4, abs=4)
    lowest, highest = map(float, message.split("all with beta between ")[1].split(",")[0].split(" and "))
    assert (lowest, highest) == pytest.approx((0.2, edge), abs=5e-4)


def observed(**changes):
    reports = stream({"time": [4, 8, 12], "cases": [10, 25, 60]}, likelihood="NegativeBinomial(3)")
    return pb.load(sir(Priors={"beta": "LogNormal(-0.7, 0.15)"}, Observations=reports, **changes))


def test_a_posterior_is_ranked_without_its_draws_that_give_no_value():
    result = observed().fit("laplace", seed=1)
    edge = float(result.posterior["beta"].quantile(0.2))
    found = result.sensitivity(outputs={"excess": f"final(exp(log(beta - {edge})))"})
    assert found.indices["first"].item() > 0.9 and "of 4,000 runs, all with beta between" in found.problems[-1]


def test_fits_that_were_cut_short_cannot_tell_whether_the_method_is_calibrated():
    found = observed(Inference={"method": "pmmh", "max_minutes": 1e-9}).sbc(replicates=1, seed=1)
    assert repr(found).endswith("CANNOT TELL>") and "cut short 1 of 1 fits" in found.problems[0]


@pytest.mark.parametrize(
    ("is_skewed", "flagged", "cut_short", "verdict"),
    [
        (True, 0, 0, "NOT CALIBRATED"),
        (True, 1, 1, "NOT CALIBRATED"),
        (True, 30, 0, "NOT CALIBRATED"),
        (True, 30, 30, "CANNOT TELL"),
        (False, 30, 0, "CANNOT TELL"),
        (False, 0, 0, "calibrated"),
    ],
)
def test_only_the_ranks_of_whole_fits_show_a_fault(is_skewed, flagged, cut_short, verdict):
    numbers = np.arange(100)
    replicates = pd.DataFrame({"status": np.where(numbers < flagged, "flagged", "ok")})
    ranks = pd.DataFrame({"replicate": numbers, "quantity": "beta", "rank": numbers // 2 if is_skewed else numbers})
    found = SBC("", replicates, ranks, 99, cut_short)
    assert repr(found).endswith(f": {verdict}>")
    assert any("not uniform" in problem for problem in found.problems) == (verdict == "NOT CALIBRATED")
