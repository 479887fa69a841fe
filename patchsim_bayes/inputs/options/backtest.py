"""`Backtest`: the origins to forecast from."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.spec.streams import Stream

_KEYS = ("origins", "from", "to", "every")
_USUAL_COUNT, _MOST = 8, 10_000


def origin_label(origin: float, dated: bool) -> str:
    return date.fromordinal(int(origin)).isoformat() if dated else f"{origin:.10g}"


def read_origins(
    setting: Setting | None, given: Setting | None, reports: Sequence[Reports], first: Stream, horizon: float
) -> list[float]:
    """Day numbers, or times if the observations have those. `given` is a list that overrides the config."""
    fields, dated = setting.fields(_KEYS) if setting else {}, reports[0].dated

    def when(each: Setting) -> float:
        return float(day_of(each)) if dated else each.number(most=MAX_DAYS)

    if "origins" in fields and len(fields) > 1:
        fields["origins"].fail("there is also a range.", "Give `origins`, or else `from`, `to` and `every`.")
    if (chosen := given or fields.get("origins")) is not None:
        if not 0 < len(chosen.items()) <= _MOST:
            chosen.fail(f"there are {len(chosen.items())} origins.", f"Give from 1 to {_MOST:,}.")
        return sorted({when(each) for each in chosen.items()})
    ends = np.unique(reports[0].stamps)
    if first.frequency.lead > dated and first.counts_flows:  # dated by their start, and known at their end
        frequency = first.frequency if first.frequency.months_from is None else replace(first.frequency, months_from=0)
        ends = frequency.spans(ends)[1] - dated
    origins = reports[0].vintages if len(reports[0].vintages) > 1 else ends
    origins = origins[origins <= when(fields["to"])] if "to" in fields else origins[origins <= ends[-1] - horizon]
    origins = origins[origins >= when(fields["from"])] if "from" in fields else origins
    every = (
        7.0 if first.frequency.period <= 1 else first.frequency.period if "rolling" in reports[0].table.options else 0
    )
    every = fields["every"].number(0, MAX_DAYS) if "every" in fields else every
    kept: list[float] = []
    for origin in origins.tolist() if "from" in fields else origins.tolist()[::-1]:
        if not kept or abs(origin - kept[-1]) > every - 1e-9:
            kept.append(origin)
    if not kept:
        cause = f"no date of {quoted(reports[0].name)} can be an origin"
        cause += " in this range." if "to" in fields else f", with {horizon:g} days of later data to score."
        raise InputError(setting.place if setting else "Backtest", cause, "List the `origins`, or shorten the horizon.")
    return kept if "from" in fields else sorted(kept[:_USUAL_COUNT])
