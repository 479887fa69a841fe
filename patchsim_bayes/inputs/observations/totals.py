"""`cumulative`: running totals as counts, without their slips and across their resets."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.inputs.observations.reports import Reports, Resets
from patchsim_bayes.inputs.tables import running_totals
from patchsim_bayes.inputs.tables.resets import first_after_resets
from patchsim_bayes.inputs.tables.timestamps import usual_gap
from patchsim_bayes.model.expressions.graph import Integers


def with_resets(totals: Reports, skips_are_zero: bool) -> Reports:
    """Rows whose value is missing still show where a total starts again."""
    rows = np.flatnonzero(first_after_resets(totals.table, totals.unit))
    if not len(rows):
        return totals
    before, stamps = totals.stamps[rows - 1], totals.stamps[rows]
    spacing = {"week": 7, "month": 31}.get(totals.span) or usual_gap(np.round(np.diff(totals.file_stamps), 9))
    is_known = skips_are_zero | (stamps - before <= 1.2 * spacing)
    return replace(totals, resets=Resets(totals.unit[rows], stamps, np.where(is_known, before, np.nan)))


def _resets_before(totals: Reports) -> Integers:
    """For each row, the number of resets up to it, with those of earlier units. A complex number sorts as a pair."""
    if totals.resets is None:
        return np.zeros(len(totals.unit), dtype=np.intp)
    return np.searchsorted(totals.resets.unit + 1j * totals.resets.stamps, totals.unit + 1j * totals.stamps, "right")


def without_slips(totals: Reports, first: float, last: float) -> Reports:
    if totals.table.choice("slips") == "kept":
        return totals
    exact = np.where(totals.values == totals.highest, totals.values, np.nan)
    slipped = running_totals.slips_in(totals.unit + _resets_before(totals), exact)
    what = "totals that leap and soon come back. Those are treated as missing, so the next difference covers the gap"
    is_fitted = (totals.stamps >= first) & (totals.stamps <= last)
    running_totals.warn_of_slips(totals.table, slipped & is_fitted, totals.column, what)
    return totals.with_missing(slipped)


def differenced(totals: Reports) -> Reports:
    totals = totals.without(totals.values < totals.highest, "a total that is an interval has no difference")
    running_totals.warn_of_resets(totals.table, totals.unit, totals.values)
    rises = np.diff(totals.values, prepend=np.nan)
    baselines = np.roll(totals.stamps, 1)
    is_first = np.diff(totals.unit, prepend=-1) != 0
    if totals.resets is not None:
        resets = _resets_before(totals)
        rows = 1 + np.flatnonzero(np.diff(resets))
        rises[rows] = totals.values[rows]
        baselines[rows] = np.maximum(baselines[rows], totals.resets.baselines[resets[rows] - 1])
    counts = replace(totals, values=rises, highest=rises, baselines=baselines, resets=None)
    counts = counts.without(is_first, "the first of a running total is only its baseline")
    assert counts.baselines is not None
    counts = counts.without(np.isnan(counts.baselines), "the total has reset on one of the skipped dates before it")
    if len(counts.values) >= 8 and (counts.values < 0).mean() > 0.25:
        totals.table.notices.warn(f"{totals.table.source}: these totals often fall. Are they really `cumulative`?")
    return counts
