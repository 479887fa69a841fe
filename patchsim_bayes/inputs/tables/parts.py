"""Rows that `rename` or finer age bands bring together, as parts of one place or group."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import counted, listed, quoted
from patchsim_bayes.inputs.tables.table import Mask, Part, Table
from patchsim_bayes.model.expressions.graph import Floats, Integers

_WHOLE = 1 - 1e-6  # of a group's years


def merged_rows(table: Table, keys: dict[str, Any]) -> Mask:
    """Those with the `keys` of an earlier row, but of another part. Keys map columns to their values as understood."""
    if not (parts := table.part_codes(keys)):
        return np.zeros(len(table), dtype=bool)
    return (pd.DataFrame(keys).duplicated() & ~pd.DataFrame(keys | parts).duplicated()).to_numpy()


def refuse_parts(table: Table, keys: dict[str, Any], reason: str, remedy: str) -> None:
    """Fails if two different parts have the same keys."""
    merged = merged_rows(table, keys)
    if not merged.any():
        return
    frame = pd.DataFrame(keys)
    row = int(np.argmax(merged))
    first = int(np.argmax((frame == frame.iloc[row]).all(axis=1).to_numpy()))
    cells = table.cells.iloc[[row, first]]
    column = next(column for column in keys if column in table.parts and cells[column].nunique() > 1)
    pair = f"{quoted(cells[column].iloc[0])} and {quoted(cells[column].iloc[1])} on {table.line(cells.index[1])}"
    table.fail(row, f"{column} {pair} are brought together, but {reason}.", remedy)


def refuse_finer_bands(table: Table, columns: Collection[str], reason: str, remedy: str) -> None:
    for column in columns:
        if column in table.parts:
            table.refuse(_shares(table, column) < _WHOLE, column, f"is only part of a group, and {reason}.", remedy)


def _shares(table: Table, column: str) -> Floats:
    return table.mapped(column, lambda cell: table.parts[column].get(cell, Part(cell)).share, float)


def incomplete_sums(table: Table, keys: dict[str, Any], when: str, sums: Integers) -> Mask:
    """(sum,): those that lack a part, and so are missing. `sums` says which each row is added to.

    A place that is absent only from the first or last sums may have been split or merged, so those are kept.
    """
    parts = table.part_codes(keys)
    places = {column: values for column, values in keys.items() if column != when}
    rows = pd.DataFrame({"sum": sums, "when": keys[when], "place": _codes(places), "part": _codes(parts)})
    lacking_ages = np.zeros(sums.max() + 1, dtype=bool)
    by_age = []
    for column in keys:
        if column not in table.parts:
            continue
        shares = _shares(table, column)
        if shares.min() < _WHOLE:
            by_age.append(f"part of {column}")
            others = {name: codes for name, codes in parts.items() if name != by_age[-1]}
            lacking_ages |= _lacks_ages(rows.assign(share=shares, other=_codes({"sum": sums} | others)))
    renamed = {name: codes for name, codes in parts.items() if name not in by_age}
    between, at_an_end = _lacks_a_place(rows.assign(part=_codes({"place": rows["place"]} | renamed)))
    missing = (lacking_ages | between) & (table.choice("repeated") != "sum")
    zeros = f"If a part with no row had no cases, {table.how_to_add('absent: zero')}."
    kept = (lacking_ages | between | at_an_end) & ~missing
    for lacking, outcome in ((missing, "treated as missing"), (kept, "fitted as they are, and may be too low")):
        if lacking.any():
            table.notices.warn(
                f"{table.place_of(lacking[sums])}: {counted(lacking.sum(), 'sum lacks', 'sums lack')} the row of one "
                f"of the places or age bands that are added up. Such sums are {outcome}. {zeros}"
            )
    return missing


def _codes(columns: dict[str, Any]) -> Integers | int:
    """A number for each combination of the columns' values."""
    return pd.DataFrame(columns).groupby(list(columns)).ngroup().to_numpy() if columns else 0


def _lacks_ages(rows: pd.DataFrame) -> Mask:
    covered = rows.drop_duplicates(["other", "part"]).groupby(["sum", "other"])["share"].sum()
    return (covered.groupby("sum").min() < _WHOLE).to_numpy()


def _lacks_a_place(rows: pd.DataFrame) -> tuple[Mask, Mask]:
    """(sum,): those with only some of the parts of their fullest, between fuller sums and at either end."""
    rows = rows.drop_duplicates(["sum", "part"])
    rows = rows.assign(count=rows.groupby("sum")["part"].transform("size"))
    is_fullest = rows["count"] == rows.groupby("place")["count"].transform("max")
    rows = rows.assign(short=~is_fullest & rows["part"].isin(rows["part"][is_fullest]))
    sums = rows.groupby("sum").agg({"place": "first", "when": "first", "count": "first", "short": "all"})
    between = fewer_than_neighbours(sums[["place", "when"]], "when", sums["count"].to_numpy())
    return between, sums["short"].to_numpy() & ~between


def fewer_than_neighbours(keys: pd.DataFrame, when: str, counts: Integers) -> Mask:
    """The sums of fewer rows than an earlier and a later one of the same place."""
    # The constant column is a place for a table that has none.
    rows = keys.reset_index(drop=True).assign(**{"(rows)": counts, " ": 0}).sort_values(when)
    places = [column for column in rows if column not in (when, "(rows)")]
    before, after = (ordered.groupby(places)["(rows)"].cummax().sort_index() for ordered in (rows, rows[::-1]))
    return counts < np.minimum(before, after).to_numpy()


def outdated(table: Table, rows: pd.DataFrame) -> Mask:
    """The rows that a later `vintage` replaces. The frame's other columns say which rows stand for the same value.

    Each part is revised on its own. One that later vintages no longer have has been renamed or merged.
    """
    same = [column for column in rows if column != "vintage"]
    vintages = rows["vintage"].to_numpy()
    latest = rows.groupby(same)["vintage"].transform("max").to_numpy()
    if not (parts := table.part_codes(table.cells.columns)):
        return vintages < latest
    rows = rows.assign(**parts)
    is_revised = vintages < rows.groupby([*same, *parts])["vintage"].transform("max").to_numpy()
    is_discontinued = rows.groupby(list(parts))["vintage"].transform("max").to_numpy() < latest
    return is_revised | is_discontinued


def warn_of_unused_renames(table: Table, columns: Collection[str]) -> None:
    """In a table that defines ids, nothing else would show that one was misspelt."""
    if not table.renames or not isinstance(table.options["rename"].value, dict):
        return
    used = {part.name for column in columns for part in table.parts.get(column, {}).values()}
    if unused := [old for old in table.renames if old not in used]:
        place = table.options["rename"].place
        table.notices.warn(f"{place}: no row that is read from {table.source} has {listed(map(quoted, unused), 5)}.")
