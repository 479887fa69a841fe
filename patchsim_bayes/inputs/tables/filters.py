"""The rows of a table that `where`, `exclude` and an entry's index leave."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.ids import Ids, as_id, folded
from patchsim_bayes.inputs.tables.table import Mask, Table

PATCH_ROLES = ("patch", "source", "target")
_GROUP_ROLES = ("group", "source_group", "target_group", "focal_group", "contributor_group")


def cells_named(setting: Setting) -> list[str]:
    """Null and "" both stand for an empty cell."""
    items = [setting] if setting.value is None else setting.items()
    return ["" if item.value is None or str(item.value).strip() == "" else item.text() for item in items]


def filtered(table: Table) -> Table:
    for wanted, setting in table.filters.items():
        column = table.chosen(setting, wanted)
        values = cells_named(setting)
        keep = _kept(table, column, values)
        if not keep.any():
            cause = f"no row of {table.source} has {wanted} {listed(map(quoted, values))}."
            setting.fail(cause, f"The column holds {listed(map(quoted, table.cells[column].unique()))}.")
        if "absent" in table.options or "line_list" in table.options:
            table = replace(table, left_out=(*table.left_out, *_places_removed(table, column, keep)))
        table = table.without(~keep, f"`where` keeps only {wanted} {listed(map(quoted, values))}")
    return table


def _kept(table: Table, column: str, wanted: list[str]) -> Mask:
    codes, cells = table.distinct(column)
    kept = _spellings(table, column, cells, wanted, accents=False)
    if others := sorted(_spellings(table, column, cells, wanted, accents=True) - kept):
        table.notices.warn(
            f"{table.source}: `where` leaves out {column} {listed(map(quoted, others), 5)}, which is spelt almost as "
            "one that it keeps. If they are the same, list both."
        )
    return _rows_of(codes, cells, kept)


def _spellings(table: Table, column: str, cells: list[str], wanted: list[str], accents: bool) -> set[str]:
    """The cells that are one of the wanted ids, by their new id or else by their old one.

    Without `accents`, a cell that differs by those counts only if no cell has the wanted letters.
    """
    renamed: set[str] = set()
    if table.renames and _holds_ids(table, column):
        new_ids = list(map(table.matcher(()).renamed, cells))
        renamed, wanted = _matched(table, column, dict(zip(cells, new_ids, strict=True)), wanted, accents)
    return renamed | _matched(table, column, {cell: as_id(cell) for cell in cells}, wanted, accents)[0]


def _matched(
    table: Table, column: str, ids: dict[str, str], wanted: list[str], accents: bool
) -> tuple[set[str], list[str]]:
    """The cells whose ids are wanted, and the wanted ids that no cell has."""
    known = Ids(list(dict.fromkeys(ids.values())))
    by_letters: dict[str, list[str]] = {}
    for name in known.known if table.format_version >= 3 else ():
        by_letters.setdefault(folded(name), []).append(name)
    matched, unmatched = set(), []
    for typed in wanted:
        alike = by_letters.get(folded(as_id(typed)), [])
        same = [name for name in alike if name.casefold() == as_id(typed).casefold()]
        names = alike if accents else same or alike
        if names:
            matched.update(names)
        elif (position := known.position(typed, column == table.from_header)) >= 0:
            matched.add(known.known[position])
        else:
            unmatched.append(typed)
    return {cell for cell, name in ids.items() if name in matched}, unmatched


def _holds_ids(table: Table, column: str) -> bool:
    roles = [role for role in (*PATCH_ROLES, *_GROUP_ROLES) if role in table.keys]
    named = [table.options[role].text("a column's name") if role in table.options else role for role in roles]
    return column.lower() in map(str.lower, named)


def _rows_of(codes: np.ndarray, cells: list[str], chosen: Collection[str]) -> Mask:
    return np.array([cell in chosen for cell in cells], dtype=bool)[codes]


def _places_removed(table: Table, column: str, keep: Mask) -> list[str]:
    """If a filter's column, such as the state, has one value in each patch, it chooses places rather than cases."""
    patch_column = table.find("patch")
    if not patch_column or patch_column == column:
        return []
    patches = table.cells[patch_column]
    if patches.is_unique or len(table.cells[[patch_column, column]].drop_duplicates()) > patches.nunique():
        return []
    return list(map(table.matcher(()).renamed, patches[~keep].unique()))


def of_its_index(table: Table) -> Table:
    """An entry that stands for several reads its own rows, if a column is named for the index."""
    scope = table.setting.scope
    for index, value in scope.bound.items():
        if column := table.named(index):
            values = scope.indices[index]
            has_value = table.lookup(column, values, f"the index {index}", index) == values.index(value)
            if not has_value.any():
                table.setting.fail(
                    f"no row of {table.source} has {index} {quoted(value)}.", "Name the values that it has."
                )
            table = table.with_cells(table.cells[has_value].drop(columns=column))
    return table


def of_patches(table: Table, column: str, wanted: list[str], patches: Collection[str] | None) -> Mask:
    """The rows that name one of the wanted patches, in any spelling but that of another of the model's `patches`.

    Those are None in the patch file itself, where every id is a patch of its own.
    """
    codes, cells = table.distinct(column)
    alike = _spellings(table, column, cells, wanted, accents=True)
    exact = set(map(as_id, wanted))
    spelt_out = {folded(cell) for cell in alike if as_id(cell) in exact}
    others = {
        cell
        for cell in alike
        if as_id(cell) not in exact and folded(cell) in spelt_out and (patches is None or as_id(cell) in patches)
    }
    return _rows_of(codes, cells, alike - others)


def excluded(table: Table, patches: Collection[str] | None) -> Table:
    if "exclude" not in table.options:
        return table
    setting = table.options["exclude"]
    dropped = cells_named(setting)
    if "population" in table.keys:
        table = replace(table, before_exclusion=table.cells)
    columns = [column for role in PATCH_ROLES if role in table.keys and (column := table.find(role))]
    if not columns:
        setting.fail(f"{table.source} has no patch column to exclude by.", "Name it with `patch: COLUMN`.")
    for column in columns:
        if len(table):
            table = table.without(of_patches(table, column, dropped, patches), "`exclude` names their patch")
    if not len(table):
        setting.fail(f"this leaves no rows in {table.source}.", "Exclude fewer patches.")
    return replace(table, left_out=(*table.left_out, *dropped))
