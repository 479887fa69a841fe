"""Observation streams: what was measured, when and where, and how it relates to the model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from patchsim_bayes.model.distributions.delays import Delay
from patchsim_bayes.model.distributions.terms import Likelihood, Terms
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers
from patchsim_bayes.model.spec.frequency import Frequency
from patchsim_bayes.model.spec.strata import Level


def _no_rows() -> Integers:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Stream:
    """Report r reads sizes at `times[r]`, and flows from `begins[r]` to `ends[r]`, all in days from the start."""

    name: str
    mean: Expr
    likelihood: Likelihood
    args: tuple[Expr, ...]
    level: Level
    frequency: Frequency
    times: Floats
    begins: Floats
    ends: Floats
    dated: bool = False  # whether the user gave dates rather than times
    counts_flows: bool = True
    delay: Delay | None = None
    weekday: tuple[Expr, ...] = ()  # the factor of the day that starts at t = 0, and of the next six
    completeness: tuple[Expr, ...] = ()  # of the period that ends at `incomplete[0]`, and of those before it
    incomplete: Floats = field(default_factory=lambda: np.zeros(0))  # those periods' edges, latest first
    by_category: tuple[tuple[Expr, ...], ...] = ()  # the mean and arguments of each, if the level has categories
    # One entry for each observed value:
    report: Integers = field(default_factory=_no_rows)
    unit: Integers = field(default_factory=_no_rows)
    values: Floats = field(default_factory=lambda: np.zeros(0))
    highest: Floats = field(default_factory=lambda: np.zeros(0))  # above the value where only an interval is known
    trials: Floats | None = None
    lines: Integers = field(default_factory=_no_rows)
    source: str = ""  # the table, for messages
    files: tuple[str, ...] = ()  # those that `lines` refers to
    place: str = ""  # of the stream in the config

    @property
    def expressions(self) -> tuple[Expr, ...]:
        outputs = (part for category in self.outputs for part in category)
        delay_args = self.delay.args if self.delay else ()
        return (*outputs, *delay_args, *self.weekday, *self.completeness)

    @property
    def outputs(self) -> tuple[tuple[Expr, ...], ...]:
        """The mean and arguments, for each category or for the whole."""
        return self.by_category or ((self.mean, *self.args),)

    @property
    def data(self) -> Floats:
        """(3, row): the value, the trials, and the upper end of an interval."""
        trials = np.zeros(len(self.values)) if self.trials is None else self.trials
        return np.array([self.values, trials, self.highest])

    @property
    def terms(self) -> list[Terms]:
        return self.likelihood.terms(self) if len(self.values) else []

    @property
    def exact(self) -> np.ndarray:
        return self.values == self.highest

    @property
    def held(self) -> Floats:
        """When each report reads covariates and switches. One that closes a period must not see what starts then."""
        return self.times - (1e-6 if self.counts_flows and self.frequency.lead == 0 else 0)

    @property
    def end(self) -> float:
        """The last time that it reads."""
        return float(np.max(self.ends if self.counts_flows else self.times))

    def reporting_at(self, times: Floats, begins: Floats, ends: Floats) -> Stream:
        """The same operator with other reports, and no values."""
        none, empty = _no_rows(), np.zeros(0)
        rows = replace(self, report=none, unit=none, lines=none, values=empty, highest=empty)
        return replace(rows, times=times, begins=begins, ends=ends, trials=None if self.trials is None else empty)
