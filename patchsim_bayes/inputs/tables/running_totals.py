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
    slipped = np.zeros(len(totals), dtype=bool)
    known = np.flatnonzero(~np.isnan(totals))
    unit, totals = unit[known], totals[known]
    falls = np.flatnonzero((np.diff(totals) < 0) & (np.diff(unit) == 0)) + 1
    for fall in falls.tolist():
        if not slipped[known[fall - 1 : fall + 1]].any():
            near = np.arange(max(fall - _NEARBY - 1, 0), min(fall + _NEARBY + 1, len(totals)))
            near = near[(unit[near] == unit[fall]) & ~slipped[known[near]]]
            slip = _slip_at(totals[near], int(np.searchsorted(near, fall)))
            slipped[known[near[slip]]] = True
    return slipped


def _slip_at(totals: Floats, fall: int) -> slice:
    """The fewest totals without which the series does not fall here, if a leap leads out of them or into them."""
    for count in range(1, LONGEST_SLIP + 1):
        for first in (fall, fall - count):  # a dip, then a spike
            if _is_slip(totals, first, first + count):
                return slice(first, first + count)
    return slice(0)


def _is_slip(totals: Floats, first: int, end: int) -> bool:
    if first <= 0 or end >= len(totals) or totals[end] < totals[first - 1]:
        return False
    steps = np.diff(totals)
    inside = steps[first - 1 : end]
    others = np.delete(steps, slice(first - 1, end))
    far = _FAR * np.median(np.abs(others[others != 0])) if others.any() else _FAR
    if not totals[first:end].any():  # a total never returns to 0 by a correction
        far = 0
    drop, leap = -inside.min(), inside.max()
    return bool(drop > far and leap > max(far, 0.5 * drop))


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
    rows = known[_restarts(unit[known], totals[known])]
    if len(rows):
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
    if "cumulative" in table.options or table.flag("line_list"):
        return
    rows = _series_that_seldom_falls(unit, values)
    if rows is None:
        return
    with_resets = ""
    restarts = rows.start + _restarts(unit[rows], values[rows])
    if len(restarts):
        line = table.cells.index[restarts[0]]
        with_resets = f", and `resets: COLUMN` with the column that changes at each new start, as on line {line}"
    table.notices.warn(
        f"{table.place(rows.start)}: from here on the values hardly ever fall, so they look like a running total. If "
        f"they are, {table.how_to_add('cumulative: true')}{with_resets}; if each is a count of its own, "
        "`cumulative: false`."
    )


def _series_that_seldom_falls(unit: Integers, values: Floats) -> slice | None:
    """Counts fall now and then, unless they grow quickly. This needs far fewer falls than noise would give."""
    edges = np.unique(np.searchsorted(unit, np.arange(unit[-1] + 2)))
    lengths = np.diff(edges)
    is_fall = np.append(values[1:] < values[:-1], False)
    is_fall[edges[1:] - 1] = False
    falls = np.add.reduceat(is_fall, edges[:-1], dtype=np.int32)
    rising = np.flatnonzero((falls <= _CORRECTIONS * lengths) & (lengths > 3))
    expected = np.zeros(len(rising))
    for index, series in enumerate(rising):
        series_values = values[edges[series] : edges[series + 1]]
        resets = _count_of_resets(series_values)
        falls[series] -= resets
        expected[index] = _expected_falls(series_values, resets)
        if _too_few(falls[series], expected[index], len(lengths)):
            return slice(edges[series], edges[series + 1])
    # Many series that each say next to nothing would add up to a warning about counts with little noise.
    if expected.sum() > len(lengths) and _too_few(falls.sum(), expected.sum(), 1):
        series = rising[np.argmax(expected)]
        return slice(edges[series], edges[series + 1])
    return None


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
