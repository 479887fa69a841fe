"""The table of observation distributions."""

import math

import numpy as np

from patchsim_bayes.model.distributions.families import normal_log_density, student_log_below, student_log_density
from patchsim_bayes.model.distributions.multinomial import DIRICHLET_MULTINOMIAL, MULTINOMIAL, log_rising
from patchsim_bayes.model.distributions.proportions import BETA, beta_shapes
from patchsim_bayes.model.distributions.terms import ROUNDING, Args, Likelihood
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Floats, apply, exp, less, log, where

_FARTHEST = 1e6


def _beta_tails(a: Expr, b: Expr, below: Expr, above: Expr) -> tuple[Expr, Expr]:
    return apply("betainc", a, b, below), apply("betainc", b, a, above)


def _negative_binomial_tails(count: Expr, mean: Expr, k: Expr) -> tuple[Expr, Expr]:
    k = apply("min", k, 1e8)  # beyond which k / (k + mean) loses more than the difference from a Poisson
    return _beta_tails(k, count + 1, k / (k + mean), mean / (k + mean))


def _normal_tails(x: Expr, mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    return apply("log_ndtr", (x - mean) / sd), apply("log_ndtr", (mean - x) / sd)


def _scaled_up(_generator: np.random.Generator, value: Floats, share: Floats, *_: Floats) -> Floats:
    return value / share


def _negative_binomial_completed(
    generator: np.random.Generator, count: Floats, share: Floats, mean: Floats, k: Floats
) -> Floats:
    """The count is Poisson with a gamma rate, which the part reported has told something about."""
    rate = generator.gamma(k + count, np.maximum(mean, 0) / (k + share * mean))
    return count + _poisson(generator, (1 - share) * rate)


def _times_log(count: Expr, x: Expr) -> Expr:
    """count * log(x), which for a count of 0 is 0 with a finite gradient even at x = 0."""
    return where(less(x, -ROUNDING), -math.inf, count * log(where(less(0, count), x, 1)))


def _log_factorial(count: Expr) -> Expr:
    return apply("lgamma", count + 1)


def _negative_binomial_constant(count: Expr, k: Expr) -> Expr:
    # For large k the two lgamma terms cancel to noise, so Stirling's series gives their difference.
    direct = apply("lgamma", count + k) - apply("lgamma", k) - count * log(k)
    series = (k + count - 0.5) * apply("log1p", count / k) - count + (1 / (k + count) - 1 / k) / 12
    return where(less(0, k), where(less(k, 1e4), direct, series), -math.inf) - _log_factorial(count)


def _poisson(generator: np.random.Generator, mean: Floats) -> Floats:
    mean = np.maximum(mean, 0)
    beyond_generator = mean > 1e18  # where the noise is below a float's precision anyway
    return np.where(beyond_generator, mean, generator.poisson(np.where(beyond_generator, 0, mean)))


def _binomial(generator: np.random.Generator, probability: Floats, trials: Floats) -> Floats:
    return generator.binomial(trials.astype(np.int64), np.clip(probability, 0, 1)).astype(float)


def _poisson_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    """A lower mean keeps a share of the same cases, and a higher one adds more."""
    before, after = np.maximum(old[0], 0), np.maximum(new[0], 0)
    stays = np.divide(after, before, out=np.ones(count.shape), where=after < before)
    kept = _binomial(generator, stays, np.minimum(count, 1e18))
    return np.where(count > 1e18, after, kept + _poisson(generator, after - before))


def _negative_binomial_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    """The gamma noise is drawn given the count, and keeps its quantile."""
    from scipy import special

    (mean, k), (new_mean, new_k) = old, new
    noise = generator.gamma(k + count, 1 / (k + np.maximum(mean, 0)))
    new_noise = noise.copy()
    other = k != new_k
    level = special.gammainc(k[other], (k * noise)[other]).clip(max=1 - 1e-16)
    new_noise[other] = special.gammaincinv(new_k[other], level) / new_k[other]
    return _poisson_moved(generator, count, [noise * mean], [new_noise * new_mean])


def _binomial_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    before, after = np.clip(old[0], 0, 1), np.clip(new[0], 0, 1)
    trials = old[1]
    stays = np.divide(after, before, out=np.ones(count.shape), where=after < before)
    joins = np.divide(after - before, 1 - before, out=np.zeros(count.shape), where=after > before)
    return _binomial(generator, stays, count) + _binomial(generator, joins, trials - count)


def _normal_moved(_generator: np.random.Generator, value: Floats, old: Args, new: Args) -> Floats:
    (mean, sd), (new_mean, new_sd) = old, new
    return new_mean + (value - mean) * new_sd / sd


def _log_normal_moved(generator: np.random.Generator, value: Floats, old: Args, new: Args) -> Floats:
    (median, sd), (new_median, new_sd) = old, new
    noise = np.divide(value, median, out=generator.lognormal(0, sd), where=median > 0)
    return np.maximum(new_median, 0) * noise ** (new_sd / sd)


def _log_choose(count: Expr, trials: Expr) -> Expr:
    return _log_factorial(trials) - _log_factorial(count) - _log_factorial(trials - count)


def _beta_binomial(count: Expr, p: Expr, concentration: Expr, trials: Expr) -> Expr:
    rising = log_rising(p * concentration, count) + log_rising((1 - p) * concentration, trials - count)
    is_valid = less(apply("max", -p, p - 1), ROUNDING)
    return where(is_valid, rising - log_rising(concentration, trials), -math.inf)


def _beta_binomial_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    """The probability is drawn given the count, and keeps its quantile."""
    from scipy import special

    probability, concentration, trials = old
    a, b = beta_shapes(probability, concentration)
    before = generator.beta(a + count, b + trials - count)
    level = np.where((before > 0) & (before < 1), special.betainc(a, b, before), generator.uniform(size=a.shape))
    return _binomial_moved(generator, count, [before, trials], [special.betaincinv(*beta_shapes(*new[:2]), level)])


def _score_of(x: Expr, mean: Expr, sd: Expr) -> Expr:
    """Of the edge above x. Beyond `_FARTHEST` sds a tail is as good as 0, and its gradient is lost to rounding."""
    is_sharp = less(sd, 1e-100)
    z = where(is_sharp, where(less(mean, x + 0.5), _FARTHEST, -_FARTHEST), (x + 0.5 - mean) / where(is_sharp, 1, sd))
    return apply("max", apply("min", z, _FARTHEST), -_FARTHEST)


def _rounded_tails(x: Expr, mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    """P(value <= x) and P(value > x)."""
    score = _score_of(x, mean, sd)
    return exp(apply("log_ndtr", score)), exp(apply("log_ndtr", -score))


def _rounded_normal(count: Expr, mean: Expr, sd: Expr) -> Expr:
    """From the thinner tail. The ends of a count that is out of reach are kept apart, so that no gradient is NaN."""
    low, high = _score_of(count - 1, mean, sd), _score_of(count, mean, sd)
    from_below = less(count, apply("max", mean, 0.5))
    outer, inner = (apply("log_ndtr", where(from_below, near, -far)) for near, far in ((high, low), (low, high)))
    gap = where(less(0, count), inner - outer, -math.inf)
    is_reached = less(-0.5 * _FARTHEST**2, outer)
    within = outer + log(-apply("expm1", where(is_reached, gap, -1)))
    return where(less(sd, 0), -math.inf, where(is_reached, within, -math.inf))


def _rounded(values: Floats) -> Floats:
    return np.maximum(np.floor(values + 0.5), 0)


def _rounded_normal_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    """The normal noise is drawn given the count."""
    from scipy import special

    with np.errstate(all="ignore"):
        low, high = (special.ndtr((count + edge - old[0]) / old[1]) for edge in (-0.5, 0.5))
    low, high = np.nan_to_num(np.where(count > 0, low, 0)), np.nan_to_num(high, nan=1)
    return _rounded(new[0] + new[1] * special.ndtri(generator.uniform(low, high).clip(1e-16, 1 - 1e-16)))


def _student_moved(_generator: np.random.Generator, value: Floats, old: Args, new: Args) -> Floats:
    from scipy import special

    (mean, df, sd), (new_mean, new_df, new_sd) = old, new
    z = (value - mean) / sd
    return new_mean + new_sd * np.where(df == new_df, z, special.stdtrit(new_df, special.stdtr(df, z)))


_LIKELIHOODS = (
    Likelihood(
        "NegativeBinomial",
        ("k",),
        _negative_binomial_constant,
        lambda count, mean, k: _times_log(count, mean) - (k + count) * apply("log1p", mean / k),
        lambda generator, mean, k: _poisson(generator, generator.gamma(k, np.maximum(mean, 0) / k)),
        _negative_binomial_tails,
        _negative_binomial_completed,
        _negative_binomial_moved,
        counts=True,
    ),
    Likelihood(
        "Poisson",
        (),
        lambda count: -_log_factorial(count),
        lambda count, mean: _times_log(count, mean) - mean,
        _poisson,
        lambda count, mean: (apply("gammaincc", count + 1, mean), apply("gammainc", count + 1, mean)),
        lambda generator, count, share, mean: count + _poisson(generator, (1 - share) * mean),
        _poisson_moved,
        counts=True,
    ),
    Likelihood(
        "Binomial",
        ("trials",),
        _log_choose,
        lambda count, p, trials: _times_log(count, p) + _times_log(trials - count, 1 - p),
        _binomial,
        lambda count, p, trials: _beta_tails(apply("max", trials - count, 1), count + 1, 1 - p, p),
        None,
        _binomial_moved,
        counts=True,
        from_column=True,
    ),
    Likelihood(
        "Normal",
        ("sd",),
        lambda value, sd: ZERO,
        normal_log_density,
        lambda generator, mean, sd: generator.normal(mean, sd),
        _normal_tails,
        _scaled_up,
        _normal_moved,
    ),
    Likelihood(
        "LogNormal",
        ("sd",),
        lambda value, sd: -log(value),
        lambda value, median, sd: normal_log_density(log(value), log(median), sd),
        lambda generator, median, sd: np.maximum(median, 0) * generator.lognormal(0, sd),
        lambda x, median, sd: _normal_tails(log(x), log(median), sd),
        _scaled_up,
        _log_normal_moved,
        positive=True,
    ),
    Likelihood(
        "BetaBinomial",
        ("trials", "c"),
        lambda count, c, trials: _log_choose(count, trials),
        _beta_binomial,
        lambda generator, p, c, trials: _binomial(generator, generator.beta(*beta_shapes(p, c)), trials),
        None,
        None,
        _beta_binomial_moved,
        counts=True,
        from_column=True,
    ),
    Likelihood(
        "RoundedNormal",
        ("sd",),
        lambda count, sd: ZERO,
        _rounded_normal,
        lambda generator, mean, sd: _rounded(generator.normal(mean, sd)),
        _rounded_tails,
        lambda generator, count, share, *_: _rounded(count / share),
        _rounded_normal_moved,
        counts=True,
        sharp=True,
    ),
    Likelihood(
        "StudentT",
        ("df", "sd"),
        lambda value, df, sd: ZERO,
        lambda value, mean, df, sd: student_log_density(value, df, mean, sd),
        lambda generator, mean, df, sd: mean + sd * generator.standard_t(np.broadcast_to(df, np.shape(mean))),
        lambda x, mean, df, sd: (student_log_below((x - mean) / sd, df), student_log_below((mean - x) / sd, df)),
        _scaled_up,
        _student_moved,
    ),
    MULTINOMIAL,
    DIRICHLET_MULTINOMIAL,
    BETA,
)
LIKELIHOODS = {likelihood.name: likelihood for likelihood in _LIKELIHOODS}
