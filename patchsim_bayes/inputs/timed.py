"""`Covariates` and `Events`: tables by day or date."""

from datetime import date

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.calendars import days_of
from patchsim_bayes.inputs.patches import Patches
from patchsim_bayes.inputs.setting import Setting
from patchsim_bayes.inputs.sources import Sources
from patchsim_bayes.inputs.streams import MAX_DAYS
from patchsim_bayes.inputs.table import Table
from patchsim_bayes.inputs.transitions import read_arrow
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.description import Event, Model
from patchsim_bayes.model.expression import ONE, Expr, Floats, Varies
from patchsim_bayes.model.limits import check_memory
from patchsim_bayes.model.schedule import Schedule, scheduled
from patchsim_bayes.model.timeline import off_grid

_ROLES = ("day", "date", "patch", "group")


def _times(table: Table, start: date | None) -> tuple[str, Floats]:
    """The column that says when, and its times in days from the start."""
    if "day" in table.options or not table.find("date"):
        return table.column("day"), np.round(table.numbers(table.column("day"), negative=True), 9)
    if start is None:
        table.setting.fail(f"{table.source} has dates, but nothing says which date is t = 0.", "Add a StartDate.")
    return table.column("date"), days_of(table, table.column("date")).astype(float) - start.toordinal()


def read_covariate(
    text: str, setting: Setting, model: Model, patches: Patches, sources: Sources, notices: Notices
) -> Expr:
    """Each value holds until the next one for its patch."""
    table = sources.table(setting, (*_ROLES, "value"))
    (when, times), (per, unit, keys) = _times(table, model.start), patches.locate(table)
    table.refuse_repeats({when: times, **keys}, "Keep one row, or name the `patch` column.")
    if not per and len(model.strata.patches) > 1:
        notices.note(f"{table.source} has no patch column, so {text} is the same in every patch.")
    values = table.numbers(table.value_column(text, [when, *keys]), missing=True, negative=True)
    times, level = np.unique(times, return_inverse=True)
    check_memory(3 * len(times) * model.strata.size, f"the covariate {text}")
    grid = np.full((len(times), len(model.strata.first_of(per))), np.nan)
    grid[level, unit] = values
    grid, first = pd.DataFrame(grid).ffill().to_numpy(), int(np.searchsorted(times, 0, side="right")) - 1
    if len(lacking := np.flatnonzero(np.isnan(grid[first]) | (first < 0))):
        inside = f" for patch {quoted(model.strata.label(model.strata.first_of(per)[lacking[0]]))}" * bool(per)
        rows = np.flatnonzero(unit == lacking[0])
        place = table.place(rows[np.argmin(level[rows])]) if len(rows) else table.source
        origin = f"StartDate {model.start}" if when != table.find("day") else "day 0"
        raise InputError(
            place, f"{text} has no value{inside} at the start of the run.", f"Add a row on or before {origin}."
        )
    return scheduled(Schedule.holding(times[first:], grid[first:, model.strata.unit_of(per) if per else [0]]), per)


def read_event(setting: Setting, model: Model, patches: Patches, sources: Sources) -> Event:
    keys = (*_ROLES, "count", "move", "delay", "fraction")
    fields = setting.fields((*keys, "file", "where", "exclude"), required=["move", "file"])
    source, target = read_arrow(fields["move"], fields["move"].text("a move such as S -> V"), model.compartments)
    table = sources.table(setting, keys)
    (when, times), (_, stratum, ids) = _times(table, model.start), patches.locate_strata(table)
    table.refuse_repeats({when: times, **ids})
    counts = table.numbers(table.column("count"))
    times = np.round(times + (fields["delay"].number(-MAX_DAYS, MAX_DAYS) if "delay" in fields else 0), 9)
    table.refuse(times < 0, when, "is before the run starts.", "Start earlier, or put these people under Initial.")
    if model.solver != "ode":
        cause = f"falls inside a step of the {model.solver} solver."
        table.refuse(off_grid(times, model.time_step), when, cause, "Choose a TimeStep that divides the event's time.")
    times, firsts, level = np.unique(times, return_index=True, return_inverse=True)
    check_memory(2 * len(times) * model.strata.size, f"the events in {table.source}")
    grid = np.zeros((len(times), model.strata.size))
    grid[level, stratum] = counts
    fraction = fields["fraction"].expression() if "fraction" in fields else ONE
    pulses = scheduled(Schedule.pulses(times, grid), Varies.STRATUM)
    return Event(source, target, times, pulses, fraction, setting.place, tuple(map(table.place, firsts)))
