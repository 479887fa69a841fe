"""`NetworkFile`: the weights between patches, which may change by day."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.timestamps import STAMP_KEYS, read_stamps
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Floats, Integers

DIRECTIONS = {
    "source_infects_target": "each row's source infects its target",
    "target_infects_source": "each row's source is the exposed patch, as in PatchSim 0.1",
}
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
    keys = (*roles, *STAMP_KEYS, "direction", "normalize", "planned")
    table, when, days = _timed(
        sources.table(setting, keys, lambda wide: matrix_as_long(wide, roles, patches.ids)), start, sources.as_of, since
    )
    size, ids = len(patches.strata.patches), patches.strata.patches
    source, target = (table.lookup(table.column(role), ids, patches.source) for role in ("source", "target"))
    weights = numbers_in(table, table.column("weight"))
    table.refuse_repeats(
        {table.column("source"): source, table.column("target"): target} | ({when: days} if when else {})
    )
    days, level = np.unique(days, return_inverse=True)
    source_is_row = _source_is_row(
        table, commuting, Matrix(size * len(days), level * size + source, level * size + target, weights), notices
    )
    rows, columns = (source, target) if source_is_row else (target, source)

    sums = np.bincount(level * size + rows, weights, len(days) * size)
    own_sums = sums[level * size + rows]
    normalize = table.options["normalize"].flag() if "normalize" in table.options else None
    if normalize:
        weights = weights / np.where(own_sums > 0, own_sums, 1)
    elif commuting:
        _check_shares(table, own_sums, as_given=normalize is False, notices=notices)
    if commuting and normalize is not False and len(absent := np.flatnonzero(sums == 0)):
        notices.note(
            f"{table.source}: nobody leaves {listed((quoted(ids[each]) for each in np.unique(absent % size)), 5)}."
        )
        level, weights = np.append(level, absent // size), np.append(weights, np.ones(len(absent)))
        rows, columns = np.append(rows, absent % size), np.append(columns, absent % size)
    return Links(*_by_day(size, rows, columns, level, weights, days), source_is_row)


def _timed(table: Table, start: date | None, as_of: AsOf, since: float) -> tuple[Table, str, Floats]:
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
    cause = f"is the first, so the {'scenario' if since else 'run'} starts with no network."
    remedy = "Give the scenario that as its `from`." if since else "Add rows for day 0, or the StartDate."
    stamps.table.refuse((days == days.min()) & (days > since), stamps.column, cause, remedy)
    if not len((stamps := stamps.known(as_of, start)).table):
        table.setting.fail("there is no network by the origin.", "If it is known in advance, add `planned: true`.")
    table, days = stamps.table, stamps.since(start, first_day=True)
    early = days < days[days <= since].max()
    table = table.without(early, "later rows replace them by " + ("the scenario's start" if since else "t = 0"))
    return table, stamps.column, np.where(days > since, days, 0)[~early]


def _by_day(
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
        remedy = f"Count those who stay at home too. If these are counts, {table.how_to_add('normalize: true')}."
        table.fail(row, cause, remedy)


def _source_is_row(table: Table, commuting: bool, as_written: Matrix, notices: Notices) -> bool:
    if commuting:
        if "direction" in table.options:
            table.options["direction"].fail("under commuting the source is always home.", "Remove `direction`.")
        notices.note(f"{table.source}: each row is the share of its source (home) that spends the day in its target.")
        return True
    direction, other = reversed(DIRECTIONS) if table.find("day") else DIRECTIONS
    if "direction" in table.options:
        direction = table.options["direction"].choice(DIRECTIONS)
    if "direction" not in table.options and table.find("day") and (as_written.sparse != as_written.sparse.T).nnz:
        remedy = f"If {DIRECTIONS[other]}, {table.how_to_add(f'direction: {other}')}."
        notices.warn(f"{table.source} has a day column, so {DIRECTIONS[direction]} ({direction}). {remedy}")
    else:
        notices.note(f"{table.source}: {DIRECTIONS[direction]} ({direction}).")
    return direction == "target_infects_source"
