"""Running totals: their slips, and counts that look like them. Rows are in order of unit and time."""

import math

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.model.expressions.graph import Floats, Integers

LONGEST_SLIP = 3  # reports
_FAR, _NEARBY = 5, 7  # times the usual step, and the steps on each side that show what is usual
_LEAST_NOISE = 0.1  # the coefficient of variation that reported counts have beyond a Poisson's
_RESTART, _LEAST_BEFORE_RESTART = 0.5, 10  # the share of a total below which a fall is no correction, and that total
_STEEP_RESTART, _RISES = 1 / 3, 4  # the share, and the steps on each side, that show a reset in what may be counts
_RESET_EVIDENCE = 6  # in falls that counts would have had
_FALSE_ALARMS, _CORRECTIONS = 1e-3, 0.15  # the second is a share of the falls that counts would have


def slips_in(unit: Integers, totals: Floats) -> Mask:
    """The totals of each dip that rebounds, and of each spike that is taken back. NaN is passed over."""
    known, slipped = np.flatnonzero(~np.isnan(totals)), np.zeros(len(totals), dtype=bool)
    unit, totals = unit[known], totals[known]
    for fall in (np.flatnonzero((np.diff(totals) < 0) & (np.diff(unit) == 0)) + 1).tolist():
        if not slipped[known[fall - 1 : fall + 1]].any():
            near = np.arange(max(fall - _NEARBY - 1, 0), min(fall + _NEARBY + 1, len(totals)))
            near = near[(unit[near] == unit[fall]) & ~slipped[known[near]]]
            slipped[known[near[_slip_at(totals[near], int(np.searchsorted(near, fall)))]]] = True
    return slipped


def _slip_at(totals: Floats, fall: int) -> slice:
    """The fewest totals without which the series does not fall here, if a leap leads out of them or into them."""
    steps = np.diff(totals)
    for count in range(1, LONGEST_SLIP + 1):
        for first in (fall, fall - count):  # a dip, then a spike
            if first > 0 and first + count < len(totals) and totals[first + count] >= totals[first - 1]:
                inside, others = steps[first - 1 : first + count], np.delete(steps, slice(first - 1, first + count))
                far = _FAR * np.median(np.abs(others[others != 0])) if others.any() else _FAR
                far = far if totals[first : first + count].any() else 0  # a total never returns to 0 by a correction
                if -inside.min() > far and inside.max() > max(far, -0.5 * inside.min()):
                    return slice(first, first + count)
    return slice(0)


def warn_of_slips(table: Table, slipped: Mask, column: str, what: str) -> None:
    """`what` says what they are, and what becomes of them."""
    if slipped.any() and not table.choice("slips"):
        first = f"{column} {quoted(table.cells[column].iloc[table.earliest(slipped)])}"
        which = "one of the" if slipped.sum() == 1 else f"the first of {slipped.sum():,}"
        remedy = f"If they are slips, {table.how_to_add('slips: missing')}; if they are right, `slips: kept`."
        table.notices.warn(f"{table.place_of(slipped)}: {first} is {which} {what}. {remedy}")


def warn_of_resets(table: Table, unit: Integers, totals: Floats) -> None:
    """For running totals, of which the slips are NaN."""
    if "resets" in table.options or table.format_version < 3:
        return
    known = np.flatnonzero(~np.isnan(totals))
    if len(rows := known[_restarts(unit[known], totals[known])]):
        table.notices.warn(
            f"{table.place(rows[0])}: the running total starts again here, so this period's cases are lost. If it does "
            f"so each year or season, {table.how_to_add('resets: COLUMN')}, with the column that changes then."
        )


def _restarts(unit: Integers, totals: Floats) -> Integers:
    """The rows at which a total loses most of its value, and does not soon come back."""
    rows = np.flatnonzero(totals[1:] < _RESTART * totals[:-1]) + 1
    rows = rows[(unit[rows] == unit[rows - 1]) & (totals[rows - 1] >= _LEAST_BEFORE_RESTART)]
    following = np.minimum(rows + 1, len(totals) - 1)
    return rows[(unit[following] != unit[rows]) | (totals[following] < totals[rows - 1])]


def warn_if_running_total(table: Table, unit: Integers, values: Floats) -> None:
    """Counts fall now and then, unless they grow quickly. The warning needs far fewer falls than noise would give."""
    if "cumulative" in table.options or table.flag("line_list"):
        return
    edges = np.unique(np.searchsorted(unit, np.arange(unit[-1] + 2)))
    falls = np.append(values[1:] < values[:-1], False)
    falls[edges[1:] - 1] = False
    counts, lengths = np.add.reduceat(falls, edges[:-1], dtype=np.int32), np.diff(edges)
    rising = np.flatnonzero((counts <= _CORRECTIONS * lengths) & (lengths > 3))
    expected = np.zeros(len(rising))
    for index, series in enumerate(rising):
        series_values = values[edges[series] : edges[series + 1]]
        resets = _count_of_resets(series_values)
        counts[series] -= resets
        expected[index] = _expected_falls(series_values, resets)
    alone = [_too_few(counts[each], own, len(lengths)) for each, own in zip(rising, expected, strict=True)]
    # Many series that each say next to nothing would add up to a warning about counts with little noise.
    if any(alone) or (expected.sum() > len(lengths) and _too_few(counts.sum(), expected.sum(), 1)):
        series = rising[np.argmax(alone if any(alone) else expected)]
        first, end = edges[series], edges[series + 1]
        with_resets = ""
        if len(restarts := first + _restarts(unit[first:end], values[first:end])):
            line = table.cells.index[restarts[0]]
            with_resets = f", and `resets: COLUMN` with the column that changes at each new start, as on line {line}"
        table.notices.warn(
            f"{table.place(first)}: from here on the values hardly ever fall, so they look like a running total. If "
            f"they are, {table.how_to_add('cumulative: true')}{with_resets}; if each is a count of its own, "
            "`cumulative: false`."
        )


def _count_of_resets(values: Floats) -> int:
    """The steep falls that end a run of rises, and have no other fall just after them."""
    steps = np.diff(values)
    return sum(
        1
        for row in _restarts(np.zeros(len(values), dtype=np.intp), values)
        if row > _RISES
        and values[row] < _STEEP_RESTART * values[row - 1]
        and (steps[row - 1 - _RISES : row - 1] >= 0).all()
        and (steps[row : row + _RISES] >= 0).all()
        and values[row : row + _RISES + 1][-1] > values[row]
    )


def _expected_falls(values: Floats, resets: int) -> float:
    """If they were counts whose mean changes as they do. A series that hardly rises is no running total."""
    from scipy import special

    values = np.maximum(values, 0)
    before, after = values[:-1][values[:-1] > 0], values[1:][values[:-1] > 0]
    if (np.diff(values) > 0).sum() < 3 or (values[-1] <= values[0] and not resets):
        return 0.0
    sd = np.sqrt(before + after + _LEAST_NOISE**2 * (before**2 + after**2))
    return float(-special.log_ndtr((np.abs(after - before) + 0.5) / sd).sum()) + _RESET_EVIDENCE * resets


def _too_few(falls: int, expected: float, series: int) -> bool:
    if falls >= _CORRECTIONS * expected:
        return False
    # The Chernoff bound on a Poisson's lower tail.
    log_tail = falls - expected + (falls * math.log(expected / falls) if falls else 0)
    return log_tail < math.log(_FALSE_ALARMS / series)
