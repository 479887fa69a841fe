"""A model's outputs at many values of its parameters, and the Sobol indices that follow from them."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from patchsim_bayes.engines.factory import make_engine, make_swarms
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.errors import InputError
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.equations.readout import measure, stops_read
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies
from patchsim_bayes.model.expressions.summaries import series_in, summarised
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.frequency import Frequency
from patchsim_bayes.model.spec.strata import Level
from patchsim_bayes.model.spec.streams import Stream

_TOLERANCE = Tolerance(1e-6, 1e-10)
_CHUNK_FLOATS = 4e6
_RESAMPLES = 200


class Outputs:
    """Each series is a stream's mean for the whole population. A flow is counted since the time before."""

    def __init__(self, system: System, outputs: Mapping[str, Expr], times: Floats) -> None:
        self._outputs = outputs
        every_series = dict.fromkeys(series for root in outputs.values() for series in series_in(root, "Sensitivity"))
        self._streams = {series: _stream_of(series, system, times) for series in every_series}
        self.system = system.observing(self._streams.values())
        self._swarms = make_swarms(self.system) if system.random else None
        self._engine = None if system.random else make_engine("compiled", self.system)

    def __call__(self, vectors: Floats, seed: int) -> Floats:
        """(output, vector), with NaN where there is no solution. With one seed, like rows share their noise."""
        system = self.system
        size = max(int(_CHUNK_FLOATS / (len(system.stops) * len(system.advance) * system.size)), 1)
        chunks = range(0, len(vectors), size)
        return np.hstack([self._of_some(vectors[first : first + size], seed + first) for first in chunks])

    def _of_some(self, vectors: Floats, seed: int) -> Floats:
        system = self.system
        if self._swarms:
            stops = stops_read(system)
            paths = self._swarms(len(vectors), np.zeros(vectors.shape[1], np.intp), stops).replicates(vectors, seed)
            measured = [measure(system, measurement, paths, stops, vectors) for measurement in system.measurements]
            solved = np.isfinite(paths).all(axis=(1, 2, 3))
        else:
            assert self._engine is not None
            solutions = self._engine.solve(vectors, _TOLERANCE, keep=True)
            measured = list(solutions.outputs)
            solved = solutions.status == Status.SOLVED
        pairs = zip(self._streams.items(), measured, strict=True)
        by_series = {series: (values[:, :, 0, 0], stream.times) for (series, stream), values in pairs}
        return np.where(solved, [summarised(output, by_series) for output in self._outputs.values()], np.nan)


def _stream_of(series: Expr, system: System, times: Floats) -> Stream:
    has_flows = bool(nodes_of("flowed", system.resolver.resolve(series)))
    if has_flows and len(times) < 2:
        raise InputError("TMax", "a flow needs two times to lie between.", "Raise TMax.")
    ends, begins = (times[1:], times[:-1]) if has_flows else (times, times)
    level = Level(system.model.strata, Varies.NEVER)
    frequency = Frequency(system.model.time_step, 0)
    stream = Stream("output", series, LIKELIHOODS["Poisson"], (), level, frequency, ends, begins, ends)
    return replace(stream, counts_flows=has_flows)


def sobol_levels(size: int, first: int, count: int, seed: int) -> Floats:
    """(2, count, size): part of two independent designs of scrambled Sobol points, strictly between 0 and 1."""
    from scipy.stats import qmc

    if 2 * size > qmc.Sobol.MAXDIM:
        return np.random.default_rng([seed, first]).uniform(1e-12, 1, size=(2, count, size))
    sequence = qmc.Sobol(2 * size, seed=seed)
    with warnings.catch_warnings():  # that a part is not a power of 2 long
        warnings.simplefilter("ignore")
        if first:
            sequence.fast_forward(first)
        points = sequence.random(count)
    return (points + 2.0**-31).reshape(count, 2, size).swapaxes(0, 1)


def sobol_indices(values: Floats, generator: np.random.Generator) -> Floats:
    """(first or total, estimate or end, input), from one output at A, at B, and at A with each input in turn from B.

    The estimators are those of Saltelli and others (2010). SciPy has them too, but only for a power of 2 of samples.
    """

    def estimated(runs: Floats) -> Floats:
        centred = runs - runs[:2].mean()
        at_a, at_b, mixed = centred[0], centred[1], centred[2:]
        first = (at_b * (mixed - at_a)).mean(axis=1)
        total = 0.5 * ((mixed - at_a) ** 2).mean(axis=1)
        return np.array([first, total]) / (centred[:2].var() or np.inf)

    count = values.shape[1]
    again = [estimated(values[:, generator.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    return np.stack([estimated(values), *np.quantile(again, [0.025, 0.975], axis=0)], axis=1)


def first_order_indices(inputs: Floats, values: Floats, generator: np.random.Generator) -> Floats:
    """(estimate or end, input): the correlation ratio over bins of equal size, less what noise alone would give it."""
    count = len(values)
    bins = max(int(count**0.5), 2)
    labels = np.argsort(np.argsort(inputs, axis=0, kind="stable"), axis=0).T * bins // count

    def estimated(weights: Floats) -> Floats:
        centred = values - np.average(values, weights=weights)
        weighted = weights * centred
        sums = np.array([np.bincount(in_bins, weighted, bins) for in_bins in labels])
        sizes = np.array([np.bincount(in_bins, weights, bins) for in_bins in labels])
        return (sums**2 / np.maximum(sizes, 1e-12)).sum(axis=1) / (weights @ centred**2)

    estimate = 1 - (1 - estimated(np.ones(count))) * (count - 1) / (count - bins)
    # Neighbouring draws of a chain are alike, so runs of them are weighted together.
    weights = generator.exponential(size=(_RESAMPLES, count // 10 + 1)).repeat(10, axis=1)[:, :count]
    margin = 1.96 * np.std([*map(estimated, weights)], axis=0)
    return np.clip([estimate, estimate - margin, estimate + margin], 0, 1)
