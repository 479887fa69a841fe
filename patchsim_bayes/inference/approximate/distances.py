"""How far simulated reports are from the observed ones, for ABC."""

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.options.inference import Summaries
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, Floats, name
from patchsim_bayes.model.expressions.summaries import summarised
from patchsim_bayes.model.spec.model import Model

_MOST_FEATURES, _RUNNING = 400, 25  # rows that the regression reads one by one, and running totals of each stream
_NEAREST = 0.5  # the share of the runs that the regression is fitted to
_RIDGE = 1e-3
FEWEST_VALID = 50  # runs


def no_valid_runs() -> InputError:
    return InputError("Priors", "almost no draw from the priors has a valid run.", "Try `simulate`, or narrow them.")


class Distance:
    """By default it has two parts: all the reports, and the regression summaries of Fearnhead and Prangle (2012).

    The first keeps the hidden epidemic near the data, and the second weighs what tells most about the parameters.
    Every scale comes from the runs that are given, as in Prangle (2017).
    """

    def __init__(self, model: Model, summaries: Summaries, points: Floats, reports: Floats) -> None:
        self._streams, self._summaries = model.streams, summaries
        self._edges = np.cumsum([len(stream.values) for stream in model.streams])[:-1]
        observed = np.hstack([stream.values for stream in model.streams])[None]
        observed = np.where(np.isfinite(observed), observed, np.hstack([stream.highest for stream in model.streams]))
        valid = np.isfinite(reports).all(axis=1)
        if valid.sum() < FEWEST_VALID:
            raise no_valid_runs()
        points, reports = points[valid], reports[valid]
        self._target = self._statistics(observed)
        statistics = self._statistics(reports)
        for summary, value in zip(summaries, self._target[0], strict=False):
            if not np.isfinite(value):
                cause = f"{quoted(summary)} has no value for the data."
                raise InputError("Inference.summaries", cause, "Guard it with max().")
        gaps = np.abs(statistics - self._target)
        self._scales = _spread(np.where(np.isfinite(gaps), gaps, np.nan))
        if not summaries:
            distances = ((gaps / self._scales) ** 2).mean(axis=1)
            near = distances <= np.quantile(distances, _NEAREST)
            self._projection = _regression(self._features(reports[near]), points[near])
            self._projected = self._features(observed) @ self._projection

    def _statistics(self, reports: Floats) -> Floats:
        parts = np.split(reports, self._edges, axis=1)
        if not self._summaries:
            pairs = zip(self._streams, parts, strict=True)
            return np.hstack([part if stream.likelihood.signed else _root(part) for stream, part in pairs])
        columns = []
        for root, sources in self._summaries.values():
            by_series = {series: self._series(series, index, parts[index]) for series, index in sources.items()}
            columns.append(summarised(root, by_series))
        return np.where(np.isfinite(reports).all(axis=1, keepdims=True), np.column_stack(columns), np.nan)

    def _series(self, series: Expr, index: int, values: Floats) -> tuple[Floats, Floats]:
        """An expression of a stream's total at each of its dates."""
        stream = self._streams[index]
        order = np.argsort(stream.report, kind="stable")
        reports, firsts = np.unique(stream.report[order], return_index=True)
        totals = np.add.reduceat(values[:, order], firsts, axis=1)
        times = stream.times[reports]
        return value_of(series, {name(stream.name): totals, name("t"): times}), times

    def _features(self, reports: Floats) -> Floats:
        """The rows, in groups if they are many, and each stream's running totals on two scales."""
        features = []
        for stream, values in zip(self._streams, np.split(reports, self._edges, axis=1), strict=True):
            count = values.shape[1]
            by_series = values[:, np.lexsort((stream.report, stream.unit))]
            grouped = np.add.reduceat(by_series, _evenly(count, _MOST_FEATURES // len(self._streams)), axis=1)
            if stream.likelihood.signed:
                features.append(grouped)
                continue
            by_date = values[:, np.argsort(stream.report, kind="stable")]
            running = by_date.cumsum(axis=1)[:, count - 1 - _evenly(count, _RUNNING)]
            running_root = _root(running)
            features += [_root(grouped), running_root, running, np.log1p(running_root)]
        return np.hstack(features)

    def __call__(self, reports: Floats) -> Floats:
        """Infinite for a run that is not valid."""
        squares = (((self._statistics(reports) - self._target) / self._scales) ** 2).mean(axis=1)
        if not self._summaries:
            squares += ((self._features(reports) @ self._projection - self._projected) ** 2).sum(axis=1)
        return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)


def _root(values: Floats) -> Floats:
    return np.sqrt(np.maximum(values, 0))


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count, min(count, most), endpoint=False).astype(np.intp))


def _spread(gaps: Floats) -> Floats:
    """A typical gap, which a few wild runs cannot set, and which is not 0 where most runs agree with the data."""
    typical = np.nanmedian(gaps, axis=0)
    positive = np.where(gaps > 0, gaps, np.nanmax(gaps, axis=0))
    typical = np.where(typical > 0, typical, np.nanquantile(positive, 0.02, axis=0))
    return np.where(typical > 0, typical, 1.0)


def _regression(features: Floats, points: Floats) -> Floats:
    """From features to the points that they predict, in units in which the prediction's errors are standard."""
    sds = features.std(axis=0)
    sds = np.where(sds > 0, sds, np.inf)  # which leaves out a feature that never changes
    x = (features - features.mean(axis=0)) / sds
    y = points - points.mean(axis=0)
    coefficients = np.linalg.solve(x.T @ x + _RIDGE * len(x) * np.eye(x.shape[1]), x.T @ y)
    errors = y - x @ coefficients
    values, vectors = np.linalg.eigh(errors.T @ errors / len(errors))
    return coefficients / sds[:, None] @ vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))
