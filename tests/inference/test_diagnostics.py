import arviz
import numpy as np
import pytest
from examples import sir, system_of
from scipy import signal, stats

from patchsim_bayes.inference.diagnostics import check_convergence, convergence_of
from patchsim_bayes.inference.importance import smoothed_weights
from patchsim_bayes.model.equations.transforms import Coordinates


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
        expected = arviz.ess(each, method="bulk"), arviz.ess(each, method="tail", prob=(0.05, 0.95)), arviz.rhat(halves)
        np.testing.assert_allclose(own, expected, rtol=1e-9)


def test_chains_that_linger_in_one_tail_are_flagged_though_their_bulk_is_good():
    system = system_of(sir(Priors={"beta": "LogNormal(0, 1)"}))
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    for chain in draws:  # the lowest twentieth comes in a single visit in each half
        for half in (chain[:500], chain[500:]):
            low = half < np.quantile(half, 0.05)
            half[:] = np.concatenate([half[~low][:200], half[low], half[~low][200:]])
    _, diagnostics, problems = check_convergence(Coordinates(system), draws[..., None])
    assert diagnostics["min_ess_bulk"] > 400 > diagnostics["min_ess_tail"] and diagnostics["max_r_hat"] < 1.01
    assert [each.kind for each in problems] == ["ess"] and "tails of beta" in problems[0].text


@pytest.mark.parametrize("shape", [0.2, 0.6, 0.9])
def test_pareto_smoothing_finds_the_shape_of_the_tail_and_keeps_the_order(shape):
    ratios = stats.genpareto(shape).ppf((np.arange(20_000) + 0.5) / 20_000)
    weights, k = smoothed_weights(np.log(ratios))
    assert k == pytest.approx(shape, abs=0.03) and (np.diff(weights) >= 0).all()
    np.testing.assert_allclose(weights[:19_000] / weights[0], ratios[:19_000] / ratios[0])
