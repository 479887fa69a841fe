"""Sample paths of a stream's reports, their totals and their quantiles."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.forecasting.draws.horizon import ExtendedStream
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import is_one_period
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.parallel import parallel_map

LEVELS = np.round(np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]]), 3)
_SORTED_AT_ONCE = 128  # cells


@dataclass(frozen=True, eq=False)
class Series:
    """One stream under one scenario. A draw is the same draw in every series of a prediction."""

    scenario: str
    stream: Stream  # with these reports
    last: float  # the time of the stream's last data
    labels: dict[str, np.ndarray]  # the patch and group of each unit
    people: Floats  # (unit,)
    shown: np.ndarray  # (report, unit)
    observed: Floats  # (report, unit), NaN unless a value for one period is known exactly; the mean of any replicates
    highest: Floats  # (report, unit), the same with the highest replicate. A total has none, and adds up the means
    chunks: list[Floats]  # each (draw, report, unit)
    reporting: np.ndarray | bool = True  # (unit,), whether it has any value that was fitted
    nowcast_times: tuple[float, ...] = ()  # of the reports whose draws are nowcasts, and stand for what was observed

    @classmethod
    def of(cls, model: Model, scenario: str, extended: ExtendedStream, chunks: list[Floats]) -> Series:
        fitted, level = extended.fitted, extended.stream.level
        people = level.summed(value_of(model.population))
        usual = fitted.exact & _covers_one_period(fitted)[fitted.report]
        known = np.where(usual, fitted.values, np.nan)
        return cls(
            scenario=scenario,
            stream=extended.stream,
            last=fitted.times[-1],
            labels=level.labels(LONE_PATCH),
            people=people,
            shown=extended.shown,
            observed=extended.mean_by_cell(known),
            highest=extended.highest_by_cell(known),
            chunks=chunks,
            reporting=np.isin(np.arange(len(people)), fitted.unit),
        )

    def at(self, reports: np.ndarray) -> Series:
        stream = self.stream
        stream = stream.reporting_at(stream.times[reports], stream.begins[reports], stream.ends[reports])
        chunks = [chunk[:, reports] for chunk in self.chunks]
        shown, observed, highest = self.shown[reports], self.observed[reports], self.highest[reports]
        return replace(self, stream=stream, shown=shown, observed=observed, highest=highest, chunks=chunks)

    def with_nowcast(self, reports: Integers, nowcast: Series) -> Series:
        chunks = [chunk.copy() for chunk in self.chunks]
        for chunk, final in zip(chunks, nowcast.chunks, strict=True):
            chunk[:, reports] = final
        return replace(self, chunks=chunks, nowcast_times=tuple(nowcast.stream.times))

    @property
    def record(self) -> Floats:
        """(draw, unit): the highest value of one period so far, or NaN if none is known."""
        is_nowcast = np.isin(self.stream.times, self.nowcast_times)
        complete = np.fmax.reduce(self.highest[~is_nowcast], axis=0, initial=np.nan)
        latest = self.at(is_nowcast & _covers_one_period(self.stream))
        return np.fmax(complete, np.fmax.reduce(latest.values, axis=1, initial=np.nan))

    def after(self, time: float | None = None) -> Series:
        """By default, after the data."""
        return self.at(self.stream.times > (self.last if time is None else time) + 1e-9)

    @property
    def values(self) -> Floats:
        return np.concatenate(self.chunks)

    def spaced(self, count: int) -> Floats:
        values = self.values
        return values[evenly(len(values), count)]

    def totals(self, name: str) -> Series | None:
        """Each path summed over patches, over groups, and over both. `name` stands for all patches.

        Proportions are averaged over the people of the units that report them.
        """
        units = pd.DataFrame(self.labels)
        axes = [axis for axis in units if units[axis].nunique() > 1]
        words = {"patch": name, "group": LONE_PATCH}
        for axis in axes:
            if (units[axis] == words[axis]).any():
                cause = f"a {axis} is called {quoted(words[axis])}, and so is the total."
                remedy = f"Rename or exclude that {axis}" + (", or set `total`." if axis == "patch" else ".")
                raise InputError("Forecast", cause, remedy)
        if not axes:
            return None
        ways = [summed for count in (1, 2) for summed in combinations(axes, count)]
        members = pd.concat([units.assign(**{axis: words[axis] for axis in summed}) for summed in ways])
        total, labels = pd.MultiIndex.from_frame(members).factorize()
        named = {axis: labels.get_level_values(index).to_numpy(object) for index, axis in enumerate(units)}
        return self._summed(sparse.csr_array((np.ones(len(members)), (members.index, total))), named)

    def _summed(self, members: sparse.csr_array, labels: dict[str, np.ndarray]) -> Series:
        """`members` is (unit, total)."""
        is_proportion = self.stream.likelihood.proportion
        weights = self._shares_of(members) if is_proportion else members
        units, totals = members.shape
        chunks = [(chunk.reshape(-1, units) @ weights).reshape(*chunk.shape[:2], totals) for chunk in self.chunks]
        if is_proportion:  # weights add up to 1 only within rounding
            chunks = [chunk.clip(max=1, out=chunk) for chunk in chunks]
        observed = self.observed @ weights
        return replace(
            self,
            labels=labels,
            people=self.people @ members,
            shown=(~self.shown) @ weights == 0,
            observed=observed,
            highest=observed,
            chunks=chunks,
            reporting=True,
        )

    def _shares_of(self, sums: sparse.csr_array) -> sparse.csr_array:
        """(unit, total). If none of a total's units reports, all of them count."""
        unit, total = sums.nonzero()
        weights = (self.people * self.reporting)[unit]
        weights = np.where(np.bincount(total, weights)[total] > 0, weights, np.maximum(self.people[unit], 1e-9))
        shares = sparse.csr_array((weights / np.bincount(total, weights)[total], (unit, total)), shape=sums.shape)
        shares.eliminate_zeros()
        return shares


def _covers_one_period(stream: Stream) -> np.ndarray:
    """(report,)"""
    return is_one_period(stream.ends - stream.begins, stream.frequency.period)


def quantiles_of(chunks: list[Floats], levels: Floats) -> Floats:
    """Over the first axis of all chunks. Without interpolation, so that the quantiles of counts are counts."""
    ranks = np.ceil(levels * sum(map(len, chunks)) - 1e-9).astype(int) - 1
    shape = chunks[0].shape[1:]
    cells = math.prod(shape)
    flat = [chunk.reshape(len(chunk), cells) for chunk in chunks]

    def of_some(first: int) -> Floats:
        by_cell = np.concatenate([chunk[:, first : first + _SORTED_AT_ONCE] for chunk in flat]).T.copy()
        by_cell.sort()
        return by_cell[:, ranks].T

    blocks = parallel_map(of_some, range(0, max(cells, 1), _SORTED_AT_ONCE))
    return np.concatenate(list(blocks), axis=1).reshape(len(levels), *shape)
