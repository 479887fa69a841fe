"""How incomplete a stream's latest reports usually are, from the way its earlier vintages were revised."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.inputs.observations.periods import read_frequency
from patchsim_bayes.inputs.observations.reports import Reports, Revisions
from patchsim_bayes.inputs.observations.rows import rows_in_order
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.timestamps import Stamps
from patchsim_bayes.inputs.tables.vintages import vintages_of
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Floats, Integers

_VINTAGES, _HALF_LIFE = 26, 8  # the latest that are used, and how many it takes for their weight to halve
_LIMITS = np.array([-0.35, 0.55])  # of a revision's log about their median, so that a wild one is not a habit
_SMALL_COUNT = 10  # which has half the weight of a large one
# With no revisions to go by, the last period is to rise by 5%, give or take as much, and each before by a third of it.
_USUAL, _DECAY = 0.05, 1 / 3
_USUAL_WEIGHT, _POOLED_WEIGHT = (
    0.5,
    5,
)  # in revisions: of that guess in the mean of all series, and of that mean in each


def revisions_of(reports: Reports, stamps: Stamps, patches: Patches, periods: int) -> Revisions:
    """`stamps` are all the rows that are known, with every vintage."""
    if not stamps.table.options.keys() & {"rolling", "aggregate"}:
        return _of_rows(reports, stamps, patches, periods)
    lags = _lags_of_rows(reports, stamps, periods)
    rows = _of_rows(reports, stamps, patches, 1 + int(np.concatenate(lags).max()))
    shares = [np.exp(-rows.rises[own_lags]).mean(axis=0) for own_lags in lags]
    return Revisions(-np.log(shares), np.array([rows.sds[own_lags].mean(axis=0) for own_lags in lags]), rows.vintages)


def _lags_of_rows(reports: Reports, stamps: Stamps, periods: int) -> list[Integers]:
    """For each of the last periods, how many of the file's dates follow each of those that it is made from."""
    frequency, days = read_frequency(reports, True, None), stamps.distinct
    times = frequency.shifted(reports.listed_stamps[-1], -np.arange(periods))
    if "rolling" in stamps.table.options:
        return list(np.searchsorted(-days[::-1], -times - 1e-9)[:, None])
    middles, lags = days[::-1] + (0.5 if stamps.dated else -1e-6), []
    for begin, end in zip(*frequency.spans(times), strict=True):
        inside = np.flatnonzero((middles > begin) & (middles < end))
        lags.append(inside if len(inside) else np.array([(middles > end).sum()]))
    return lags


def _of_rows(reports: Reports, stamps: Stamps, patches: Patches, periods: int) -> Revisions:
    first, latest, ages = _first_and_latest(reports, stamps, patches, periods)
    ratios, recency = np.log((latest + 1) / (first + 1)), 0.5 ** (np.arange(len(first))[:, None] / _HALF_LIFE)
    rises, sds = np.zeros((2, periods + 1, len(reports.level.first)))
    for lag in reversed(range(periods)):
        # A latest value that is itself incomplete is still to rise, as in the chain ladder.
        own, usual = ratios[:, lag] + rises[np.minimum(lag + ages, periods)], _USUAL * _DECAY**lag
        if (is_known := ~np.isnan(own)).any():
            own = np.clip(own, *(np.median(own[is_known]) + _LIMITS))
        own, weights = (
            np.nan_to_num(own),
            np.where(is_known, recency * latest[:, lag] / (latest[:, lag] + _SMALL_COUNT), 0),
        )
        rises[lag] = _pooled(own, weights, usual)
        sds[lag] = np.sqrt(_pooled((own - rises[lag]) ** 2, weights, usual**2))
    return Revisions(np.maximum(rises[:-1], 0), sds[:-1], int((~np.isnan(ratios[:, 0])).any(axis=1).sum()))


def _pooled(values: Floats, weights: Floats, usual: float) -> Floats:
    """Each unit's mean over the vintages, drawn towards that of all units, which is drawn towards the usual."""
    sums, counts = (weights * values).sum(axis=0), weights.sum(axis=0)
    common = (sums.sum() + _USUAL_WEIGHT * usual) / (counts.sum() + _USUAL_WEIGHT)
    return (sums + _POOLED_WEIGHT * common) / (counts + _POOLED_WEIGHT)


def _first_and_latest(
    reports: Reports, stamps: Stamps, patches: Patches, periods: int
) -> tuple[Floats, Floats, Integers]:
    """The last periods' values in each earlier vintage, the same periods' values now, and the periods since.

    The values are (vintage, lag, unit), with the latest vintage and period first.
    """
    shape, quiet = (periods, len(reports.level.first)), replace(stamps.table, notices=Notices())
    if (vintages := vintages_of(stamps := replace(stamps, table=quiet))) is None:
        return np.zeros((0, *shape)), np.zeros((0, *shape)), np.zeros(0, dtype=np.intp)
    distinct, which = np.unique(vintages, return_inverse=True)
    ends = np.zeros(len(distinct), dtype=np.intp)
    np.maximum.at(ends, which, stamps.codes)
    ends = np.maximum.accumulate(ends)
    # Of vintages that end with the same period, the last is what a forecast would have been made from.
    chosen = np.flatnonzero(np.diff(ends) > 0)[::-1][:_VINTAGES]
    start = max(int(ends[chosen].min(initial=ends[-1])) - periods + 1, 0)
    recent, vintages = stamps.between(start, len(stamps.distinct)), vintages[stamps.codes >= start]

    def as_of(vintage: float, low: int, high: int) -> Floats:
        """(period, unit), for the periods from `low` to before `high`."""
        found = np.full((high - low, shape[1]), np.nan)
        dropped = (vintages > vintage) | (recent.codes < low - start) | (recent.codes >= high - start)
        if not dropped.all():
            own = rows_in_order(reports.name, recent.without(dropped, "they are of another vintage"), patches)
            places = np.searchsorted(stamps.distinct, own.stamps) - low
            found[places, own.unit] = np.where((own.values == own.highest) & (own.values >= 0), own.values, np.nan)
        return found

    latest = as_of(np.inf, start - periods, len(stamps.distinct))
    first = [as_of(distinct[each], ends[each] - periods + 1, ends[each] + 1)[::-1] for each in chosen]
    final = [latest[ends[each] - start + 1 :][:periods][::-1] for each in chosen]
    return np.reshape(first, (-1, *shape)), np.reshape(final, (-1, *shape)), ends[-1] - ends[chosen]
