import io

import arviz
import numpy as np
import pandas as pd
import pytest
from examples import sir, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.cli.main import main

COUNTS = np.random.default_rng(0).poisson(12, 25)


def fit(prior, counts=COUNTS):
    table = {"time": np.arange(len(counts)) + 1, "cases": counts}
    return pb.load(sir(Priors={"a": prior}, Observations=stream(table, "a"), Forecast={"horizon": 1})).fit(seed=1)


@pytest.fixture(scope="module")
def fits():
    return {"near": fit("Gamma(2, 0.2)"), "far": fit("Gamma(200, 40)")}


def exact_loo(shape, rate):
    """A Poisson mean with a gamma prior predicts each count from the others by a negative binomial."""
    others = rate + len(COUNTS) - 1
    return stats.nbinom(shape + COUNTS.sum() - COUNTS, others / (others + 1)).logpmf(COUNTS).sum()


def test_loo_is_the_exact_one_of_a_conjugate_model(fits):
    table = pb.compare(fits)
    assert list(table.index) == ["near", "far"] and table["trustworthy"].all()
    np.testing.assert_allclose(table["elpd_loo"], [exact_loo(2, 0.2), exact_loo(200, 40)], rtol=0.01)


def test_an_interval_has_its_own_probability_among_the_pointwise_values():
    result = fit("Gamma(2, 0.2)", ["7", "<5", "11"])
    means, found = result.posterior["a"].to_numpy(), result.log_likelihood()
    expected = [stats.poisson(means).logpmf(7), stats.poisson(means).logcdf(4), stats.poisson(means).logpmf(11)]
    np.testing.assert_allclose(found["cases"], np.stack(expected, axis=-1), rtol=1e-7)
    assert found["cases_time"].values.tolist() == [1, 2, 3]


def test_stored_fits_are_compared_and_arviz_reads_the_stored_log_likelihood(fits, tmp_path, capsys):
    fits["near"].save(tmp_path / "near", log_likelihood=True)
    fits["far"].save(tmp_path / "far")
    assert main(["compare", str(tmp_path / "far"), str(tmp_path / "near")]) == 0
    printed = capsys.readouterr()
    assert pd.read_csv(io.StringIO(printed.out))["fit"][0].endswith("near") and "backtest" in printed.err
    stored = arviz.from_netcdf(tmp_path / "near" / "posterior.nc")
    theirs = arviz.loo(stored)
    assert (theirs.elpd_loo if arviz.__version__ < "1" else theirs.elpd) == pytest.approx(exact_loo(2, 0.2), rel=0.01)
    assert "log_likelihood" not in arviz.from_netcdf(tmp_path / "far" / "posterior.nc")


def test_fits_to_other_data_are_refused(fits):
    with pytest.raises(pb.InputError, match="fitted to other data"):
        pb.compare([fits["near"], fit("Gamma(2, 0.2)", COUNTS[::-1])])
