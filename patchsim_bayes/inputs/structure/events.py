"""`Events`: people moved on given days, between compartments or between strata."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from patchsim_bayes.errors import counted, listed
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.structure import EVENT, EVENT_BETWEEN_STRATA_KEYS, EVENT_WITHIN_STRATA_KEYS
from patchsim_bayes.inputs.structure.movements import members_of
from patchsim_bayes.inputs.structure.transitions import has_arrow, read_arrow
from patchsim_bayes.inputs.tables import running_totals
from patchsim_bayes.inputs.tables.headers import warn_if_named_as_rate
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_finer_bands, refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.resets import first_after_resets, with_reset_column
from patchsim_bayes.inputs.tables.rolling import check_rolling, rows_apart, window_of
from patchsim_bayes.inputs.tables.scale import scale_of_rows, warn_of_rounding
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.inputs.tables.timestamps import Stamps, read_stamps
from patchsim_bayes.limits import MAX_DAYS, check_memory
from patchsim_bayes.model.equations.timeline import off_grid
from patchsim_bayes.model.expressions.graph import ONE, Floats, Integers, Varies
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.events import Event, Transfer
from patchsim_bayes.model.spec.model import Model, whole_of
from patchsim_bayes.model.spec.strata import Level

# Counts are kept by time and stratum, unless there would be more cells than both of these allow.
_FEW_CELLS = 1e6
_CELLS_PER_ROW = 10


class _Rows(NamedTuple):
    """Each row's time, the stratum that it takes people from, and how many."""

    table: Table
    times: Floats
    strata: Integers
    sizes: Floats

    def at(self, rows: Integers | Mask) -> "_Rows":
        return _Rows(self.table.rows(rows), self.times[rows], self.strata[rows], self.sizes[rows])


def _new_counts(table: Table, column: str, stratum: Integers, counts: Floats) -> Floats:
    """The rows are in order of stratum and time. A running total starts from 0, so its first value is an event too."""
    known = ~np.isnan(counts)
    if not table.flag("cumulative"):
        if known.any():
            running_totals.warn_if_running_total(table.rows(known), stratum[known], counts[known])
        return np.where(known, counts, 0)
    series = stratum + np.cumsum(first_after_resets(table, stratum))
    if table.choice("slips") != "kept":
        slipped = running_totals.slips_in(series, counts)
        running_totals.warn_of_slips(table, slipped, column, "totals that leap and soon come back. Those are left out")
        known &= ~slipped
    running_totals.warn_of_resets(table, stratum, np.where(known, counts, np.nan))
    rises = np.zeros(len(counts))
    continues_series = np.diff(series[known], prepend=-1) == 0
    rises[known] = np.where(continues_series, np.diff(counts[known], prepend=0), counts[known])
    falls = rises < 0
    if falls.any():
        table.notices.warn(
            f"{table.place_of(falls)}: the running total has {counted(falls.sum(), 'fall')}. Falls are taken "
            "for corrections, and move nobody."
        )
    return np.maximum(rises, 0)


def _scaled(table: Table, patches: Patches, stratum: Integers, counts: Floats) -> Floats:
    if "scale" not in table.options:
        return counts
    scaled = counts * scale_of_rows(table, patches, Level(patches.strata, Varies.STRATUM), stratum)
    warn_of_rounding(table, scaled)
    return np.round(scaled)


def _apart(table: Table, stratum: Integers, times: Floats, absent: Mask, window: float) -> Mask:
    """Under `rolling`, the rows that are used. A window without a row would silently move nobody."""
    is_used = ~absent
    is_used[~absent] = rows_apart(stratum[~absent], times[~absent], window)
    table.tell_left_out(~is_used, f"each count covers {counted(window, 'day')}, so they overlap the rows that are used")
    continues_stratum = np.diff(stratum[is_used], prepend=-1) == 0
    follows_a_gap = continues_stratum & (np.diff(times[is_used], prepend=0) > window + 1e-9)
    if follows_a_gap.any():
        table.notices.warn(
            f"{table.rows(is_used).place_of(follows_a_gap)}: there is no count for {counted(window, 'day')} earlier, "
            "so nobody is moved for some days before these. If somebody was, add that row."
        )
    return is_used


def read_event(setting: Setting, model: Model, patches: Patches, sources: Sources) -> Event:
    move = setting.fields(EVENT.keys)["move"]
    if has_arrow(move):
        return _within_strata(setting, move, model, patches, sources)
    return _between_strata(setting, members_of(move, model), model, patches, sources)


