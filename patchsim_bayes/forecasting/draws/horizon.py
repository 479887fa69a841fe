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
        found = self.by_cell(trials, np.round(usual))
        if isinstance(self.fitted.likelihood, Multinomial):
            found[self.left_out] = 0
        return [found]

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
        seen, count = ~np.isnan(self.by_cell(self.fitted.values)), getattr(self.fitted.likelihood, "categories", 1)
        return ~seen & seen.reshape(len(seen), -1, count).any(axis=-1).repeat(count, axis=-1)


def extended_streams(model: Model, horizon: float) -> list[ExtendedStream]:
    end = max(stream.times[-1] for stream in model.streams) + horizon
    return [_extended(stream, end) for stream in model.streams]


def system_ahead(system: System, horizon: float) -> System:
    """Reporting at every time of a forecast."""
    return system.observing(each.stream for each in extended_streams(system.model, horizon))


def _extended(stream: Stream, end: float) -> ExtendedStream:
    frequency, own = stream.frequency, np.unique(stream.times)
    gaps = [
        (times := frequency.following(earlier, later))[frequency.spans(times)[1] <= begin + 1e-9]
        for (earlier, later), begin in zip(pairwise(own), frequency.spans(own[1:])[0], strict=True)
    ]
    times = np.unique(np.round(np.concatenate([own, *gaps, frequency.following(own[-1], end)]), 9))
    usual, observed = np.array([times, *frequency.spans(times)]), np.array([stream.times, stream.begins, stream.ends])
    reports, place = np.unique(np.round(np.hstack([usual, observed]), 9), axis=1, return_inverse=True)
    is_usual, report = np.isin(np.arange(reports.shape[1]), place[: len(times)]), place[len(times) :][stream.report]
    shown = np.repeat(is_usual[:, None], len(stream.level.first), axis=1)
    for each in np.unique(report[~is_usual[report]]):
        inside = (reports[2] > reports[1, each] + 1e-9) & (reports[2] <= reports[2, each])
        inside |= reports[0] == reports[0, each]
        shown[np.ix_(inside, stream.unit[report == each])] = False
    shown[report, stream.unit] = True
    extended = ExtendedStream(stream, stream.reporting_at(*reports.copy()), report, shown)
    shown[extended.left_out] = False
    return extended
