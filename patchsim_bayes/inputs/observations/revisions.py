"""How incomplete a stream's latest reports usually are, from the way its earlier vintages were revised."""

import numpy as np

from patchsim_bayes.inputs.observations.periods import read_frequency
from patchsim_bayes.inputs.observations.reports import Reports, Revisions
from patchsim_bayes.inputs.observations.rows import rows_in_order
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.timestamps import Stamps
from patchsim_bayes.inputs.tables.vintages import vintages_of
from patchsim_bayes.model.expressions.graph import Floats, Integers

_VINTAGES, _HALF_LIFE = 26, 8  # the latest that are used, and how many it takes for their weight to halve
_LIMITS = np.array([-0.35, 0.55])  # of a revision's log about their median, so that a wild one is not a habit
_SMALL_COUNT = 10  # which has half the weight of a large one
# With no revisions to go by, the last period is to rise by 5%, give or take as much, and each before by a third of it.
_USUAL, _DECAY = 0.05, 1 / 3
_USUAL_WEIGHT = 0.5  # in revisions, of that guess in the mean of all series
_POOLED_WEIGHT = 5  # in revisions, of that mean in each series


def revisions_of(reports: Reports, stamps: Stamps, patches: Patches, periods: int) -> Revisions:
    """`stamps` are all the rows that are known, with every vintage."""
    if not stamps.table.options.keys() & {"rolling", "aggregate"}:
        return _of_rows(reports, stamps, patches, periods)
    lags = _lags_of_rows(reports, stamps, periods)
    rows = _of_rows(reports, stamps, patches, 1 + int(np.concatenate(lags).max()))
    shares = [np.exp(-rows.rises[period_lags]).mean(axis=0) for period_lags in lags]
    return Revisions(
        -np.log(shares), np.array([rows.sds[period_lags].mean(axis=0) for period_lags in lags]), rows.vintages
    )


def _lags_of_rows(reports: Reports, stamps: Stamps, periods: int) -> list[Integers]:
    """For each of the last periods, how many of the file's dates follow each of those that it is made from."""
    frequency = read_frequency(reports, has_flows=True, start=None)
    days = stamps.distinct
    times = frequency.shifted(reports.listed_stamps[-1], -np.arange(periods))
    if "rolling" in stamps.table.options:
        return list(np.searchsorted(-days[::-1], -times - 1e-9)[:, None])
    middles = days[::-1] + (0.5 if stamps.dated else -1e-6)
    lags = []
    for begin, end in zip(*frequency.spans(times), strict=True):
        inside = np.flatnonzero((middles > begin) & (middles < end))
        lags.append(inside if len(inside) else np.array([(middles > end).sum()]))
    return lags


def _of_rows(reports: Reports, stamps: Stamps, patches: Patches, periods: int) -> Revisions:
    first, latest, ages = _first_and_latest(reports, stamps, patches, periods)
    ratios = np.log((latest + 1) / (first + 1))
    recency = 0.5 ** (np.arange(len(first))[:, None] / _HALF_LIFE)
    rises, sds = np.zeros((2, periods + 1, len(reports.level.first)))
    for lag in reversed(range(periods)):
        # A latest value that is itself incomplete is still to rise, as in the chain ladder.
        revisions = ratios[:, lag] + rises[np.minimum(lag + ages, periods)]
        is_known = ~np.isnan(revisions)
        if is_known.any():
            revisions = np.clip(revisions, *(np.median(revisions[is_known]) + _LIMITS))
        revisions = np.nan_to_num(revisions)
        weights = np.where(is_known, recency * latest[:, lag] / (latest[:, lag] + _SMALL_COUNT), 0)
        usual = _USUAL * _DECAY**lag
        rises[lag] = _pooled(revisions, weights, usual)
        sds[lag] = np.sqrt(_pooled((revisions - rises[lag]) ** 2, weights, usual**2))
    vintages = int((~np.isnan(ratios[:, 0])).any(axis=1).sum())
    return Revisions(np.maximum(rises[:-1], 0), sds[:-1], vintages)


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
    shape = (periods, len(reports.level.first))
    stamps = stamps.quietly
    vintages = vintages_of(stamps)
    if vintages is None:
        return np.zeros((0, *shape)), np.zeros((0, *shape)), np.zeros(0, dtype=np.intp)
    distinct, which = np.unique(vintages, return_inverse=True)
    ends = np.zeros(len(distinct), dtype=np.intp)
    np.maximum.at(ends, which, stamps.codes)
    ends = np.maximum.accumulate(ends)
    # Of vintages that end with the same period, the last is what a forecast would have been made from.
    chosen = np.flatnonzero(np.diff(ends) > 0)[::-1][:_VINTAGES]
    start = max(int(ends[chosen].min(initial=ends[-1])) - periods + 1, 0)
    recent = stamps.between(start, len(stamps.distinct))
    vintages = vintages[stamps.codes >= start]

    def as_of(vintage: float, low: int, high: int) -> Floats:
        """(period, unit), for the periods from `low` to before `high`."""
        values = np.full((high - low, shape[1]), np.nan)
        dropped = (vintages > vintage) | (recent.codes < low - start) | (recent.codes >= high - start)
        if not dropped.all():
            known = rows_in_order(reports.name, recent.without(dropped, "they are of another vintage"), patches)
            places = np.searchsorted(stamps.distinct, known.stamps) - low
            is_exact = (known.values == known.highest) & (known.values >= 0)
            values[places, known.unit] = np.where(is_exact, known.values, np.nan)
        return values

    latest = as_of(np.inf, start - periods, len(stamps.distinct))
    first = [as_of(distinct[index], ends[index] - periods + 1, ends[index] + 1)[::-1] for index in chosen]
    final = [latest[ends[index] - start + 1 :][:periods][::-1] for index in chosen]
    return np.reshape(first, (-1, *shape)), np.reshape(final, (-1, *shape)), ends[-1] - ends[chosen]
