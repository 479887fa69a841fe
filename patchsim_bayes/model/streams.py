"""Observation streams: what was measured, when and where, and how it relates to the model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from patchsim_bayes.model.expression import Expr, Floats, Integers, Varies


def _no_rows() -> Integers:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Stream:
    """A stream reports at `times`. Each report's flows cover `period` days, which end `lead` days after its time."""

    name: str
    mean: Expr
    likelihood: str
    args: tuple[Expr, ...]
    per: Varies  # what the reports tell apart; they are totals over the rest
    times: Floats  # (report,), in days from the start
    period: float
    lead: float
    dated: bool  # whether the user gave dates rather than times
    # One entry for each observed value:
    report: Integers = field(default_factory=_no_rows)
    unit: Integers = field(default_factory=_no_rows)
    values: Floats = field(default_factory=lambda: np.zeros(0))
    trials: Floats | None = None
    lines: Integers = field(default_factory=_no_rows)
    source: str = ""  # the file that `lines` refers to
    place: str = ""  # of the stream in the config

    def without_values(self, times: Floats) -> Stream:
        """The same operator, reporting at other times."""
        none = _no_rows()
        trials = None if self.trials is None else np.zeros(0)
        return replace(self, times=times, report=none, unit=none, values=np.zeros(0), trials=trials, lines=none)