def _within_strata(setting: Setting, move: Setting, model: Model, patches: Patches, sources: Sources) -> Event:
    source, target = read_arrow(move, move.text(), model.named_compartments)
    stamps = read_stamps(sources.table(setting, EVENT_WITHIN_STRATA_KEYS, lambda wide: patches.as_long(wide, "count")))
    check_rolling(stamps)
    stamps = with_reset_column(stamps).known(sources.as_of, model.start)
    rows = _counts_moved(stamps, model, patches)
    in_effect, times = _in_the_run(rows.table, stamps.column, rows.times, rows.sizes, model)
    rows = rows.at(in_effect)._replace(times=times)
    arrival = target and model.stages_of(target)[0]
    event = _event(rows, f"{source or ''} -> {target or ''}".strip())
    event = replace(event, source=source, target=arrival)
    members = model.stages_of(source) if source else ()
    cells = len(event.times) * model.strata.size
    if len(members) > 1 or cells > max(_FEW_CELLS, _CELLS_PER_ROW * len(times)):
        destinations = (arrival,) * max(len(members), 1) if arrival else ()
        ends = rows.strata if arrival else np.full_like(rows.strata, -1)
        return _as_transfer(event, rows, members, destinations, ends)
    check_memory(2 * cells, f"the events in {rows.table.source}")
    grid = np.zeros((len(event.times), model.strata.size))
    grid[np.searchsorted(event.times, times), rows.strata] = rows.sizes
    return replace(event, counts=scheduled(Schedule.pulses(event.times, grid), Varies.STRATUM))


def _counts_moved(stamps: Stamps, model: Model, patches: Patches) -> _Rows:
    """One row for each stratum and time that has any, in that order."""
    table = stamps.table
    if not len(table):
        return _Rows(table, np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0))
    _, strata, ids = patches.locate_strata(table)
    times = stamps.since(model.start)
    column = table.column("count")
    warn_if_named_as_rate(table, column)
    counts = numbers_in(table, column, missing=bool(table.from_header), whole="scale" not in table.options)
    absent = np.isnan(counts)
    if absent.any():
        table.note(f"{counted(absent.sum(), 'cell has', 'cells have')} no count, so nothing happens there.")
        if not table.flag("cumulative"):
            counts = np.where(absent, 0, counts)
    kept, (counts,) = summed(table, {stamps.column: times, **ids}, counts, when=stamps.column, counts=True)
    order = np.lexsort((times[kept], strata[kept]))
    kept = kept[order]
    rows = _Rows(table.rows(kept), times[kept], strata[kept], counts[order])
    if "rolling" in table.options:
        rows = rows.at(_apart(rows.table, rows.strata, rows.times, absent[kept], window_of(table, stamps.dated)))
    counts = _scaled(rows.table, patches, rows.strata, rows.sizes)
    return rows._replace(sizes=_new_counts(rows.table, column, rows.strata, counts))


def _between_strata(
    setting: Setting, members: tuple[str, ...], model: Model, patches: Patches, sources: Sources
) -> Event:
    stamps = read_stamps(sources.table(setting, EVENT_BETWEEN_STRATA_KEYS)).known(sources.as_of, model.start)
    table = stamps.table
    if not members:
        setting.fail("the model has no compartments to move.", "Remove this.")
    origins = _strata_of(table, "source", patches)
    ends = _strata_of(table, "target", patches)
    origin_column = table.find("source") or stamps.column
    table.refuse(origins < 0, origin_column, "is empty.", "For people who enter, use `move: -> S`.")
    sizes, proportional = _sizes(table)
    if proportional.any():
        _check_proportions(table.rows(proportional), stamps.column, stamps.codes[proportional], origins[proportional])
    sizes = _scaled(table, patches, origins, sizes)
    times = stamps.since(model.start) if len(table) else np.zeros(0)
    in_effect, times = _in_the_run(table, stamps.column, times, np.where(proportional, 0, sizes), model)
    rows = _Rows(table.rows(in_effect), times, origins[in_effect], sizes[in_effect])
    event = _event(rows, f"{listed(dict.fromkeys(map(whole_of, members)), 300)} between strata")
    return replace(
        _as_transfer(event, rows, members, members, ends[in_effect]),
        proportional=proportional[in_effect].astype(np.intp),
        binomial=table.choice("draw") == "binomial",
    )


