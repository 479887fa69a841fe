"""What a likelihood is: the terms of its log, its tails, and its random draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from patchsim_bayes.model.distributions.priors import log_between
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, Varies, apply, exp, less, log, node, where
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

    @property
    def report(self) -> Integers: ...

    @property
    def unit(self) -> Integers: ...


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
    Where `from_column` is set, the mean is a probability, and the first argument is a column of trials rather than an
    expression. The functions take that one last. A likelihood over several rows is a subclass with its own `terms`.
    """

    name: str
    arguments: tuple[str, ...]
    without_mean: Callable[..., Expr]  # (value, *arguments)
    with_mean: Callable[..., Expr]  # (value, mean, *arguments)
    sample: Callable[..., Floats]  # (generator, mean, *arguments)
    tails: Callable[..., tuple[Expr, Expr]] | None  # (x, mean, *arguments) to P(value <= x) and P(value > x)
    # (generator, value, share, mean, *arguments) to a final value, when this share of its mean has been reported
    completed: Callable[..., Floats] | None
    # (generator, value, (mean, *arguments), the same changed) to a draw under the change that stays near the value
    moved: Callable[..., Floats]
    counts: bool = False
    positive: bool = False
    from_column: bool = False
    proportion: bool = False  # whether the values themselves lie from 0 to 1
    sharp: bool = False  # whether its arguments may be 0, and its mean negative
    outliers: float = 0.0  # which is added to each report's probability

    @property
    def expressions(self) -> tuple[str, ...]:
        """The names of the arguments that are not columns."""
        return self.arguments[1:] if self.from_column else self.arguments

    @property
    def signed(self) -> bool:
        """Whether a value may be negative."""
        return not (self.counts or self.positive or self.proportion)

    @property
    def without_outliers(self) -> "Likelihood":
        return replace(self, outliers=0.0)

    def terms(self, rows: Rows) -> list[Terms]:
        """Their sum is the log-likelihood."""
        value, trials, highest = map(datum, range(3))
        mean = output(0)
        args = [output(1 + index) for index in range(len(self.expressions))]
        if self.from_column:
            args.append(trials)
        exact, censored = np.flatnonzero(rows.exact), np.flatnonzero(~rows.exact)
        if self.outliers:
            parts = [(self.log_density(value, mean, *args), exact)]
        else:
            parts = [(self.with_mean(value, mean, *args), exact), (self.without_mean(value, *args), exact)]
        if len(censored):
            parts.append((self.log_within(value, highest, mean, *args), censored))
        data = rows.data
        return [Terms(formula, chosen[None], data[:, chosen]) for formula, chosen in parts if len(chosen)]

    def log_density(self, value: Expr, mean: Expr, *args: Expr) -> Expr:
        return self.with_outliers(self._pure(value, self._inside(mean) if self.outliers else mean, *args))

    def _pure(self, value: Expr, mean: Expr, *args: Expr) -> Expr:
        return self.without_mean(value, *args) + self.with_mean(value, mean, *args)

    def _inside(self, mean: Expr) -> Expr:
        """Just off the ends of its range, where the log density has no gradient."""
        mean = mean if self.signed or self.sharp else apply("max", mean, _TINY)
        return apply("min", mean, 1 - 1e-16) if self.from_column or self.proportion else mean

    def with_outliers(self, log_probability: Expr) -> Expr:
        if not self.outliers:
            return log_probability
        floor = math.log(self.outliers)
        bounded = apply("max", log_probability, floor - 50)
        return apply("max", bounded, floor) + apply("log1p", exp(apply("min", bounded - floor, floor - bounded)))

    def drawn(self, generator: np.random.Generator, *args: Floats) -> Floats:
        """For the mean and arguments of every unit, which is their last axis."""
        return self.sample(generator, *args)

    def sample_rows(self, generator: np.random.Generator, rows: Rows, *args: Floats) -> Floats:
        """Likewise, where the last axis is the observed row."""
        return self.sample(generator, *args)

    def under_change(self, generator: np.random.Generator, values: Floats, old: Args, new: Args) -> Floats:
        """Draws under the new arguments, which stay as near as they can to those under the old."""
        changed = np.any([before != after for before, after in zip(old, new, strict=True)], axis=0)
        values = values.copy()
        old_args = [arg[changed] for arg in old]
        new_args = [arg[changed] for arg in new]
        values[changed] = self.moved(generator, values[changed], old_args, new_args)
        return values

    def log_within(self, lowest: Expr, highest: Expr, mean: Expr, *args: Expr) -> Expr:
        """Of an interval with both its ends, either of which may be infinite."""
        floor = -math.inf if self.signed else 0.0
        ceiling = args[-1] if self.from_column else math.inf
        has_low, has_high = less(floor, lowest), less(highest, ceiling)
        inside = self._inside(mean)
        spare = 0 if self.counts else 1  # stands in for an end that is infinite
        low = self._log_tails(where(has_low, lowest - 1 if self.counts else lowest, spare), inside, *args)
        high = self._log_tails(where(has_high, highest, spare), inside, *args)
        below = [where(has_low, low[0], -math.inf), where(has_high, high[0], 0)]
        above = [where(has_low, low[1], 0), where(has_high, high[1], -math.inf)]
        within = log_between(below, above)
        if self.from_column or self.proportion:
            within = where(less(1 + ROUNDING, mean), -math.inf, within)
        if not (self.signed or self.sharp):
            within = where(less(where(has_low, 0, -ROUNDING), mean), within, -math.inf)
        return self.with_outliers(within)

    def _log_tails(self, x: Expr, mean: Expr, *args: Expr) -> tuple[Expr, ...]:
        """A tail of counts that is too thin for a float is all but its first term."""
        assert self.tails is not None
        tails = self.tails(x, mean, *args)
        if not self.counts:
            return tails
        log_tails = []
        for tail, first in zip(tails, (x, x + 1), strict=True):
            is_thin = less(tail, 1e-280)
            log_tails.append(where(is_thin, self._pure(first, mean, *args), log(where(is_thin, 1, tail))))
        return tuple(log_tails)
