"""`aggregate`: counts added up to whole weeks, months or periods of so many days."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import counted, quoted
from patchsim_bayes.inputs.observations.periods import read_frequency, spans_of
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.rows import likelihood_of
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.frequency import MONTH, Frequency

_CALENDAR_PERIODS = {"week": 7.0, "month": MONTH, "year": 12 * MONTH}
_MONDAY, _SUNDAY = 1, 0  # as day numbers
_SLACK = 1e-6


def check_aggregate(table: Table, counts_flows: bool) -> None:
    if (setting := table.options.get("aggregate")) is None:
        return
    likelihood, trials_column = likelihood_of(table)
    if not counts_flows:
        setting.fail("only counts over a period add up, and the mean has no flow().", "Remove `aggregate`.")
    if likelihood.proportion or (likelihood.from_column and not trials_column):
        remedy = "Give counts and a column of trials, with a Binomial likelihood. Or remove `aggregate`."
        setting.fail("shares of a sample do not add up.", remedy)


def aggregated(reports: Reports) -> Reports:
    """Every row has a value. A period is kept where its rows cover all of it, and nothing beyond it."""
    table = reports.table
    row_frequency = read_frequency(reports, has_flows=True, start=None)
    begins, ends = spans_of(reports, row_frequency, 0)
    first = row_frequency.spans(reports.listed_stamps)[0][0] if reports.baselines is None else begins.min()
    frequency, times = _periods(reports, first, ends.max())
    period_begins, period_ends = frequency.spans(times)
    period = np.searchsorted(period_begins, begins + _SLACK) - 1
    is_inside = ends <= period_ends[period] + _SLACK
    firsts = np.flatnonzero(np.diff(reports.unit * len(times) + period, prepend=-1))

    def summed(values: Floats) -> Floats:
        return np.add.reduceat(values, firsts)

    period = period[firsts]
    is_whole = np.abs(summed((ends - begins) * is_inside) - (period_ends - period_begins)[period]) < _SLACK
    _tell_of_incomplete_periods(reports, is_inside, is_whole)
    sums = replace(
        reports,
        table=table.rows(np.append(firsts[1:], len(table)) - 1),
        span="day" if reports.dated else "",
        unit=reports.unit[firsts],
        stamps=times[period],
        values=summed(reports.values),
        highest=summed(reports.highest),
        trials=None if reports.trials is None else summed(reports.trials),
        baselines=None,
        own_periods=False,
        frequency=frequency,
    ).rows(is_whole)
    if "scale" in table.options and likelihood_of(table)[0].counts:
        sums = replace(sums, values=np.round(sums.values), highest=np.round(sums.highest))
    listed = times[(period_begins >= first - _SLACK) & (times <= sums.stamps.max())]
    return replace(sums, listed_stamps=listed, file_stamps=listed)


def _periods(reports: Reports, first: float, last: float) -> tuple[Frequency, Floats]:
    """With the stamps of those that reach from `first` to `last`. Periods of so many days start with the data."""
    table = reports.table
    setting = table.options["aggregate"]
    name = setting.text("week, month, year or a number of days").lower()
    if name.isalpha():
        length = _CALENDAR_PERIODS[table.choice("aggregate")]
        if not reports.dated and name != "week":
            setting.fail(f"the rows have times, which do not say where a {name} starts.", "Give a number of days.")
    else:
        length = setting.whole(1, MAX_DAYS) if reports.dated else setting.number(1e-3, MAX_DAYS)
    start = first
    if name == "week" and reports.dated:
        first_weekday = _SUNDAY if table.choice("calendar") == "mmwr" else _MONDAY
        start -= (first - first_weekday) % 7
    from_start = table.choice("dated") == "start"
    lead = length if from_start else reports.dated
    frequency = Frequency(float(length), float(lead), months_from=0 if name in ("month", "year") else None)
    check_memory(8 * (last - start) / length, f"the periods of {table.source}")
    stamp = start if frequency.calendar_unit else start + length - frequency.lead
    return frequency, np.round(frequency.shifted(stamp, np.arange(int((last - start) / length) + 2)), 9)


def _tell_of_incomplete_periods(reports: Reports, is_inside: np.ndarray, is_whole: np.ndarray) -> None:
    table, setting = reports.table, reports.table.options["aggregate"]
    if not is_inside.all():
        row = table.earliest(~is_inside)
        cause = f"the value for {quoted(reports.when(row))} covers days of two periods, so neither has a total."
        remedy = "Choose periods that end where the reports do, or remove `aggregate`."
        if not is_whole.any():
            table.fail(row, cause, remedy)
        table.notices.warn(f"{table.place(row)}: {cause} That holds for {counted((~is_inside).sum(), 'row')}. {remedy}")
    if not is_whole.any():
        remedy = (
            "If a skipped date had no cases, give `absent: zero`; if the next report holds them, `absent: carried`."
        )
        setting.fail(f"no period has a value for each of its days in {table.source}.", remedy)
    if not is_whole.all():
        table.note(f"{counted((~is_whole).sum(), 'period lacks', 'periods lack')} a day, and so any total.")
