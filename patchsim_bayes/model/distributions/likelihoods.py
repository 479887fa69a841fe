"""The table of observation distributions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patchsim_bayes.model.distributions.families import normal_log_density
from patchsim_bayes.model.distributions.priors import log_between
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Floats, Integers, Varies, apply, less, log, node, where
from patchsim_bayes.model.expressions.traversal import nodes_of

# A mean this little outside its range is the solver's rounding of the range's end.
ROUNDING = 1e-9
_TINY = 1e-100
Args = Sequence[Floats]


class Rows(Protocol):
    """A stream's observed values."""

    @property
    def data(self) -> Floats: ...  # (3, row): the value, the trials, and the upper end of an interval

    @property
    def exact(self) -> np.ndarray: ...


def output(index: int, member: int = 0) -> Expr:
    """In a term, the mean (0) or a later argument at one of the term's rows."""
    return node("output", payload=(index, member), varies=Varies.STRATUM)


def datum(index: int) -> Expr:
    """In a term, one of its `data`."""
    return node("datum", payload=index, varies=Varies.STRATUM)


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms of a log-likelihood that share a formula."""

    formula: Expr
    rows: Integers  # (member, term): the rows that a term reads, all of one report. It is counted under the first
    data: Floats  # (datum, term)

    @property
    def outputs(self) -> list[Expr]:
        return sorted(nodes_of("output", self.formula), key=lambda leaf: leaf.payload)

    @property
    def leaves(self) -> list[Expr]:
        return [*self.outputs, *map(datum, range(len(self.data)))]


@dataclass(frozen=True)
class Likelihood:
    """A log density in two parts, of which the dear one is needed only once per distinct value.

    Tails are logs, except for counts.
    Where `from_column` is set, the one argument is a column of the data rather than an expression, and the mean is a
    probability. A likelihood over several rows is a subclass with its own `terms`.
    """

    name: str
    arguments: tuple[str, ...]
    without_mean: Callable[..., Expr]  # (value, *arguments)
    with_mean: Callable[..., Expr]  # (value, mean, *arguments)
    sample: Callable[..., Floats]  # (generator, mean, *arguments)
    tails: Callable[..., tuple[Expr, Expr]]  # (x, mean, *arguments) to P(value <= x) and P(value > x)
    # (generator, value, share, mean, *arguments) to a final value, when this share of its mean has been reported
    completed: Callable[..., Floats] | None
    # (generator, value, (mean, *arguments), the same changed) to a draw under the change that stays near the value
    moved: Callable[..., Floats]
    counts: bool = False
    positive: bool = False
    from_column: bool = False

    @property
    def signed(self) -> bool:
        """Whether a value may be negative."""
        return not (self.counts or self.positive)

    def terms(self, rows: Rows) -> list[Terms]:
        """Their sum is the log-likelihood."""
        (value, trials, highest), mean, data = map(datum, range(3)), output(0), rows.data
        args = [trials] if self.from_column else [output(1 + index) for index in range(len(self.arguments))]
        exact, censored = np.flatnonzero(rows.exact), np.flatnonzero(~rows.exact)
        parts = [(self.with_mean(value, mean, *args), exact), (self.without_mean(value, *args), exact)]
        parts.append((self.log_within(value, highest, mean, *args), censored))
        return [Terms(formula, own[None], data[:, own]) for formula, own in parts if len(own)]

    def log_density(self, value: Expr, mean: Expr, *args: Expr) -> Expr:
        return self.without_mean(value, *args) + self.with_mean(value, mean, *args)

    def log_within(self, lowest: Expr, highest: Expr, mean: Expr, *args: Expr) -> Expr:
        """Of an interval with both its ends, either of which may be infinite."""
        floor = -math.inf if self.signed else 0.0
        has_low, has_high = less(floor, lowest), less(highest, args[0] if self.from_column else math.inf)
        inside = mean if self.signed else apply("max", mean, _TINY)
        inside = apply("min", inside, 1 - 1e-16) if self.from_column else inside
        spare = 0 if self.counts else 1
        low = self._log_tails(where(has_low, lowest - 1 if self.counts else lowest, spare), inside, *args)
        high = self._log_tails(where(has_high, highest, spare), inside, *args)
        below = [where(has_low, low[0], -math.inf), where(has_high, high[0], 0)]
        within = log_between(below, [where(has_low, low[1], 0), where(has_high, high[1], -math.inf)])
        if self.from_column:
            within = where(less(1 + ROUNDING, mean), -math.inf, within)
        return within if self.signed else where(less(where(has_low, 0, -ROUNDING), mean), within, -math.inf)

    def _log_tails(self, x: Expr, mean: Expr, *args: Expr) -> tuple[Expr, ...]:
        """A tail of counts that is too thin for a float is all but its first term."""
        tails = self.tails(x, mean, *args)
        if not self.counts:
            return tails
        return tuple(
            where(thin := less(tail, 1e-280), self.log_density(first, mean, *args), log(where(thin, 1, tail)))
            for tail, first in zip(tails, (x, x + 1), strict=True)
        )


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
    kept = _binomial(
        generator, np.divide(after, before, out=np.ones(count.shape), where=after < before), np.minimum(count, 1e18)
    )
    return np.where(count > 1e18, after, kept + _poisson(generator, after - before))


def _negative_binomial_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    """The gamma noise is drawn given the count, and keeps its quantile."""
    from scipy import special

    (mean, k), (new_mean, new_k) = old, new
    noise = generator.gamma(k + count, 1 / (k + np.maximum(mean, 0)))
    new_noise, other = noise.copy(), k != new_k
    level = special.gammainc(k[other], (k * noise)[other]).clip(max=1 - 1e-16)
    new_noise[other] = special.gammaincinv(new_k[other], level) / new_k[other]
    return _poisson_moved(generator, count, [noise * mean], [new_noise * new_mean])


def _binomial_moved(generator: np.random.Generator, count: Floats, old: Args, new: Args) -> Floats:
    before, after, trials = np.clip(old[0], 0, 1), np.clip(new[0], 0, 1), old[1]
    stays = np.divide(after, before, out=np.ones(count.shape), where=after < before)
    joins = np.divide(after - before, 1 - before, out=np.zeros(count.shape), where=after > before)
    return _binomial(generator, stays, count) + _binomial(generator, joins, trials - count)


def _normal_moved(_generator: np.random.Generator, value: Floats, old: Args, new: Args) -> Floats:
    return new[0] + (value - old[0]) * new[1] / old[1]


def _log_normal_moved(generator: np.random.Generator, value: Floats, old: Args, new: Args) -> Floats:
    noise = np.divide(value, old[0], out=generator.lognormal(0, old[1]), where=old[0] > 0)
    return np.maximum(new[0], 0) * noise ** (new[1] / old[1])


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
        lambda count, trials: _log_factorial(trials) - _log_factorial(count) - _log_factorial(trials - count),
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
)
LIKELIHOODS = {each.name: each for each in _LIKELIHOODS}
