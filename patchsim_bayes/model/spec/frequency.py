"""The frequency of a stream: which days a report covers, and when the next ones come."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats

UNIX_EPOCH = date(1970, 1, 1).toordinal()
MONTH = 365.25 / 12  # days


def as_dates(days: Floats) -> np.ndarray:
    """From day numbers."""
    return (np.floor(days + 1e-9).astype(np.int64) - UNIX_EPOCH).astype("datetime64[D]").astype("datetime64[s]")


def month_starts(days: Floats, later: int | np.ndarray = 0) -> Floats:
    """For day numbers, the first day of their month, or of one so many later."""
    months = (np.asarray(days).astype(np.int64) - UNIX_EPOCH).astype("datetime64[D]").astype("datetime64[M]")
    return (months + later).astype("datetime64[D]").astype(float) + UNIX_EPOCH


def calendar_starts(days: Floats, months: int, later: int | np.ndarray = 0) -> Floats:
    """Likewise for calendar periods of so many months, such as years."""
    month_of_year = as_dates(np.asarray(days)).astype("datetime64[M]").astype(np.int64) % 12
    return month_starts(days, months * later - month_of_year % months)


def is_one_period(lengths: Floats, period: float) -> np.ndarray:
    """Whether each length is about that of a period. Months differ a little."""
    return np.abs(lengths / period - 1) < 0.12


@dataclass(frozen=True)
class Frequency:
    """A report covers `period` days, which end `lead` days after its time.

    If `months_from` is given, as the day number of t = 0, it covers its calendar month or year instead, and is dated
    by the last day of that, or by the first if `lead` is over 1.
    """

    period: float
    lead: float
    months_from: int | None = None

    @property
    def months(self) -> int:
        return round(self.period / MONTH)

    @property
    def calendar_unit(self) -> str:
        """Month or year, or empty if every period has the same length."""
        if self.months_from is None:
            return ""
        return "year" if self.months == 12 else "month"

    def spans(self, times: Floats) -> tuple[Floats, Floats]:
        if self.months_from is None:
            return times + self.lead - self.period, times + self.lead
        begins, ends = (calendar_starts(times + self.months_from, self.months, later) for later in (0, 1))
        return begins - self.months_from, ends - self.months_from

    def shifted(self, time: float, periods: np.ndarray) -> Floats:
        if self.months_from is None:
            return time + self.period * periods
        by_end = 1 if self.lead <= 1 else 0
        starts = calendar_starts(np.array(time + self.months_from), self.months, periods + by_end)
        return starts - by_end - self.months_from

    def following(self, time: float, end: float) -> Floats:
        """The times after this one, up to the first that reaches `end`."""
        shortest = self.period if self.months_from is None else 28 * self.months
        times = self.shifted(time, np.arange(int(np.ceil((end - time) / shortest)) + 2))
        return times[1 : np.searchsorted(times, end - 1e-9) + 1]
