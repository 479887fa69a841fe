"""How long the periods are that a stream's values cover."""

from datetime import date

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.frequency import Frequency, month_starts

_MONTH = 365.25 / 12


def read_frequency(reports: Reports, has_flows: bool, start: date | None) -> Frequency:
    options = reports.table.options
    from_start = "dated" in options and options["dated"].choice(["start", "end"]) == "start"
    if from_start and reports.span == "week":
        options["dated"].fail("a week label already says which days it covers.", "Remove `dated`.")
    if reports.span == "month" and "period" in options:
        options["period"].fail("the rows are calendar months.", "Remove `period`.")
    origin = start.toordinal() if start else 0
    if reports.span == "month":
        return Frequency(_MONTH, 1.0, origin)
    if _are_months(reports, from_start):
        return Frequency(_MONTH, _MONTH if from_start else 1.0, origin)
    period = _period(reports, has_flows)
    return Frequency(period, period if from_start else float(reports.dated))


def spans_of(reports: Reports, frequency: Frequency, origin: int) -> tuple[Floats, Floats]:
    """When each row's period begins and ends. A difference of running totals covers the whole gap between them."""
    begins, ends = frequency.spans(reports.stamps - origin)
    return begins if reports.baselines is None else frequency.spans(reports.baselines - origin)[1], ends


def _are_months(reports: Reports, from_start: bool) -> bool:
    """Whether every date is the last of its month, or the first under `dated: start`."""
    days = reports.file_stamps + (0 if from_start else 1)
    is_possible = reports.span == "day" and "period" not in reports.table.options and len(days) > 1
    return is_possible and bool((days == month_starts(days)).all() and np.diff(days).min() <= 31)


def _period(reports: Reports, has_flows: bool) -> float:
    table = reports.table
    if setting := table.options.get("period"):
        return float(setting.whole(1, MAX_DAYS)) if reports.dated else setting.number(1e-6, MAX_DAYS)
    if reports.span == "week":
        return 7.0
    gaps, remedy = _gaps(reports), f"To give it in days, {table.how_to_add('period: 7')}."
    if not len(gaps):
        if has_flows:
            raise InputError(table.source, "one date does not show how long a reporting period is.", remedy)
        return 1.0
    spacings, counts = np.unique(gaps, return_counts=True)
    usual = float(spacings[np.argmax(counts)])
    if not has_flows or reports.baselines is not None:
        return usual
    same_day = not np.ptp(reports.file_stamps - month_starts(reports.file_stamps)) if reports.dated else False
    if reports.dated and 28 <= usual <= 31 and (same_day or len(spacings) > 1) and (spacings % 7).any():
        cause = "the rows are about a month apart, but their dates are not months' ends, so the periods are unclear."
        raise InputError(table.source, cause, f"If each date names its month, {table.how_to_add('calendar: month')}.")
    if spacings[0] < usual:
        later = reports.listed_stamps[np.argmin(np.diff(reports.listed_stamps)) + 1]
        row = int(np.argmin(np.abs(reports.stamps - later)))
        cause = (
            f"rows are usually {usual:g} days apart, but some, as here, only {spacings[0]:g}: the period is unclear."
        )
        table.fail(row, cause, remedy)
    return usual


def _gaps(reports: Reports) -> Floats:
    if reports.baselines is not None:
        return np.round(reports.stamps - reports.baselines, 9)
    within_unit = np.round(np.diff(reports.stamps)[np.diff(reports.unit) == 0], 9)
    gaps = np.round(np.diff(reports.listed_stamps), 9)
    if len(within_unit) and not np.isin(reports.listed_stamps, reports.stamps, invert=True).any():
        gaps = gaps if within_unit.min() == gaps.min() else within_unit  # patches may report on different days
    return gaps if len(gaps) else np.round(np.diff(reports.file_stamps), 9)


def note_period(reports: Reports, frequency: Frequency) -> None:
    """Three equal gaps in a row look less like missing rows than like a longer period."""
    notices, period = reports.table.notices, frequency.period
    if reports.baselines is not None:
        notices.note(f"{reports.name}: each value is the rise in a running total since the row before it.")
        return
    if frequency.months_from is not None:
        notices.note(f"{reports.name}: each value covers a calendar month.")
        return
    is_open = reports.span == "day" and period > 1 and "dated" not in reports.table.options
    ends = " that end with its date" if is_open else ""
    hint = " If they start with it, give `dated: start`." if ends else ""
    notices.note(f"{reports.name}: each value covers {period:g} day(s){ends}, which is the rows' usual spacing.{hint}")
    gaps = np.where(np.diff(reports.unit) == 0, np.round(np.diff(reports.stamps), 9), 0)
    if len(rows := np.flatnonzero((gaps[2:] > period) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2]))):
        notices.warn(
            f"{reports.table.place(rows[0] + 1)}: here values come every {gaps[rows[0]]:g} days, but each is read as "
            f"covering {period:g}. If they cover more, make them a stream of their own; if not, give `period`."
        )
