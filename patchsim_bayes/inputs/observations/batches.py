"""Counts that come at once: a backlog, a report that makes up for zeros, and zeros that nothing makes up for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.table import Mask
from patchsim_bayes.model.expressions.graph import Floats, Integers

_NEARBY = 7  # reports on each side, so that a daily one is compared with its own weekday too
_NEAREST = 4  # of those, the ones that give the level
_LEAST_LEVEL = 3  # of the counts on both sides of zeros that are in doubt
_LEAST_NOISE, _UNKNOWN_NOISE = 0.02, 1.0  # squared coefficients of variation, beyond a Poisson's
_FEWEST_FOR_NOISE, _MOST_FOR_NOISE = 8, 5000
SD_OF_MEDIAN_DEVIATION = 1.4826
_BACKLOG_FACTOR, _BACKLOG_SCORE, _LEAST_BACKLOG = 3, 6.5, 30  # times any count nearby; sds; cases
_FALSE_BACKLOGS = 0.01  # for a file whose noise is lognormal
_LEAST_BEFORE_SILENCE = 8  # cases in a period, below which an outbreak may end at any time
_FADING = 0.8  # by how much more than of late an outbreak may fall in each period


@dataclass(frozen=True)
class PositiveCounts:
    """The exact counts above 0, in order of unit and time, each with the zeros that lead up to it."""

    rows: Integers  # among the reports
    unit: Integers
    counts: Floats
    periods: Floats  # the usual periods that its row covers
    idle: Floats  # those that the zeros just before it cover, unless they begin the series
    trailing: Floats  # (unit,): those of the zeros that end the series

    @classmethod
    def of(cls, reports: Reports, covers: Floats | None = None) -> PositiveCounts:
        """`covers` is the usual periods that each row stands for, if that is not 1."""
        covers = np.ones(len(reports.values)) if covers is None else covers
        rows = np.flatnonzero((reports.values > 0) & (reports.values == reports.highest))
        zeros = np.cumsum(np.where(reports.highest == 0, covers, 0))
        unit = reports.unit[rows]
        idle = np.where(np.diff(unit, prepend=-1) == 0, np.diff(zeros[rows], prepend=0), 0)
        lasts = rows[np.diff(unit, append=-1) != 0]
        ends = np.searchsorted(reports.unit, reports.unit[lasts], side="right") - 1
        trailing = np.zeros(len(reports.level.first))
        trailing[reports.unit[lasts]] = zeros[ends] - zeros[lasts]
        return cls(rows, unit, reports.values[rows], covers[rows], idle, trailing)

    @cached_property
    def rates(self) -> Floats:
        """For each period, with a count spread over the zeros before it."""
        return self.counts / (self.periods + self.idle)

    @cached_property
    def noise(self) -> float:
        """The squared coefficient of variation beyond a Poisson's. A gamma's cube root is nearly normal."""
        step = max(len(self.rates) // _MOST_FOR_NOISE, 1)
        middle = np.arange(1, len(self.rates) - 1, step)
        trios = self.rates[middle + np.arange(-1, 2)[:, None]]
        is_telling = (self.unit[middle - 1] == self.unit[middle + 1]) & (trios.mean(axis=0) >= _LEAST_LEVEL)
        if is_telling.sum() < _FEWEST_FOR_NOISE:
            return _UNKNOWN_NOISE
        before, at, after = roots = np.cbrt(trios[:, is_telling])
        departures = (at - (before + after) / 2) / roots.mean(axis=0) / np.sqrt(1.5)
        variation = 3 * SD_OF_MEDIAN_DEVIATION * np.median(np.abs(departures))
        margin = 1 + 3 / np.sqrt(len(departures))  # for the estimate's own error
        return max(margin * variation**2 - np.median(1 / roots.mean(axis=0) ** 3), _LEAST_NOISE)

    def around(self, chosen: Integers, offsets: Integers) -> Floats:
        """(chosen, offset): the rates, with NaN beyond a series' ends."""
        near = chosen[:, None] + offsets
        inside = near.clip(0, len(self.rates) - 1)
        return np.where((near == inside) & (self.unit[inside] == self.unit[chosen, None]), self.rates[inside], np.nan)

    def sides(self, chosen: Integers) -> tuple[Floats, Floats]:
        """The level just before each, and just after. Where one side is empty, the other stands for it."""
        offsets = np.arange(1, _NEAREST + 1)
        before, after = (median_of_known(self.around(chosen, sign * offsets), axis=1) for sign in (-1, 1))
        return np.where(np.isnan(before), after, before), np.where(np.isnan(after), before, after)

    def surprise_of_zero(self, means: Floats) -> Floats:
        """Minus the log probability, for a negative binomial."""
        return np.log1p(self.noise * means) / self.noise


