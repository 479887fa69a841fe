"""A table's groups among the model's: by their ids, and else by the ages that they stand for."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.formats.ages import AgeRange, Bands, age_ranges
from patchsim_bayes.inputs.tables.table import Part, Table
from patchsim_bayes.model.expressions.graph import Integers


@dataclass(frozen=True)
class GroupLabels:
    """The distinct cells of a column of groups."""

    codes: Integers  # (row,)
    cells: list[str]
    groups: Integers  # (cell,): the model's group with that id, or -1
    ranges: list[AgeRange | None]  # (cell,), or empty if every cell is a group's id


def group_labels(table: Table, column: str, groups: Bands, home: str) -> GroupLabels:
    codes, cells = table.distinct(column)
    positions = table.positions(column, cells, groups.names, home, "group")
    if positions.min(initial=0) >= 0 or table.format_version < 3 or not any(groups.ranges):
        return GroupLabels(codes, cells, positions, [])
    # The cells of rows that have been left out still show how the file spells its bands.
    spelt = list(dict.fromkeys([*cells, *getattr(table.cells[column].array, "categories", ())]))
    ranges = age_ranges(list(map(table.matcher(groups.names).renamed, spelt)))
    by_cell = [groups.ranges[group] if group >= 0 else ages for group, ages in zip(positions, ranges, strict=False)]
    return GroupLabels(codes, cells, positions, by_cell)


def lookup_groups(table: Table, column: str, groups: Bands, home: str, bands: Bands | None = None) -> Integers:
    """Each row's position among the groups, or among `bands` of them. A finer age band is a part of its group."""
    labels = group_labels(table, column, groups, home)
    bands = bands or groups
    positions = np.where(labels.groups >= 0, np.array(bands.band_of)[labels.groups], -1)
    ranges = labels.ranges or [groups.ranges[group] if group >= 0 else None for group in labels.groups]
    if labels.ranges:
        positions = np.where(positions >= 0, positions, list(map(bands.holding, ranges)))
    unknown = positions < 0
    if unknown.any():
        wider = np.array([bool(bands.spanned_by(ages)) for ages in ranges]) & unknown
        if (wider == unknown).all():
            _refuse_wider(table, column, wider[labels.codes], groups, home)
        table.refuse_unknown((unknown & ~wider)[labels.codes], column, groups.names, home, "group")
    _record_parts(table, column, labels.cells, ranges, [bands.ranges[position] for position in positions])
    return positions[labels.codes]


def _refuse_wider(table: Table, column: str, rows: np.ndarray, groups: Bands, home: str) -> None:
    wider = listed(map(quoted, table.cells[column][rows].unique()))
    cause = f"the ages {wider} span several of the groups of {home}, {listed(map(quoted, groups.names))}."
    table.fail(table.earliest(rows), cause, "Nothing says how to share a value among them, so give each its own row.")


def _record_parts(
    table: Table, column: str, cells: list[str], ranges: list[AgeRange | None], wholes: list[AgeRange | None]
) -> None:
    if ranges == wholes:
        return
    parts = table.parts.setdefault(column, {})
    matcher = table.matcher(())
    for cell, ages, whole in zip(cells, ranges, wholes, strict=True):
        if ages and whole:
            parts[cell] = Part(matcher.old_id(cell) or ages.label, whole.share_in([ages]))
