"""Streams extended for a forecast: their gaps are filled, and their reports go on at the same frequency."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream


@dataclass(frozen=True, eq=False)
class ExtendedStream:
    fitted: Stream
    stream: Stream  # with the forecast's reports, and no values
    report: Integers  # of each observed value, among those
    shown: np.ndarray  # (report, unit); a value that covers a gap stands in for the usual reports inside it

    def by_cell(self, rows: Floats, elsewhere: Floats | float = np.nan) -> Floats:
        """(report, unit), from something that each observed value has."""
        cells = np.full(self.shown.shape, elsewhere)
        cells[self.report, self.fitted.unit] = rows
        return cells

    def mean_by_cell(self, rows: Floats) -> Floats:
        """(report, unit), over each cell's replicates that are not NaN."""
        is_known = ~np.isnan(rows)
        cells = self.report[is_known], self.fitted.unit[is_known]
        sums, counts = np.zeros(self.shown.shape), np.zeros(self.shown.shape)
        np.add.at(sums, cells, rows[is_known])
        np.add.at(counts, cells, 1)
        return sums / np.where(counts > 0, counts, np.nan)

    def highest_by_cell(self, rows: Floats) -> Floats:
        """(report, unit), likewise."""
        highest = np.full(self.shown.shape, np.nan)
        np.fmax.at(highest, (self.report, self.fitted.unit), rows)
        return highest

    @property
    def trials(self) -> list[Floats]:
        """If it has any: a row's own number, and elsewhere the median of its unit or of the stream."""
        trials, units = self.fitted.trials, self.fitted.unit
        if trials is None:
            return []
        usual = np.full(self.shown.shape[1], np.median(trials))
        for unit in np.unique(units):
            usual[unit] = np.median(trials[units == unit])
        by_cell = self.by_cell(trials, np.round(usual))
        if isinstance(self.fitted.likelihood, Multinomial):
            by_cell[self.left_out] = 0
        return [by_cell]

    @property
    def incomplete(self) -> Integers:
        """The reports that `completeness` bears on."""
        stream, edges = self.stream, self.stream.incomplete
        return np.flatnonzero((stream.ends > edges[-1] + 1e-9) & (stream.begins < edges[0] - 1e-9))

    @property
    def censored(self) -> tuple[Integers, Integers]:
        """The report and unit of each value that is known only as an interval."""
        return self.report[~self.fitted.exact], self.fitted.unit[~self.fitted.exact]

    @property
    def left_out(self) -> np.ndarray:
        """(report, unit): the categories that are missing from a split that was observed."""
        seen = ~np.isnan(self.by_cell(self.fitted.values))
        count = getattr(self.fitted.likelihood, "categories", 1)
        return ~seen & seen.reshape(len(seen), -1, count).any(axis=-1).repeat(count, axis=-1)


def extended_streams(model: Model, horizon: float) -> list[ExtendedStream]:
    end = max(stream.times[-1] for stream in model.streams) + horizon
    return [_extended(stream, end) for stream in model.streams]


def system_ahead(system: System, horizon: float) -> System:
    """Reporting at every time of a forecast."""
    return system.observing(extended.stream for extended in extended_streams(system.model, horizon))


def _usual_times(stream: Stream, end: float) -> Floats:
    """Those observed, those that fit into the gaps between them, and those that follow up to `end`."""
    frequency = stream.frequency
    observed = np.unique(stream.times)
    begins = frequency.spans(observed[1:])[0]
    gaps = []
    for (earlier, later), begin in zip(pairwise(observed), begins, strict=True):
        between = frequency.following(earlier, later)
        gaps.append(between[frequency.spans(between)[1] <= begin + 1e-9])
    return np.unique(np.round(np.concatenate([observed, *gaps, frequency.following(observed[-1], end)]), 9))


def _extended(stream: Stream, end: float) -> ExtendedStream:
    times = _usual_times(stream, end)
    usual = np.array([times, *stream.frequency.spans(times)])
    observed = np.array([stream.times, stream.begins, stream.ends])
    reports, place = np.unique(np.round(np.hstack([usual, observed]), 9), axis=1, return_inverse=True)
    stamps, begins, ends = reports
    is_usual = np.isin(np.arange(len(stamps)), place[: len(times)])
    report = place[len(times) :][stream.report]
    shown = np.repeat(is_usual[:, None], len(stream.level.first), axis=1)
    for unusual in np.unique(report[~is_usual[report]]):
        inside = (ends > begins[unusual] + 1e-9) & (ends <= ends[unusual])
        inside |= stamps == stamps[unusual]
        shown[np.ix_(inside, stream.unit[report == unusual])] = False
    shown[report, stream.unit] = True
    extended = ExtendedStream(stream, stream.reporting_at(*reports.copy()), report, shown)
    shown[extended.left_out] = False
    return extended
