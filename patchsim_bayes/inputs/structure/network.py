"""`NetworkFile`: the weights between patches, which may change by day."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.structure import DIRECTIONS, EDGE_ROLES, NETWORK_KEYS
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


@dataclass(frozen=True)
class Edges:
    """One for each row of a table, in which the same two patches may be joined on several days."""

    size: int  # the number of patches
    days: Floats  # the distinct ones
    day: Integers  # (edge,), a position among those
    rows: Integers  # (edge,), patches
    columns: Integers
    weights: Floats

    @property
    def homes(self) -> Integers:
        """(edge,): a number for the patch of its row on its day."""
        return self.day * self.size + self.rows

    @property
    def sums(self) -> Floats:
        """Of the weights, by the numbers of `homes`."""
        return np.bincount(self.homes, self.weights, len(self.days) * self.size).astype(float)

    @property
    def transposed(self) -> "Edges":
        return replace(self, rows=self.columns, columns=self.rows)

    def with_loops(self, homes: Integers, weights: Floats) -> "Edges":
        """With an edge from each of these to itself."""
        day, patch = np.divmod(homes, self.size)
        return replace(
            self,
            day=np.append(self.day, day),
            rows=np.append(self.rows, patch),
            columns=np.append(self.columns, patch),
            weights=np.append(self.weights, weights),
        )

    def as_links(self, source_is_row: bool = False) -> Links:
        """A later day's rows replace the whole network, so an edge that they leave out has weight 0."""
        pairs, pair = np.unique(self.rows * self.size + self.columns, return_inverse=True)
        check_memory(4 * len(self.days) * len(pairs), "the changing network")
        weights = np.zeros((len(self.days), len(pairs)))
        np.add.at(weights, (self.day, pair), self.weights)
        matrix = Matrix(self.size, pairs // self.size, pairs % self.size, weights[0])
        return Links(matrix, self.days, weights, source_is_row)


def ends_of_edges(table: Table, patches: Patches) -> dict[str, Integers]:
    """Each row's source and target, by the name of their column."""
    columns = map(table.column, ("source", "target"))
    return {column: table.lookup(column, patches.strata.patches, patches.source) for column in columns}


def read_links(
    setting: Setting, commuting: bool, start: date | None, patches: Patches, sources: Sources, since: float = 0
) -> Links:
    """`since` is when the network is first needed, which for a scenario's is later than t = 0."""
    table = sources.table(setting, NETWORK_KEYS, lambda wide: matrix_as_long(wide, EDGE_ROLES, patches.ids))
    table, when, days = timed_rows(table, start, sources.as_of, since)
    ends = ends_of_edges(table, patches)
    stayers = table.choice("stayers")
    if stayers and not commuting:
        table.options["stayers"].fail("only commuters stay at home.", "Add `Coupling: commuting`, or remove this.")
    source = ends[table.column("source")]
    target = ends[table.column("target")]
    weights = numbers_in(table, table.column("weight"), whole=stayers == "rest")
    dated = {when: days} if when else {}
    _check_merged_patches(table, ends, dated, weights, commuting)
    kept, (weights,) = summed(table, ends | dated, weights, counts=True)
    table = table.rows(kept)
    days, day = np.unique(days[kept], return_inverse=True)
    edges = Edges(len(patches.strata.patches), days, day, source[kept], target[kept], weights)
    source_is_row = _source_is_row(table, commuting, edges, sources.notices)
    if not source_is_row:
        edges = edges.transposed
    if stayers == "rest":
        return _with_the_rest_at_home(table, patches, edges).as_links(source_is_row)
    return _as_weights_or_shares(table, patches, edges, commuting).as_links(source_is_row)


def _as_weights_or_shares(table: Table, patches: Patches, edges: Edges, commuting: bool) -> Edges:
    sums = edges.sums
    sum_of_home = sums[edges.homes]
    as_given = "normalize" in table.options and not table.flag("normalize")
    if table.flag("normalize"):
        edges = replace(edges, weights=edges.weights / np.where(sum_of_home > 0, sum_of_home, 1))
    elif commuting:
        _check_shares(table, sum_of_home, as_given)
    if not commuting or as_given:
        return edges
    if "stayers" not in table.options:
        _warn_if_nobody_stays(table, edges, sum_of_home)
    unlisted = np.flatnonzero(sums == 0)
    if not len(unlisted):
        return edges
    homes = [quoted(patches.strata.patches[patch]) for patch in np.unique(unlisted % edges.size)]
    table.note(f"nobody leaves {listed(homes, 5)}.")
    return edges.with_loops(unlisted, np.ones(len(unlisted)))


def _check_merged_patches(
    table: Table, ends: dict[str, Integers], dated: dict[str, Floats], weights: Floats, commuting: bool
) -> None:
    """Numbers of people add up. What holds for each person of a patch would have to be averaged over its parts."""
    if not table.parts or table.flag("line_list"):
        return
    are_people = weights.max() > 1 and (commuting or table.flag("normalize"))
    if are_people:
        return
    source = table.column("source")
    if commuting:
        remedy = "Give numbers of people, with `stayers: rest` or `normalize: true`."
        refuse_parts(table, {source: ends[source]} | dated, "the shares of different homes do not add up", remedy)
        return
    exposed = source if _direction(table) == "target_infects_source" else table.column("target")
    merged = merged_rows(table, {exposed: ends[exposed]} | dated)
    if merged.any():
        table.notices.warn(
            f"{table.place_of(merged)}: `rename` adds up the weights of several exposed patches. That is right for "
            "numbers of people, but weights per head would have to be averaged. To do so, give a row for each new id."
        )


def _with_the_rest_at_home(table: Table, patches: Patches, edges: Edges) -> Edges:
    """The edges as shares of each home, from numbers of people. A row from a home to itself is part of that rest."""
    population = patches.population.reshape(edges.size, -1).sum(axis=1)
    people = np.where(edges.rows == edges.columns, 0, edges.weights)
    away = replace(edges, weights=people).sums
    over = away[edges.homes] > population[edges.rows] * (1 + 1e-9)
    if over.any():
        row = table.earliest(over)
        patch = edges.rows[row]
        home = f"home {quoted(patches.strata.patches[patch])}, which has {population[patch]:.10g}"
        cause = f"{away[edges.homes[row]]:.10g} people leave {home}."
        table.fail(row, cause, "Under `stayers: rest` each weight is the people who commute on one day.")
    if 0 < people.max() < 1:
        remedy = "Multiply each by its home's population, or else give the share that stays, and remove `stayers`."
        table.options["stayers"].fail("the weights must be people, but they look like shares.", remedy)
    divisors = np.where(population > 0, population, 1)
    every_home = np.arange(len(away))
    staying = np.maximum(1 - away / divisors[every_home % edges.size], 0)
    return replace(edges, weights=people / divisors[edges.rows]).with_loops(every_home, staying)


def _warn_if_nobody_stays(table: Table, edges: Edges, sum_of_home: Floats) -> None:
    staying = np.bincount(edges.homes, np.where(edges.rows == edges.columns, edges.weights, 0))
    empty = (staying[edges.homes] == 0) & (sum_of_home > 0)
    if empty.any():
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
    is_timed = table.find("day") or (dates and not is_snapshot) or table.options.keys() & STAMP_KEYS.keys()
    if not is_timed:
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
    stamps = stamps.known(as_of, start)
    if not len(stamps.table):
        table.setting.fail("there is no network by the origin.", "If it is known in advance, add `planned: true`.")
    days = stamps.since(start, first_day=True)
    early = days < days[days <= since].max()
    table = stamps.table.without(early, "later rows replace them by " + ("the scenario's start" if since else "t = 0"))
    return table, stamps.column, np.where(days > since, days, 0)[~early]


def _check_shares(table: Table, sums: Floats, as_given: bool) -> None:
    faults = np.abs(sums - 1) > _SUM_TOLERANCE
    if not faults.any():
        return
    row = int(np.argmax(faults))
    home = table.cells[table.column("source")].iloc[row]
    cause = f"the shares of home {quoted(home)} add up to {sums[row]:.6g}, not 1."
    if as_given:
        table.notices.warn(f"{table.place(row)}: {cause} They are used as given.")
    else:
        remedy = f"If these are the people who leave, {table.how_to_add('stayers: rest')}."
        table.fail(row, cause, f"{remedy} If they are counts that include those who stay, add `normalize: true`.")


def _direction(table: Table) -> str:
    usual = "target_infects_source" if table.find("day") else "source_infects_target"
    return table.choice("direction") or usual


def _is_symmetric(edges: Edges) -> bool:
    """On every day."""
    weights = Matrix(edges.size * len(edges.days), edges.homes, edges.transposed.homes, edges.weights).sparse
    return not (weights != weights.T).nnz


def _source_is_row(table: Table, commuting: bool, as_written: Edges, notices: Notices) -> bool:
    if commuting:
        if "direction" in table.options:
            table.options["direction"].fail("under commuting the source is always home.", "Remove `direction`.")
        notices.note(f"{table.source}: each row is the share of its source (home) that spends the day in its target.")
        return True
    direction = _direction(table)
    if "direction" not in table.options and table.find("day") and not _is_symmetric(as_written):
        (other,) = DIRECTIONS.keys() - {direction}
        remedy = f"If {DIRECTIONS[other]}, {table.how_to_add(f'direction: {other}')}."
        notices.warn(f"{table.source} has a day column, so {DIRECTIONS[direction]} ({direction}). {remedy}")
    else:
        notices.note(f"{table.source}: {DIRECTIONS[direction]} ({direction}).")
    return direction == "target_infects_source"
