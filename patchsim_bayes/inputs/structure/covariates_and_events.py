"""`Covariates` and `Events`: tables by day or date."""

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.structure.transitions import read_arrow
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import TABLE_KEYS, Sources
from patchsim_bayes.inputs.tables.timestamps import STAMP_KEYS, read_stamps
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.equations.timeline import off_grid
from patchsim_bayes.model.expressions.graph import ONE, Expr, Varies, constant
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.model import Event, Model

_ROLES = (*STAMP_KEYS, "patch", "group", "planned")


def read_covariate(
    text: str, setting: Setting, model: Model, patches: Patches, sources: Sources, since: float = 0
) -> Expr:
    """Each value holds until the next one for its patch. That of a week or a month holds from its first day."""
    stamps = read_stamps(
        sources.table(setting, (*_ROLES, "value", "missing"), lambda wide: patches.as_long(wide, "value", text))
    ).known(sources.as_of, model.start)
    if not len(stamps.table):
        setting.fail(f"{text} has no value by the origin.", "If it is known in advance, add `planned: true`.")
    table, when, times = stamps.table, stamps.column, stamps.since(model.start, first_day=True)
    per, unit, keys = patches.locate(table)
    table.refuse_repeats({when: times, **keys}, "Keep one row, or name the `patch` column.")
    if not per and len(model.strata.patches) > 1:
        sources.notices.note(f"{table.source} has no patch column, so {text} is the same in every patch.")
    values = numbers_in(table, table.value_column(text, [when, *keys]), missing=True, negative=True)
    times, level = np.unique(times, return_inverse=True)
    check_memory(3 * len(times) * model.strata.size, f"the covariate {text}")
    grid = np.full((len(times), len(model.strata.first_of(per))), np.nan)
    grid[level, unit] = values
    grid, first = pd.DataFrame(grid).ffill().to_numpy(), int(np.searchsorted(times, since, side="right")) - 1
    if len(lacking := np.flatnonzero(np.isnan(grid[first]) | (first < 0))):
        inside = model.strata.inside(model.strata.first_of(per)[lacking[0]], "for") if per else ""
        rows = np.flatnonzero(unit == lacking[0])
        place = table.place(rows[np.argmin(level[rows])]) if len(rows) else table.source
        origin = model.when(since) if since else f"StartDate {model.start}" if stamps.dated else "day 0"
        cause = f"{text} has no value{inside} at the start of the {'scenario' if since else 'run'}."
        raise InputError(place, cause, f"Add a row on or before {origin}.")
    return scheduled(Schedule.holding(times[first:], grid[first:, model.strata.unit_of(per) if per else [0]]), per)


def read_event(setting: Setting, model: Model, patches: Patches, sources: Sources) -> Event:
    keys = (*_ROLES, "count", "move", "delay", "fraction")
    fields = setting.fields((*TABLE_KEYS, *keys), required=["move", "file"])
    source, target = read_arrow(fields["move"], fields["move"].text("a move such as S -> V"), model.compartments)
    stamps = read_stamps(sources.table(setting, keys, lambda wide: patches.as_long(wide, "count")))
    stamps = stamps.known(sources.as_of, model.start)
    fraction = fields["fraction"].expression() if "fraction" in fields else ONE
    if not len(stamps.table):
        return Event(source, target, np.zeros(0), constant(0), fraction, setting.place, ())
    table, when, times = stamps.table, stamps.column, stamps.since(model.start)
    _, stratum, ids = patches.locate_strata(table)
    table.refuse_repeats({when: times, **ids})
    counts = numbers_in(table, table.column("count"), missing=bool(table.from_header), whole=True)
    if (absent := np.isnan(counts)).any():
        table.note(f"{absent.sum():,} cell(s) have no count, so nothing happens there.")
        counts = np.where(absent, 0, counts)
    times = np.round(times + (fields["delay"].number(-MAX_DAYS, MAX_DAYS) if "delay" in fields else 0), 9)
    table.refuse(times < 0, when, "is before the run starts.", "Start earlier, or put these people under Initial.")
    if model.solver != "ode":
        cause = f"falls inside a step of the {model.solver} solver."
        table.refuse(off_grid(times, model.time_step), when, cause, "Choose a TimeStep that divides the event's time.")
    times, firsts, level = np.unique(times, return_index=True, return_inverse=True)
    check_memory(2 * len(times) * model.strata.size, f"the events in {table.source}")
    grid = np.zeros((len(times), model.strata.size))
    grid[level, stratum] = counts
    pulses = scheduled(Schedule.pulses(times, grid), Varies.STRATUM)
    return Event(source, target, times, pulses, fraction, setting.place, tuple(map(table.place, firsts)))
