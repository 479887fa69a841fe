"""`NetworkFile`: the weights between patches, which may change by day."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.structure import DIRECTIONS, NETWORK_KEYS
from patchsim_bayes.inputs.keys.tables import STAMP_KEYS
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import merged_rows, refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import read_stamps
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Floats, Integers

_SUM_TOLERANCE = 0.002  # on commuting shares, which are often rounded to three decimals


@dataclass(frozen=True)
class Links:
    """Edges between patches, whose rows are the exposed patch or home."""

    matrix: Matrix  # with the weights of the first day
    days: Floats
    weights: Floats  # (day, edge)
    source_is_row: bool = False


def read_links(
    setting: Setting, commuting: bool, start: date | None, patches: Patches, sources: Sources, since: float = 0
) -> Links:
    """`since` is when the network is first needed, which for a scenario's is later than t = 0."""
    roles, notices = ("source", "target", "weight"), sources.notices
    table, when, days = timed_rows(
        sources.table(setting, NETWORK_KEYS, lambda wide: matrix_as_long(wide, roles, patches.ids)),
        start,
        sources.as_of,
        since,
    )
    size, ids = len(patches.strata.patches), patches.strata.patches
    source, target = (table.lookup(table.column(role), ids, patches.source) for role in ("source", "target"))
    stayers = table.choice("stayers", "rest", "none")
    if stayers and not commuting:
        table.options["stayers"].fail("only commuters stay at home.", "Add `Coupling: commuting`, or remove this.")
    ends = {table.column("source"): source, table.column("target"): target}
    weights = numbers_in(table, table.column("weight"), whole=stayers == "rest")
    dated = {when: days} if when else {}
    _check_merged_patches(table, ends, dated, weights, commuting)
    kept, (weights,) = summed(table, ends | dated, weights, counts=True)
    table, source, target, days = table.rows(kept), source[kept], target[kept], days[kept]
    days, level = np.unique(days, return_inverse=True)
    source_is_row = _source_is_row(
        table, commuting, Matrix(size * len(days), level * size + source, level * size + target, weights), notices
    )
    rows, columns = (source, target) if source_is_row else (target, source)

    if stayers == "rest":
        level, rows, columns, weights = _with_the_rest_at_home(table, patches, level, rows, columns, weights)
        return Links(*by_day(size, rows, columns, level, weights, days), source_is_row)
    sums = np.bincount(level * size + rows, weights, len(days) * size)
    own_sums = sums[level * size + rows]
    normalize = table.options["normalize"].flag() if "normalize" in table.options else None
    if normalize:
        weights = weights / np.where(own_sums > 0, own_sums, 1)
    elif commuting:
        _check_shares(table, own_sums, as_given=normalize is False, notices=notices)
    if commuting and normalize is not False and not stayers:
        _warn_if_nobody_stays(table, level * size + rows, np.where(rows == columns, weights, 0), own_sums)
    if commuting and normalize is not False and len(absent := np.flatnonzero(sums == 0)):
        notices.note(
            f"{table.source}: nobody leaves {listed((quoted(ids[each]) for each in np.unique(absent % size)), 5)}."
        )
        level, weights = np.append(level, absent // size), np.append(weights, np.ones(len(absent)))
        rows, columns = np.append(rows, absent % size), np.append(columns, absent % size)
    return Links(*by_day(size, rows, columns, level, weights, days), source_is_row)


def _check_merged_patches(
    table: Table, ends: dict[str, Integers], dated: dict[str, Floats], weights: Floats, commuting: bool
) -> None:
    """Numbers of people add up. What holds for each person of a patch would have to be averaged over its parts."""
    if not table.parts or table.flag("line_list") or (weights.max() > 1 and (commuting or table.flag("normalize"))):
        return
    source = table.column("source")
    if commuting:
        remedy = "Give numbers of people, with `stayers: rest` or `normalize: true`."
        refuse_parts(table, {source: ends[source]} | dated, "the shares of different homes do not add up", remedy)
        return
    exposed = source if _direction(table) == "target_infects_source" else table.column("target")
    if (merged := merged_rows(table, {exposed: ends[exposed]} | dated)).any():
        table.notices.warn(
            f"{table.place_of(merged)}: `rename` adds up the weights of several exposed patches. That is right for "
            "numbers of people, but weights per head would have to be averaged. To do so, give a row for each new id."
        )


def _with_the_rest_at_home(
    table: Table, patches: Patches, level: Integers, homes: Integers, places: Integers, people: Floats
) -> tuple[Integers, Integers, Integers, Floats]:
    """The edges as shares of each home, from numbers of people. A row from a home to itself is part of that rest."""
    size, count = len(patches.strata.patches), level.max() + 1
    population, people = patches.population.reshape(size, -1).sum(axis=1), np.where(homes == places, 0, people)
    away = np.bincount(level * size + homes, people, count * size)
    if (over := away[level * size + homes] > population[homes] * (1 + 1e-9)).any():
        row = table.earliest(over)
        home = f"home {quoted(patches.strata.patches[homes[row]])}, which has {population[homes[row]]:.10g}"
        cause = f"{away[level[row] * size + homes[row]]:.10g} people leave {home}."
        table.fail(row, cause, "Under `stayers: rest` each weight is the people who commute on one day.")
    if 0 < people.max() < 1:
        remedy = "Multiply each by its home's population, or else give the share that stays, and remove `stayers`."
        table.options["stayers"].fail("the weights must be people, but they look like shares.", remedy)
    every_level, every_home = np.divmod(np.arange(count * size), size)
    rows, divisors = np.append(homes, every_home), np.where(population > 0, population, 1)
    weights = np.append(people / divisors[homes], np.maximum(1 - away / divisors[every_home], 0))
    return np.append(level, every_level), rows, np.append(places, every_home), weights


def _warn_if_nobody_stays(table: Table, home: Integers, staying: Floats, sums: Floats) -> None:
    if (empty := (np.bincount(home, staying)[home] == 0) & (sums > 0)).any():
        homes = table.cells[table.column("source")][empty].unique()
        table.notices.warn(
            f"{table.place_of(empty)}: no row leads from {listed(map(quoted, homes), 3)} to itself, so everyone who "
            "lives there spends the day elsewhere. If the weights are the people who leave, "
            f"{table.how_to_add('stayers: rest')}; if nobody stays, `stayers: none`."
        )


def timed_rows(table: Table, start: date | None, as_of: AsOf, since: float) -> tuple[Table, str, Floats]:
    """The rows from the network at `since` on, the column that says when if there is one, and each row's day."""
    dates = table.find("date")
    is_snapshot = dates and table.cells[dates].nunique() == 1 and not (since and start)
    if not (table.find("day") or (dates and not is_snapshot) or table.options.keys() & set(STAMP_KEYS)):
        if is_snapshot:
            table.note("every row has the same date, so this network is taken to hold throughout.")
        return table, "", np.zeros(len(table))
    if table.find("day") and "date" not in table.options:
        table = table.with_role("day", table.column("day"))
    stamps = read_stamps(table)
    days = stamps.since(start, first_day=True)
    cause = f"is the first, so the {'scenario' if since else 'run'} starts with none of these rows."
    remedy = "Give the scenario that as its `from`." if since else "Add rows for day 0, or the StartDate."
    stamps.table.refuse((days == days.min()) & (days > since), stamps.column, cause, remedy)
    if not len((stamps := stamps.known(as_of, start)).table):
        table.setting.fail("there is no network by the origin.", "If it is known in advance, add `planned: true`.")
    table, days = stamps.table, stamps.since(start, first_day=True)
    early = days < days[days <= since].max()
    table = table.without(early, "later rows replace them by " + ("the scenario's start" if since else "t = 0"))
    return table, stamps.column, np.where(days > since, days, 0)[~early]


def by_day(
    size: int, rows: Integers, columns: Integers, level: Integers, weights: Floats, days: Floats
) -> tuple[Matrix, Floats, Floats]:
    """A later day's rows replace the whole network, so an edge that they leave out has weight 0."""
    edges, edge = np.unique(rows * size + columns, return_inverse=True)
    check_memory(4 * len(days) * len(edges), "the changing network")
    table = np.zeros((len(days), len(edges)))
    np.add.at(table, (level, edge), weights)
    return Matrix(size, edges // size, edges % size, table[0]), days, table


def _check_shares(table: Table, sums: Floats, as_given: bool, notices: Notices) -> None:
    if not (faults := np.abs(sums - 1) > _SUM_TOLERANCE).any():
        return
    row = int(np.argmax(faults))
    cause = (
        f"the shares of home {quoted(table.cells[table.column('source')].iloc[row])} add up to {sums[row]:.6g}, not 1."
    )
    if as_given:
        notices.warn(f"{table.place(row)}: {cause} They are used as given.")
    else:
        remedy = f"If these are the people who leave, {table.how_to_add('stayers: rest')}."
        table.fail(row, cause, f"{remedy} If they are counts that include those who stay, add `normalize: true`.")


def _direction(table: Table) -> str:
    usual = "target_infects_source" if table.find("day") else "source_infects_target"
    return table.choice("direction", *DIRECTIONS) or usual


def _source_is_row(table: Table, commuting: bool, as_written: Matrix, notices: Notices) -> bool:
    if commuting:
        if "direction" in table.options:
            table.options["direction"].fail("under commuting the source is always home.", "Remove `direction`.")
        notices.note(f"{table.source}: each row is the share of its source (home) that spends the day in its target.")
        return True
    direction = _direction(table)
    if "direction" not in table.options and table.find("day") and (as_written.sparse != as_written.sparse.T).nnz:
        (other,) = DIRECTIONS.keys() - {direction}
        remedy = f"If {DIRECTIONS[other]}, {table.how_to_add(f'direction: {other}')}."
        notices.warn(f"{table.source} has a day column, so {DIRECTIONS[direction]} ({direction}). {remedy}")
    else:
        notices.note(f"{table.source}: {DIRECTIONS[direction]} ({direction}).")
    return direction == "target_infects_source"
