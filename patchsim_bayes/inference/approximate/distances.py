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


class Distance:
    """By default it has two parts: all the reports, and the regression summaries of Fearnhead and Prangle (2012).

    The first keeps the hidden epidemic near the data, and the second weighs what tells most about the parameters.
    Every scale comes from the runs that are given, as in Prangle (2017).
    """

    def __init__(self, model: Model, summaries: Summaries, points: Floats, reports: Floats) -> None:
        self._streams, self._summaries = model.streams, summaries
        self._edges = np.cumsum([len(each.values) for each in model.streams])[:-1]
        observed, valid = np.hstack([each.values for each in model.streams])[None], np.isfinite(reports).all(axis=1)
        observed = np.where(np.isfinite(observed), observed, np.hstack([each.highest for each in model.streams]))
        if valid.sum() < 50:
            raise InputError(
                "Priors", "almost no draw from the priors has a valid run.", "Try `simulate`, or narrow them."
            )
        self._target, statistics = self._statistics(observed), self._statistics(reports := reports[valid])
        for text, own in zip(summaries, self._target[0], strict=False):
            if not np.isfinite(own):
                raise InputError(
                    "Inference.summaries", f"{quoted(text)} has no value for the data.", "Guard it with max()."
                )
        gaps = np.abs(statistics - self._target)
        self._scales = _spread(np.where(np.isfinite(gaps), gaps, np.nan))
        if not summaries:
            distances = ((gaps / self._scales) ** 2).mean(axis=1)
            near = distances <= np.quantile(distances, _NEAREST)
            self._projection = _regression(self._features(reports[near]), points[valid][near])
            self._projected = self._features(observed) @ self._projection

    def _statistics(self, reports: Floats) -> Floats:
        parts = np.split(reports, self._edges, axis=1)
        if not self._summaries:
            pairs = zip(self._streams, parts, strict=True)
            return np.hstack([own if e.likelihood.signed else np.sqrt(np.maximum(own, 0)) for e, own in pairs])
        found = []
        for root, sources in self._summaries.values():
            found.append(summarised(root, {e: self._series(e, index, parts[index]) for e, index in sources.items()}))
        return np.where(np.isfinite(reports).all(axis=1, keepdims=True), np.column_stack(found), np.nan)

    def _series(self, series: Expr, index: int, values: Floats) -> tuple[Floats, Floats]:
        """An expression of a stream's total at each of its dates."""
        stream = self._streams[index]
        order = np.argsort(stream.report, kind="stable")
        reports, firsts = np.unique(stream.report[order], return_index=True)
        totals, times = np.add.reduceat(values[:, order], firsts, axis=1), stream.times[reports]
        return value_of(series, {name(stream.name): totals, name("t"): times}), times

    def _features(self, reports: Floats) -> Floats:
        """The rows, in groups if they are many, and each stream's running totals on two scales."""
        found = []
        for stream, own in zip(self._streams, np.split(reports, self._edges, axis=1), strict=True):
            rows, count = own[:, np.lexsort((stream.report, stream.unit))], own.shape[1]
            grouped = np.add.reduceat(rows, _evenly(count, _MOST_FEATURES // len(self._streams)), axis=1)
            running = own[:, np.argsort(stream.report, kind="stable")].cumsum(axis=1)[
                :, count - 1 - _evenly(count, _RUNNING)
            ]
            roots = [np.sqrt(np.maximum(each, 0)) for each in (grouped, running)]
            found += [grouped] if stream.likelihood.signed else [*roots, running, np.log1p(roots[1])]
        return np.hstack(found)

    def __call__(self, reports: Floats) -> Floats:
        """Infinite for a run that is not valid."""
        squares = (((self._statistics(reports) - self._target) / self._scales) ** 2).mean(axis=1)
        if not self._summaries:
            squares += ((self._features(reports) @ self._projection - self._projected) ** 2).sum(axis=1)
        return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count, min(count, most), endpoint=False).astype(np.intp))


def _spread(gaps: Floats) -> Floats:
    """A typical gap, which a few wild runs cannot set, and which is not 0 where most runs agree with the data."""
    typical = np.nanmedian(gaps, axis=0)
    typical = np.where(
        typical > 0, typical, np.nanquantile(np.where(gaps > 0, gaps, np.nanmax(gaps, axis=0)), 0.02, axis=0)
    )
    return np.where(typical > 0, typical, 1.0)


def _regression(features: Floats, points: Floats) -> Floats:
    """From features to the points that they predict, in units in which the prediction's errors are standard."""
    sds = features.std(axis=0)
    x = (features - features.mean(axis=0)) / (sds := np.where(sds > 0, sds, np.inf))
    y = points - points.mean(axis=0)
    coefficients = np.linalg.solve(x.T @ x + _RIDGE * len(x) * np.eye(x.shape[1]), x.T @ y)
    errors = y - x @ coefficients
    values, vectors = np.linalg.eigh(errors.T @ errors / len(errors))
    return coefficients / sds[:, None] @ vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))
