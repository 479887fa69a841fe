import arviz
import numpy as np
import pytest
from scipy import signal

from patchsim_bayes.inference.diagnostics import convergence_of


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 101), (3, 10), (1, 400), (1, 11), (8, 57)])
def test_r_hat_and_effective_sizes_are_arvizs(chains, draws):
    generator = np.random.default_rng(draws)
    noise = generator.normal(size=(20, chains, draws))
    series = [
        signal.lfilter([1], [1, -memory], each)
        for memory, each in zip(np.linspace(-0.9, 0.999, 20), noise, strict=True)
    ]
    series += [np.round(series[8]), series[9] + np.arange(chains)[:, None], np.exp(3 * series[12])]
    series.append(series[10] * (1 + np.arange(chains)[:, None]))
    found = convergence_of(np.stack([*series, np.ones((chains, draws))], axis=-1))
    assert np.isnan(found[:, -1]).all()
    for own, each in zip(found.T, series, strict=False):
        halves = each if chains > 1 else np.vstack([each[:, : draws // 2], each[:, -(draws // 2) :]])
        expected = arviz.ess(each, method="bulk"), arviz.ess(each, method="tail"), arviz.rhat(halves)
        np.testing.assert_allclose(own, expected, rtol=1e-9)
