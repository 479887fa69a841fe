"""A last count that is out of line with those before it, as a late or partial report leaves it."""

from contextlib import suppress
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inputs.observations.batches import SD_OF_MEDIAN_DEVIATION, median_of_known
from patchsim_bayes.inputs.observations.replicates import has_replicates
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.rows import rows_in_order
from patchsim_bayes.inputs.observations.series import in_place
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.timestamps import Stamps
from patchsim_bayes.model.expressions.graph import Floats

_PERIODS = 16  # that are looked at
_MANY_SERIES = 8  # with which the others show how a period's counts have changed
_FEWEST_CHANGES = 6
_RESHAPING = {"absent", "line_list", "rolling", "aggregate"}  # keys under which the file's rows are not the values
_FALSE_ALARMS, _LEAST_SCORE = 0.02, 3.5  # for all series together, if changes were normal; and in sds
_LEAST_SD, _LEAST_FACTOR = 0.1, 1.5


def with_last_counts_checked(reports: Reports, known: Stamps, patches: Patches) -> Reports:
    """Warns of any, and under `last_count: discount` makes each a bound: at least a low count, at most a high one."""
    table = reports.table
    wanted = table.choice("last_count")
    if wanted == "keep" or has_replicates(table):
        return reports
    expected = _expected(_with_earlier_periods(reports, known, patches) if wanted else reports)
    if expected is None:
        if wanted:
            table.notices.warn(
                f"{table.options['last_count'].place}: the last counts cannot be checked, so none is "
                "discounted. That needs more periods or series, and periods of one length."
            )
        return reports
    rows = np.flatnonzero((reports.stamps == reports.listed_stamps[-1]) & ~np.isnan(expected[reports.unit]))
    if not len(rows):
        return reports
    _warn(reports, rows, expected[reports.unit[rows]], wanted == "discount")
    if wanted != "discount":
        return reports
    is_low = reports.values[rows] < expected[reports.unit[rows]]
    values, highest = reports.values.copy(), reports.highest.copy()
    highest[rows[is_low]] = np.inf
    values[rows[~is_low]] = 0
    return replace(reports, values=values, highest=highest)


def _with_earlier_periods(reports: Reports, known: Stamps, patches: Patches) -> Reports:
    """A few series need more periods than `last` may have left. A fault in those rows must not stop the fit."""
    end = int(np.searchsorted(known.distinct, reports.listed_stamps[-1], side="right"))
    if len(reports.level.first) < _MANY_SERIES and not reports.table.options.keys() & _RESHAPING:
        with suppress(InputError):
            quiet = known.quietly.between(end - _PERIODS, end)
            wider = rows_in_order(reports.name, quiet, patches)
            return replace(wider.rows(wider.values >= 0), baselines=reports.baselines, revisions=reports.revisions)
    return reports


def _expected(reports: Reports) -> Floats | None:
    """As `out_of_line` gives it, allowing for what is known of the reporting."""
    if reports.baselines is not None:
        return None
    stamps, options = reports.listed_stamps[-_PERIODS:], reports.table.options
    rows = np.flatnonzero((reports.stamps >= stamps[0]) & (reports.values == reports.highest))
    counts = np.full((len(stamps), len(reports.level.first)), np.nan)
    counts[np.searchsorted(stamps, reports.stamps[rows]), reports.unit[rows]] = reports.values[rows]
    if counts.shape[1] >= _MANY_SERIES or not options.keys() & {"completeness", "weekday"}:
        return out_of_line(counts)
    if "weekday" in options or reports.revisions is None:
        return None  # the model expects a jump, and no other series shows its size
    shares = np.exp(-reports.revisions.rises[: len(counts)][::-1])
    counts[-len(shares) :] /= shares
    expected = out_of_line(counts)
    return None if expected is None else expected * shares[-1]


def out_of_line(counts: Floats) -> Floats | None:
    """For counts (period, series), what the last was expected to be, or NaN if it is near enough to that.

    It is None if there are too few counts to tell.

    A change in log counts is compared with that of the other series or, if those are few, with the series' own
    earlier changes. A count must be out of line with both of the two before it, so that a return to normal is not.
    """
    many = counts.shape[1] >= _MANY_SERIES
    if len(counts) < (2 if many else 4):
        return None
    logs = np.log(counts + 0.5)
    noise = 1 / (counts + 0.5)  # the variance of a Poisson's log
    changes = np.diff(logs, axis=0)
    if many:
        usual = median_of_known(changes, axis=1)[:, None]
        surprises = changes - usual
        poisson_variance = float(median_of_known((noise[1:] + noise[:-1]).ravel(), 0))
    else:
        usual = np.broadcast_to(median_of_known(changes[-4:-1], 0), changes.shape)
        surprises = np.diff(changes, axis=0)[:-1]
        poisson_variance = 0
    if np.isfinite(surprises).sum() < _FEWEST_CHANGES:
        return None
    spread = SD_OF_MEDIAN_DEVIATION * median_of_known(np.abs(surprises).ravel(), 0)
    variance = max(spread**2 - poisson_variance, _LEAST_SD**2)
    limit = max(_LEAST_SCORE, -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / counts.shape[1]))
    before = np.array([-2, -3][: len(changes)])
    guesses = logs[before] + np.cumsum(usual[before + 1], axis=0)
    gaps = logs[-1] - guesses
    scores = gaps / np.sqrt(variance + noise[-1].clip(max=2 * np.exp(-guesses)) + noise[before])
    is_far = (np.abs(scores[0]) > limit) & (np.abs(gaps[0]) > np.log(_LEAST_FACTOR))
    is_far &= scores[-1] * np.sign(scores[0]) > limit / 2
    root = np.exp(guesses[0] / 2)  # the logs of a few are far from normal, and their square roots are not
    is_far &= 2 * np.abs(np.exp(logs[-1] / 2) - root) > limit * np.sqrt(1 + root**2 * noise[-2])
    if not many:  # a series' own spread is known only roughly, so no earlier change may have been like this one
        is_far &= np.abs(gaps[0]) > 2 * np.nan_to_num(np.abs(surprises)).max(axis=0)
    return np.where(is_far, np.exp(guesses[0]) - 0.5, np.nan)


def _warn(reports: Reports, rows: np.ndarray, expected: Floats, discounted: bool) -> None:
    table = reports.table
    counts = [
        f"{reports.values[row]:,.0f}{in_place(reports, row)} (about {max(usual, 0):,.0f} was expected)"
        for row, usual in zip(rows, expected, strict=True)
    ]
    if discounted:
        remedy = "A low count is fitted as the least that the true one can be, and a high one as the most."
    else:
        remedy = (
            f"The forecast follows it. If the report is late or partial, {table.how_to_add('last_count: discount')}; "
            "if it is right, `last_count: keep`."
        )
    table.notices.warn(
        f"{table.place(rows[0])}: the last count, for {reports.when(rows[0])}, is out of line with those before it: "
        f"{listed(counts, 5)}. {remedy}"
    )