def _check_proportions(table: Table, when: str, dates: Integers, origins: Integers) -> None:
    """For the rows that give one, which can be neither scaled nor added up."""
    if "scale" in table.options:
        table.options["scale"].fail("it is for counts, and some rows give a proportion.", "Give those their own table.")
    origin = {column: origins for role in ("source", "source_group") if (column := table.find(role))}
    reason = "a proportion of one part is not one of the whole"
    remedy = "Give counts, or one row for each new id."
    refuse_parts(table, {when: dates} | origin, reason, remedy)
    refuse_finer_bands(table, origin, reason, remedy)


def _strata_of(table: Table, role: str, patches: Patches) -> Integers:
    """-1 where the patch is empty, or with one patch and no column for it, the group."""
    strata = patches.strata
    stratum = np.zeros(len(table), dtype=np.intp)
    needs_patch = len(strata.patches) > 1 or len(strata.groups) < 2
    patch = table.column(role) if needs_patch else table.find(role)
    group = table.column(f"{role}_group") if len(strata.groups) > 1 else None
    given = table.mapped(str(patch or group), lambda cell: cell != "", bool)
    if given.any() and patch and patches.table is not None:
        stratum[given] = table.rows(given).lookup(patch, strata.patches, patches.source) * max(len(strata.groups), 1)
    if given.any() and group and patches.group_table is not None:
        stratum[given] += patches.groups_of(table.rows(given), group)
    return np.where(given, stratum, -1)


def _sizes(table: Table) -> tuple[Floats, Mask]:
    """Each row's size, and which are proportions. With both columns, as in SimInf, a count of 0 is none."""
    whole = "scale" not in table.options
    shares = table.find("proportion")
    if shares is None:
        return numbers_in(table, table.column("count"), whole=whole), np.zeros(len(table), dtype=bool)
    column = table.find("count")
    counts = numbers_in(table, column, missing=True, whole=whole) if column else np.full(len(table), np.nan)
    given = numbers_in(table, shares, missing=bool(column))
    table.refuse(given > 1, shares, "is above 1.", "Give a share, such as 0.25.")
    table.refuse(np.isnan(counts) & np.isnan(given), shares, "is empty, and so is the count.", "Give one of the two.")
    table.refuse((counts > 0) & (given > 0), shares, "stands beside a count.", "Give one of the two.")
    is_share = (given > 0) | np.isnan(counts)
    return np.where(is_share, given, counts), is_share


def _in_the_run(table: Table, when: str, times: Floats, counts: Floats, model: Model) -> tuple[Integers, Floats]:
    """The rows that take effect, in order of time and else as they stand, and when they do."""
    delay = table.options["delay"].number(-MAX_DAYS, MAX_DAYS) if "delay" in table.options else 0
    times = np.round(times + delay, 9)
    early = times < 0
    if early.any():
        table.notices.warn(
            f"{table.place_of(early)}: {counted(early.sum(), 'event')} before {model.when(0)}, with a count of "
            f"{counts[early].sum():.10g} in all, are left out. If they matter, put those people under `Initial`, or "
            "set an earlier `StartDate`."
        )
    if model.solver.stepwise:
        cause = f"falls inside a step of the {model.solver.name} solver."
        remedy = "Choose a TimeStep that divides the event's time."
        table.refuse(off_grid(times, model.time_step) & ~early, when, cause, remedy)
    rows = np.argsort(times, kind="stable")[early.sum() :]
    return rows, times[rows]


def _event(rows: _Rows, label: str) -> Event:
    """Which as yet moves nobody."""
    table = rows.table
    times, firsts = np.unique(rows.times, return_index=True)
    return Event(
        source=None,
        target=None,
        times=times,
        counts=ONE,
        fraction=table.options["fraction"].expression() if "fraction" in table.options else ONE,
        place=table.setting.place,
        rows=tuple(map(table.place, firsts)),
        label=label,
    )


def _as_transfer(
    event: Event, rows: _Rows, members: tuple[str, ...], destinations: tuple[str, ...], ends: Integers
) -> Transfer:
    return Transfer(
        **vars(event),
        members=members,
        destinations=destinations,
        starts=np.append(np.searchsorted(rows.times, event.times), len(rows.times)),
        origins=rows.strata,
        ends=ends,
        sizes=rows.sizes,
        proportional=np.zeros_like(ends),
    )
