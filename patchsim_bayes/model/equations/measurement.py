"""The measurement model: from the trajectory to the mean and other arguments of a stream's likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import mul

import numpy as np

from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.equations.resolver import Resolver, per_head
from patchsim_bayes.model.expressions.coupling import Matrix, couple
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, Integers, Varies, apply, name, node, total
from patchsim_bayes.model.expressions.tiling import Tiling
from patchsim_bayes.model.expressions.traversal import nodes_of, ordered, substitute
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream

SCALE = node("scale", varies=Varies.INPUT | Varies.TIME | Varies.STRATUM)
_AT_ONCE = Tiling(ONE, 1, 1)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Report r reads the sizes at stop `at[r, lag]` and the flows from `first[r, lag]` to `last[r, lag]`.

    It adds those up over the lags, weighted by `shares`, and computes its outputs from the sums. They know the report's
    row of `scale` as the leaf SCALE.
    """

    stream: Stream
    outputs: tuple[Expr, ...]  # the mean, then the likelihood's arguments; each of those for every category in turn
    shares: Tiling
    scale: Tiling | None
    first: Integers
    last: Integers
    at: Integers

    @property
    def strata(self) -> Integers:
        """(unit,), where each unit's outputs are read, in rows that run through the strata for each category."""
        level = self.stream.level
        return level.first + level.strata.size * (np.arange(len(level.first)) % self.categories)

    @property
    def categories(self) -> int:
        return len(self.stream.outputs)

    @property
    def by_output(self) -> list[tuple[Expr, ...]]:
        return [self.outputs[first : first + self.categories] for first in range(0, len(self.outputs), self.categories)]

    @property
    def lengths(self) -> Floats | None:
        """Of the reports' periods, if the outputs read those as the leaf LENGTH."""
        return self.stream.ends - self.stream.begins if nodes_of("length", *self.outputs) else None


def outputs_of(resolver: Resolver, stream: Stream) -> tuple[Expr, ...]:
    by_category = []
    for written, *args in stream.outputs:
        mean = reported_mean(resolver, stream, written)
        if stream.weekday or stream.completeness:
            mean = SCALE * mean
        # The name is left only where the user has not defined it. The solver may round a count to just below 0.
        known = {name("mean"): mean if stream.likelihood.signed else apply("max", mean, 0)}
        by_category.append([mean, *(substitute(resolver.resolve(arg), known) for arg in args)])
    return tuple(output for alike in zip(*by_category, strict=True) for output in alike)


def window_of(stream: Stream, outputs: tuple[Expr, ...]) -> Floats:
    """(3, report, lag): when flows start and end, and when sizes are read. What is not read needs no stop.

    Before t = 0 nothing flows, and sizes are as they start.
    """
    lags = stream.delay.lags if stream.delay else 1
    reads_sizes = bool(nodes_of("state", *outputs))
    if not reads_sizes:
        lags = min(lags, int(stream.end) + 1)
    if stream.counts_flows:
        edges = [stream.begins, stream.ends, stream.times if reads_sizes else stream.ends]
    else:
        edges = [stream.times] * 3
    return np.maximum(np.array(edges)[..., None] - np.arange(lags), 0)


def measurement_of(resolver: Resolver, stream: Stream, outputs: tuple[Expr, ...], window: Integers) -> Measurement:
    size, delay = resolver.model.strata.size, stream.delay
    shares = delay.shares([*map(resolver.static, delay.args)], window.shape[-1], size) if delay else _AT_ONCE
    return Measurement(stream, outputs, shares, scale_of(stream, resolver.static, size), *window)


def scale_of(stream: Stream, resolve: Callable[[Expr], Expr], size: int) -> Tiling | None:
    """Weekday factors times completeness. A report that covers several days or periods takes their mean."""
    if not stream.weekday and not stream.completeness:
        return None
    begins, ends, days = stream.begins, stream.ends, len(stream.weekday)
    # Up to time t there are ceil((t - d) / 7) days whose number is d modulo 7.
    covered = [np.ceil((ends - day) / 7) - np.ceil((begins - day) / 7) for day in range(days)]
    edges = zip(stream.incomplete[1:], stream.incomplete, strict=False)
    covered += [np.maximum(np.minimum(ends, end) - np.maximum(begins, begin), 0) for begin, end in edges]

    def formula(shares: list[Expr], *factors: Expr) -> Expr:
        weekday = total(map(mul, shares[:days], factors[:days])) if days else ONE
        missing = total(map(mul, shares[days:], (1 - complete for complete in factors[days:])))
        return weekday * (1 - missing)

    factors = [resolve(factor) for factor in (*weekday_factors(stream), *stream.completeness)]
    return Tiling.of(formula, [length / (ends - begins) for length in covered], factors, size)


def weekday_factors(stream: Stream) -> list[Expr]:
    """Scaled to a mean of 1, which turns seven Gamma(10, 10) into 7 times a Dirichlet(10, ..., 10)."""
    return [factor * (7 / total(stream.weekday)) for factor in stream.weekday]


def reported_mean(resolver: Resolver, stream: Stream, written: Expr) -> Expr:
    """Counts add up. A share, such as I / N, is averaged over people instead."""
    strata, mean = resolver.model.strata, resolver.resolve(written)
    first = stream.level.places.first
    if len(first) == strata.size:
        return mean
    gather = Matrix(strata.size, first[stream.level.unit_of], np.arange(strata.size), np.ones(strata.size))

    def summed(values: Expr) -> Expr:
        return couple(gather.transposed, couple(gather, values))

    is_probability = stream.likelihood.from_column or stream.likelihood.proportion
    if is_probability or (_is_share(resolver, stream) and not isinstance(stream.likelihood, Multinomial)):
        return per_head(summed(mean * resolver.stratum_total), summed(resolver.stratum_total))
    return summed(mean)


def _is_share(resolver: Resolver, stream: Stream) -> bool:
    inlined = resolver.unchanged(stream.mean)
    return bool(inlined.varies & Varies.STATE) and degree_in_people(inlined, resolver.model) == 0


def adds_up(resolver: Resolver, stream: Stream) -> bool:
    """Whether the sum of its values over patches means anything."""
    return stream.likelihood.counts or not (stream.likelihood.proportion or _is_share(resolver, stream))


def degree_in_people(root: Expr, model: Model) -> float:
    """The power of the number of people that an expression scales with, or NaN if there is none."""
    degrees: dict[Expr, float] = {}
    for current in ordered([root]):
        of_args = [degrees[arg] for arg in current.args]
        if not of_args:
            is_continuous = current.op == "state" and current.payload >= len(model.compartments)
            is_count = bool(current.varies & Varies.STATE) and not is_continuous
            degrees[current] = float(is_count or current is model.population)
        elif current.op == "multiply":
            degrees[current] = sum(of_args)
        elif current.op == "foi":
            degrees[current] = sum(of_args) - 1
        elif current.op == "divide":
            degrees[current] = of_args[0] - of_args[1]
        elif current.op in ("add", "subtract", "negative", "min", "max", "total", "average", "patch_mean"):
            degrees[current] = of_args[0] if of_args[0] == of_args[-1] else np.nan
        else:
            degrees[current] = np.nan if any(of_args) else 0
    return degrees[root]
