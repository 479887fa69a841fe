"""Likelihoods in which the rows of one date and place split their own total among categories."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchsim_bayes.model.distributions.terms import ROUNDING, Args, Likelihood, Rows, Terms, datum, output
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, apply, less, log, total, where


def log_rising(x: Expr, count: Expr) -> Expr:
    """log(x (x + 1) ... (x + count - 1)), which for a count of 0 is 0 with a finite gradient even at x = 0."""
    x = where(less(0, count), apply("max", x, 0), 1)
    # For large x the two lgamma terms cancel to noise, so Stirling's series gives their difference.
    large = apply("max", x, 1e4)
    series = (large - 0.5) * apply("log1p", count / large) + count * (log(large + count) - 1)
    series += (1 / (large + count) - 1 / large) / 12
    return where(less(x, 1e4), apply("lgamma", x + count) - apply("lgamma", x), series)


@dataclass(frozen=True)
class Multinomial(Likelihood):
    """The mean is a weight. Each run of `categories` units makes one split, and a row's trials are its split's total.

    With an argument it is the Dirichlet-multinomial. A category that has no row, or no trials, is left out.
    """

    categories: int = 1

    def splits(self, rows: Rows) -> Integers:
        """Each row's."""
        return np.unique(rows.report * (rows.unit.max() + 1) + rows.unit // self.categories, return_inverse=True)[1]

    def terms(self, rows: Rows) -> list[Terms]:
        """Splits with as many rows share a formula. Its data are those rows' values."""
        splits = self.splits(rows)
        order = np.argsort(splits, kind="stable")
        sizes = np.bincount(splits)
        values, trials, _ = rows.data
        terms = []
        for size in np.unique(sizes[sizes > 1]).tolist():
            is_member = (sizes[splits[order]] == size) & (trials[order] > 0)
            members = order[is_member].reshape(-1, size).T.copy()
            if members.size:
                terms.append(Terms(self._formula(size), members, values[members]))
        return terms

    def _formula(self, size: int) -> Expr:
        counts = [datum(member) for member in range(size)]
        means = [output(0, member) for member in range(size)]
        concentration = output(1)
        weights = [apply("max", mean, 1e-100 if self.outliers else 0) for mean in means]
        whole, trials = total(weights), total(counts)
        shares = [weight / where(less(0, whole), whole, 1) for weight in weights]
        log_probability = apply("lgamma", trials + 1) - total(apply("lgamma", count + 1) for count in counts)
        for count, share in zip(counts, shares, strict=True):
            if self.arguments:
                log_probability += log_rising(concentration * share, count)
            else:
                log_probability += count * log(where(less(0, count), share, 1))
        if self.arguments:
            log_probability -= log_rising(concentration, trials)
        for mean in means:
            log_probability = where(less(mean, -ROUNDING), -math.inf, log_probability)
        return self.with_outliers(log_probability)

    def drawn(self, generator: np.random.Generator, *args: Floats) -> Floats:
        """The last axis is the unit."""
        weights, *concentration, trials = (
            arg.reshape(*arg.shape[:-1], -1, self.categories) for arg in np.broadcast_arrays(*args)
        )
        shares = _shares(np.maximum(weights, 0), trials > 0)
        if concentration:  # gamma draws in logs, since those of a small shape underflow
            shapes = np.maximum(concentration[0] * shares, 1e-300)
            logs = np.log(generator.gamma(shapes + 1)) - generator.exponential(size=shapes.shape) / shapes
            shares = _shares(np.exp(logs - logs.max(axis=-1, keepdims=True)), trials > 0)
        counts = generator.multinomial(trials.max(axis=-1).astype(np.int64), shares)
        return counts.reshape(*counts.shape[:-2], -1).astype(float)

    def sample_rows(self, generator: np.random.Generator, rows: Rows, *args: Floats) -> Floats:
        splits, given = self.splits(rows), np.broadcast_arrays(*args)
        cells = splits * self.categories + rows.unit % self.categories
        dense = np.zeros((len(given), *given[0].shape[:-1], (splits.max() + 1) * self.categories))
        dense[..., cells] = given
        return self.drawn(generator, *dense)[..., cells]

    def under_change(self, generator: np.random.Generator, values: Floats, old: Args, new: Args) -> Floats:
        """A split whose shares have changed is drawn again."""
        changed = np.any([before != after for before, after in zip(old, new, strict=True)], axis=0)
        changed = changed.reshape(*changed.shape[:-1], -1, self.categories).any(axis=-1).repeat(self.categories, -1)
        return np.where(changed, self.drawn(generator, *new), values)


def _shares(weights: Floats, included: np.ndarray) -> Floats:
    """Equal where there is no weight at all."""
    weights = np.where(included, weights, 0)
    weights = np.where(weights.any(axis=-1, keepdims=True), weights, included | ~included.any(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def _by_row(*_: object) -> Any:
    raise NotImplementedError("a multinomial has no density or draw of a single row")


MULTINOMIAL, DIRICHLET_MULTINOMIAL = (
    Multinomial(name, arguments, _by_row, _by_row, _by_row, None, None, _by_row, counts=True)
    for name, arguments in (("Multinomial", ()), ("DirichletMultinomial", ("c",)))
)
