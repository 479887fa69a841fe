"""A stream's rows as one series for each unit, for the checks of what they mean."""

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.inputs.tables.timestamps import usual_gap
from patchsim_bayes.model.expressions.graph import Floats, Integers

_MOST_ROWS = 50_000  # that are checked, so that a large file is read as quickly as it would be without


def series_edges(reports: Reports) -> Integers:
    """The first row of each unit that has any, and then the number of rows."""
    return np.unique(np.searchsorted(reports.unit, np.arange(reports.unit[-1] + 2)))


def usual_spacing(reports: Reports) -> float:
    """The days from one row of a series to the next, or 0 if each has one row."""
    head = slice(_MOST_ROWS // 10)
    gaps = np.round(np.diff(reports.stamps[head])[np.diff(reports.unit[head]) == 0], 9)
    return usual_gap(gaps[gaps > 0]) if gaps.any() else 0.0


def periods_covered(reports: Reports) -> Floats | None:
    """In usual periods, if the rows differ in that."""
    return None if reports.baselines is None else (reports.stamps - reports.baselines) / reports.usual_length


def in_place(reports: Reports, row: int) -> str:
    """For a message, as in ` in "North"`. Nothing if there is only one series."""
    if len(reports.level.first) == 1:
        return ""
    return " in " + quoted(", ".join(labels[reports.unit[row]] for labels in reports.level.labels(LONE_PATCH).values()))


def largest_series(reports: Reports, among: Integers | None = None) -> Reports:
    """All of a small file. Of a large one, the series with the highest values, from all or from these units."""
    if len(reports.unit) <= _MOST_ROWS:
        return reports
    edges = series_edges(reports)
    order = np.argsort(-np.fmax.reduceat(reports.values, edges[:-1]), kind="stable")
    if among is not None:
        order = order[np.isin(reports.unit[edges[order]], among)]
    count = max(int(np.searchsorted(np.cumsum(np.diff(edges)[order]), _MOST_ROWS)), 1)
    return reports.rows(np.concatenate([np.arange(edges[index], edges[index + 1]) for index in np.sort(order[:count])]))
