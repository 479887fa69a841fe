"""`Backtest`: the origins to forecast from."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.keys.options import BACKTEST_KEYS
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.streams import Stream

_USUAL_COUNT = 8
_MOST_ORIGINS = 10_000


def origin_label(origin: float, dated: bool) -> str:
    return date.fromordinal(int(origin)).isoformat() if dated else f"{origin:.10g}"


def read_origins(
    setting: Setting | None, given: Setting | None, reports: Sequence[Reports], first: Stream, horizon: float
) -> list[float]:
    """Day numbers, or times if the observations have those. `given` is a list that overrides the config."""
    fields = setting.fields(BACKTEST_KEYS) if setting else {}
    dated = reports[0].dated
    if "origins" in fields and len(fields) > 1:
        fields["origins"].fail("there is also a range.", "Give `origins`, or else `from`, `to` and `every`.")
    if chosen := given or fields.get("origins"):
        return _listed_origins(chosen, dated)

    ends = _ends_of_periods(reports[0], first)
    candidates = reports[0].vintages if len(reports[0].vintages) > 1 else ends
    latest = _origin(fields["to"], dated) if "to" in fields else ends[-1] - horizon
    candidates = candidates[candidates <= latest]
    if "from" in fields:
        candidates = candidates[candidates >= _origin(fields["from"], dated)]
    every = fields["every"].number(0, MAX_DAYS) if "every" in fields else _usual_spacing(reports[0], first)
    if not len(candidates):
        cause = f"no date of {quoted(reports[0].name)} can be an origin"
        cause += " in this range." if "to" in fields else f", with {horizon:g} days of later data to score."
        raise InputError(setting.place if setting else "Backtest", cause, "List the `origins`, or shorten the horizon.")
    if "from" in fields:
        return _spaced(candidates, every)
    latest_first = _spaced(candidates[::-1], every)
    return sorted(latest_first[:_USUAL_COUNT])


def _origin(setting: Setting, dated: bool) -> float:
    return float(day_of(setting)) if dated else setting.number(most=MAX_DAYS)


def _listed_origins(setting: Setting, dated: bool) -> list[float]:
    items = setting.items()
    if not 0 < len(items) <= _MOST_ORIGINS:
        setting.fail(f"there are {len(items)} origins.", f"Give from 1 to {_MOST_ORIGINS:,}.")
    return sorted({_origin(item, dated) for item in items})


def _ends_of_periods(reports: Reports, stream: Stream) -> Floats:
    """Counts that are dated by their start are known only at their end."""
    stamps = np.unique(reports.stamps)
    frequency = stream.frequency
    is_dated_by_start = frequency.lead > reports.dated
    if not (is_dated_by_start and stream.counts_flows):
        return stamps
    if frequency.months_from is not None:
        frequency = replace(frequency, months_from=0)
    return frequency.spans(stamps)[1] - reports.dated


def _usual_spacing(reports: Reports, stream: Stream) -> float:
    """The least days between origins. With 0, every report is one."""
    if stream.frequency.period <= 1:
        return 7.0
    return stream.frequency.period if "rolling" in reports.table.options else 0


def _spaced(candidates: Floats, every: float) -> list[float]:
    kept: list[float] = []
    for origin in candidates.tolist():
        if not kept or abs(origin - kept[-1]) > every - 1e-9:
            kept.append(origin)
    return kept
