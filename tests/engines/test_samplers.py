import ctypes

import numba
import numpy as np
import pytest
from scipy import special, stats

from patchsim_bayes.engines.compiled.random import quantiles, streams
from patchsim_bayes.engines.compiled.random.samplers import sampler

CELLS = 2**18
COUNTS = [
    *((n, p) for n in (1, 7, 25, 60, 400, 10**5, 10**9) for p in (1e-7, 0.003, 0.04, 0.3, 0.5, 0.8, 0.9999)),
    *((np.inf, mean) for mean in (1e-4, 0.3, 4, 9.9995, 10, 17.3, 250, 3e4, 4e8)),
]


@numba.njit
def start(random, seed):
    streams.start_stage(random, seed, 0, 0, CELLS, 1)


@numba.njit
def scalar(u, n, p):
    return quantiles.poisson(u, p) if n == np.inf else quantiles.binomial(u, n, p / (1 - p))


def drawn(name, *arguments, seed=1, after=0):
    """The draw that follows so many others."""
    rows, random = np.array([np.broadcast_to(each, CELLS) for each in (0.0, *arguments)]), streams.new_state(CELLS)
    start(random.ctypes.data, seed)
    for _ in range(after + 1):
        sampler(name).ctypes(random.ctypes.data, CELLS, rows.ctypes.data_as(ctypes.POINTER(ctypes.c_double)))
    return rows[0]


def distribution(n, p):
    return stats.poisson(p) if n == np.inf else stats.binom(n, p)


def is_the_quantile(found, u, own):
    """By the thinner tail, where SciPy keeps its digits."""
    above = np.where(u < 0.5, own.cdf(found) >= u * (1 - 1e-9), own.sf(found) <= (1 - u) * (1 + 1e-9))
    below = np.where(u < 0.5, own.cdf(found - 1) <= u * (1 + 1e-9), own.sf(found - 1) >= (1 - u) * (1 - 1e-9))
    return above & below


@pytest.mark.parametrize(("n", "p"), COUNTS)
def test_every_count_is_the_exact_quantile_at_its_uniform_number(n, p):
    u, found = drawn("uniform"), drawn("poisson", p) if n == np.inf else drawn("binomial", n, p / (1 - p))
    order = np.argsort(u)
    u, found = u[order], found[order]
    assert (np.diff(found) >= 0).all()
    edges = np.flatnonzero(np.diff(found))[:: max(len(np.unique(found)) // 1000, 1)]
    ends = np.r_[0, edges, edges + 1, CELLS - 1]
    assert is_the_quantile(found[ends], u[ends], distribution(n, p)).all()


def test_the_far_tails_are_exact_too():
    thin = 2.0 ** -np.arange(10, 53, 3)
    for n, p in COUNTS[:-1]:
        u = np.r_[thin, 1 - thin]
        found = np.array([scalar(each, float(n), float(p)) for each in u])
        assert is_the_quantile(found, u, distribution(n, p)).all(), (n, p)


def test_the_expansion_encloses_every_jump_of_the_distribution_function():
    for mean in quantiles.SMALL * np.array([1, 1.03, 1.1, 1.3, 2, 3, 7, 30, 300]):
        for p in (0, 0.001, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5):
            own = stats.binom(np.ceil(mean / p), p) if p else stats.poisson(mean)
            k = np.arange(int(own.mean() + 12 * own.std()))
            z = np.where(k < mean, special.ndtri(own.cdf(k)), -special.ndtri(own.sf(k)))
            inside = z * z < min(own.var() + 4, 70)
            low, high = quantiles.bracket(z[inside], own.mean(), p, own.std(), 1e-15)
            assert ((low <= k[inside] + 1) & (k[inside] + 1 <= high)).all(), (mean, p)


def test_cells_with_unlike_arguments_do_not_disturb_each_other():
    generator = np.random.default_rng(1)
    n, p = np.floor(10 ** generator.uniform(-1, 6, CELLS)), special.expit(generator.normal(0, 4, CELLS))
    odds = np.where(spoilt := generator.uniform(size=CELLS) < 0.05, generator.choice([-1, np.nan], CELLS), p / (1 - p))
    found = drawn("binomial", n, odds)
    assert np.isnan(found[spoilt & (n > 0)]).all()
    assert is_the_quantile(found[~spoilt], drawn("uniform")[~spoilt], stats.binom(n[~spoilt], p[~spoilt])).all()
    assert (drawn("binomial", n, np.inf) == n).all() and not drawn("binomial", n, 0).any()


@pytest.mark.parametrize("variance", [1e-6, 2e-4, 0.05, 0.99, 1.01, 2.8, 30])
def test_gamma_draws_have_their_distribution_and_both_its_tails(variance):
    levels = stats.gamma(1 / variance, scale=variance).cdf([drawn("gamma", variance, seed=each) for each in range(4)])
    edges = np.r_[0, 2e-5, 1e-4, 1e-3, 0.01, np.arange(1, 20) / 20, 0.99, 0.999, 0.9999, 1 - 2e-5, 1]
    assert stats.chisquare(np.histogram(levels, edges)[0], np.diff(edges) * levels.size).pvalue > 1e-3


def test_normal_draws_are_quantiles_to_single_precision():
    np.testing.assert_allclose(drawn("normal"), special.ndtri(drawn("uniform")), atol=5e-5)


def test_uniform_numbers_are_independent_between_cells_draws_and_seeds():
    rows = np.array([drawn("uniform", after=each) for each in range(8)])
    pairs = [(rows[:-1:2], rows[1::2]), (rows[:, :-1:2], rows[:, 1::2]), (rows[0], drawn("uniform", seed=2))]
    for one, other in pairs:
        for scale in (1, 2**17, 2**21):  # the first bits, and those where the two hashes meet
            counts = np.histogram2d(one.ravel() * scale % 1, other.ravel() * scale % 1, 32, [[0, 1]] * 2)[0]
            assert stats.chisquare(counts.ravel()).pvalue > 1e-4