def median_of_known(values: Floats, axis: int) -> Floats:
    """Of those that are not NaN, with no warning where none is."""
    in_order = np.sort(values, axis)
    count = np.isfinite(values).sum(axis, keepdims=True)
    middle = [np.take_along_axis(in_order, position, axis) for position in ((count - 1) // 2, count // 2)]
    return np.mean(middle, axis=0).squeeze(axis)


def catch_ups(positive: PositiveCounts, chance: float) -> Integers:
    """The rows that make up for the zeros before them, where those would have less than this chance."""
    chosen = np.flatnonzero((positive.idle > 0) & (positive.counts > _LEAST_LEVEL))
    before, after = positive.sides(chosen)
    lower = np.minimum(before, after)
    is_implausible = positive.idle[chosen] * positive.surprise_of_zero(lower) > -np.log(chance)
    is_implausible &= lower >= _LEAST_LEVEL
    chosen = chosen[is_implausible]
    level = np.sqrt(before * after)[is_implausible]
    alone = level * positive.periods[chosen]
    together = level * (positive.periods + positive.idle)[chosen]
    # Above 0 where a count is nearer to holding the zeros' cases too than to holding only its own.
    nearness = np.log(positive.counts[chosen] / np.sqrt(alone * together))
    is_habit = len(chosen) > 1 and np.median(nearness) > 0
    return positive.rows[chosen[(nearness > 0) | (is_habit & (positive.counts[chosen] > alone))]]


def awaiting_a_report(positive: PositiveCounts, catch_up_rows: Integers, chance: float) -> Integers:
    """The last count of each series that has caught up before, if it now ends in zeros with less than this chance."""
    lasts = np.flatnonzero(np.diff(positive.unit, append=-1) != 0)
    lasts = lasts[np.isin(positive.unit[lasts], positive.unit[np.isin(positive.rows, catch_up_rows)])]
    level = np.minimum(positive.rates[lasts], positive.sides(lasts)[0])
    surprise = positive.trailing[positive.unit[lasts]] * positive.surprise_of_zero(level)
    return positive.rows[lasts[(surprise > -np.log(chance)) & (level >= _LEAST_LEVEL)]]


def zeros_beside(reports: Reports, rows: Integers, after: bool = False) -> Mask:
    """The zeros between each of these rows and the count before it, or else the one after it, in its own series."""
    others = np.flatnonzero(reports.highest > 0)
    nearest = np.append(others, -1)[np.searchsorted(others, np.arange(len(reports.values))) - after]
    return (reports.highest == 0) & np.isin(nearest, rows) & (reports.unit[nearest] == reports.unit)


def backlogs(positive: PositiveCounts, rows_in_file: int) -> tuple[Integers, Floats]:
    """The rows that tower over those on both sides, or over those that follow a series' first, and the level there."""
    rates, unit = positive.rates, positive.unit
    is_peak = (rates[:-1] > _BACKLOG_FACTOR * rates[1:]) & (unit[:-1] == unit[1:]) & (rates[:-1] >= _LEAST_BACKLOG)
    is_peak[1:] &= (rates[1:-1] > _BACKLOG_FACTOR * rates[:-2]) | (unit[1:-1] != unit[:-2])
    chosen = np.flatnonzero(is_peak)
    nearby = positive.around(chosen, np.delete(np.arange(-_NEARBY, _NEARBY + 1), _NEARBY))
    level = np.maximum(*positive.sides(chosen))
    score = 3 * (np.cbrt(rates[chosen] / level) - 1) / np.sqrt(positive.noise + 1 / level)
    is_backlog = (rates[chosen] > _BACKLOG_FACTOR * np.fmax.reduce(nearby, axis=1)) & (score > _BACKLOG_SCORE)
    is_backlog &= np.isfinite(nearby).sum(axis=1) >= _NEAREST
    # Among many noisy rows, some tower by chance.
    by_chance = -NormalDist().inv_cdf(_FALSE_BACKLOGS / rows_in_file) * np.sqrt(positive.noise)
    is_backlog &= np.log(rates[chosen] / level) > by_chance
    # A first count is high too if the file starts in a steep decline, which the next ones then go on with.
    second, third, fourth = nearby[:, _NEARBY : _NEARBY + 3].T
    declining = _BACKLOG_FACTOR * second * np.maximum(second / third, second / fourth)
    is_backlog &= np.isfinite(nearby[:, _NEARBY - 1]) | (rates[chosen] > declining)
    return positive.rows[chosen[is_backlog]], level[is_backlog]


def last_before_silence(positive: PositiveCounts, chance: float, least_periods: float) -> Integers:
    """The last count of each series whose final zeros would have less than this chance, even if it was fading."""
    lasts = np.flatnonzero(np.diff(positive.unit, append=-1) != 0)
    lasts = lasts[positive.trailing[positive.unit[lasts]] >= least_periods]
    latest = positive.around(lasts, np.arange(-3, 1))
    earlier, later = latest[:, :2].mean(axis=1), latest[:, 2:].mean(axis=1)
    trend = _FADING * np.minimum(np.sqrt(later / earlier), 1)
    trend = np.where(later < _LEAST_BEFORE_SILENCE, 0, trend)
    ahead = np.arange(1, 2 * _NEARBY + 1)
    means = latest.min(axis=1, keepdims=True) * trend[:, None] ** ahead
    is_zero = ahead <= positive.trailing[positive.unit[lasts], None] + 0.5
    return positive.rows[lasts[(positive.surprise_of_zero(means) * is_zero).sum(axis=1) > -np.log(chance)]]
