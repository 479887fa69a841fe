"""Wide tables, with a column for each patch, group or date, as long ones."""

import re
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import reduce

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.ages import age_ranges, first_out_of_order
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.grid import columns_of, frame_of
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.formats.numerals import readings_of
from patchsim_bayes.inputs.tables.numbers import floats_in
from patchsim_bayes.inputs.tables.stacking import file_has
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.inputs.tables.timestamps import period_columns, stamp_columns

_TIME = re.compile(r"(?:(?:day|time|t)[ _=]?)?([0-9]{1,4}(?:\.[0-9]+)?)", re.IGNORECASE)
_MARKED_DATE = re.compile(r"[0-9][0-9WM./-]{3,9} ?(?:[*†‡]+|[a-z]|[(\[].*[)\]])")
_AGES = r"\d{1,3}[-_]\d{1,3}|\d{1,3}(?:\+|_?plus)|<\d{1,3}"  # in a header, beside another id


def melted(table: Table, wide: Sequence[int], role: str, value: str, labels: Sequence[str] | None = None) -> Table:
    """The columns at these positions become the column `value`, and their headers the column `role`."""
    cells, count = table.cells, len(table)
    kept = sorted(set(range(cells.shape[1])) - set(wide))
    rows = np.tile(np.arange(count), len(wide))
    headers = pd.Categorical(labels or [cells.columns[each] for each in wide]).repeat(count)
    columns = [cells.iloc[:, each].array[rows] for each in kept]
    columns += [headers, union_categoricals([cells.iloc[:, each].astype("category") for each in wide])]
    table.note(f"each column from {quoted(cells.columns[wide[0]])} to {quoted(cells.columns[wide[-1]])} is one {role}.")
    long = frame_of(columns, [*cells.columns[kept], role, value], cells.index.to_numpy()[rows])
    return replace(table.with_cells(long[_present_cells(table, wide)]), from_header=role)


def _present_cells(table: Table, wide: Sequence[int]) -> Mask | slice:
    """Those of the wide columns, one column after another. A stacked file speaks only of its own places or dates."""
    return file_has(table, table.cells.columns[list(wide)]).ravel() if table.files else slice(None)


def _renamed(table: Table, position: int, name: str) -> Table:
    names = [name if index == position else each for index, each in enumerate(table.cells.columns)]
    old = table.cells.columns[position]
    files = [file._replace(columns=(*file.columns, name)) if old in file.columns else file for file in table.files]
    return replace(table, cells=table.cells.set_axis(names, axis=1), files=tuple(files))


def _others(table: Table, taken: Sequence[str | None]) -> list[int]:
    """The positions of the named columns that have no role and are no filter."""
    resets = table.options["resets"].text("a column's name") if "resets" in table.options else None
    spoken_for = {each.lower() for each in (*taken, *table.filters, resets, "") if each is not None}
    return [index for index, each in enumerate(table.cells.columns) if each.lower() not in spoken_for]


def _names_any(table: Table, positions: Sequence[int], *known: Ids) -> bool:
    return any(ids.position(table.cells.columns[each], any_case=True) >= 0 for ids in known for each in positions)


def _names_ages(table: Table, headers: Sequence[str], groups: Ids) -> bool:
    """Whether the model has age groups, and most of the headers are ages too, if perhaps in other bands."""
    if table.format_version < 3 or not any(age_ranges(groups.known)):
        return False
    return 2 * sum(map(bool, age_ranges(list(map(groups.renamed, headers))))) > len(headers)


def series_as_long(table: Table, names: Sequence[str], places: Sequence[Ids], groups: Ids) -> Table:
    """A table of values by time and place. `names` are what its column of values would be called if it were long."""
    places, groups = [table.matcher(ids.known) for ids in places], table.matcher(groups.known)
    if "columns" in table.options:
        return _chosen_series(table, names[0], places, groups)
    if names[0] in table.options or any(map(table.named, names)):
        return table
    stamps, patch, group = stamp_columns(table), table.find("patch"), table.find("group")
    others = _others(table, [*stamps, *period_columns(table), patch, group])
    headers = {each: table.cells.columns[each] for each in others}
    if stamps and not patch and _names_any(table, others, *places):
        return melted(table, others, "patch", names[0])
    if stamps and not group and (_names_any(table, others, groups) or _names_ages(table, [*headers.values()], groups)):
        return melted(table, others, "group", names[0])
    if stamps:
        return table
    if _names_any(table, others[1:], *places) and not patch and all(map(spelling_of, table.cells.iloc[:50, 0])):
        return melted(_renamed(table, 0, "date"), [each for each in others if each], "patch", names[0])
    # R puts an X before a header that starts with a digit.
    dated = {each: re.sub(r"^X(?=\d)", "", text) for each, text in headers.items()}
    dated = {each: text for each, text in dated.items() if spelling_of(text) or re.fullmatch(r"[\d/.-]{8,10}", text)}
    timed = {each: match[1] for each, text in headers.items() if (match := _TIME.fullmatch(text))}
    if not (wide := dated or timed):
        return table
    _warn_of_unread_dates(table, [header for position, header in headers.items() if position not in wide])
    if not patch and (ids := [each for each in range(min(wide)) if _holds_ids(table, each, places[0])]):
        table = _renamed(table, ids[0], "patch")
    return melted(table, list(wide), "date" if dated else "time", names[0], list(wide.values()))


def _warn_of_unread_dates(table: Table, unread: list[str]) -> None:
    """An agency may mark a header, as in "2024*" or "2024 (provisional)"."""
    if marked := [header for header in unread if _MARKED_DATE.fullmatch(header)]:
        table.notices.warn(
            f"{table.source}: the values under {listed(map(quoted, marked), 5)} are left out, since that is not a "
            "plain date or time. Correct the header, or list the columns to read under `columns`."
        )


def _chosen_columns(table: Table, roles: Sequence[str], groups: Sequence[str] = ()) -> dict[int, dict[str, str]]:
    """By position, what `columns` makes of each header: the parts of a pattern, or for a list the whole under ""."""
    setting, headers = table.options["columns"], list(table.cells.columns)
    if isinstance(setting.value, dict):
        setting.fail("YAML has read the braces as a mapping.", 'Put the pattern in quotes: columns: "{patch}_cases".')
    parts = re.split(r"\{(\w+)\}", setting.value.strip()) if isinstance(setting.value, str) else []
    if len(parts) < 2:
        columns = [table.chosen(each) for each in setting.items()] or setting.fail("the list is empty.", "Name some.")
        return {headers.index(each): {"": each} for each in columns}
    holes = parts[1::2]
    if not {*holes} <= {*roles} or len({*holes}) < len(holes):
        setting.fail("the pattern is not understood.", f"It may hold {listed(f'{{{e}}}' for e in roles)}, once each.")
    # Beside another hole a group is matched by its name, since a patch's may hold the sign that parts the two.
    group = "|".join(map(re.escape, sorted(groups, key=len, reverse=True))) if groups and len(holes) > 1 else ".+"
    group += f"|{_AGES}" if group != ".+" and table.format_version >= 3 and any(age_ranges(groups)) else ""
    parts[::2], parts[1::2] = map(re.escape, parts[::2]), (f"(?P<{e}>{group if e == 'group' else '.+'})" for e in holes)
    free = _others(table, [*stamp_columns(table), *period_columns(table)])
    matches = {index: re.fullmatch("".join(parts), headers[index], re.I) for index in free}
    if not any(matches.values()):
        setting.fail(f"no column of {table.source} matches.", f"Its columns are {listed(map(quoted, headers))}.")
    return {index: match.groupdict() for index, match in matches.items() if match}


def _chosen_series(table: Table, value: str, places: Sequence[Ids], groups: Ids) -> Table:
    if value in table.options:
        table.options[value].fail("there is also `columns`.", "Keep one: `columns` is for a wide table.")
    chosen = _chosen_columns(table, ("patch", "group", "date", "time"), [*groups.known, *table.renames])
    labels = {role: [each[role] for each in chosen.values()] for role in next(iter(chosen.values()))}
    if whole := labels.pop("", None):
        labels = {_role_of(table, whole, places, groups): whole}
    if "patch" not in labels and not table.find("patch") and labels.keys() & {"date", "time"}:
        ids = [each for each in range(min(chosen)) if _holds_ids(table, each, places[0])]
        table = _renamed(table, ids[0], "patch") if ids else table
    # No column that is left may pass for one of the new ones.
    taken = [
        index for index, each in enumerate(table.cells) if each.lower() in (*labels, value) and index not in chosen
    ]
    table, (role, *others) = reduce(lambda own, index: _renamed(own, index, ""), taken, table), labels
    long = melted(table, list(chosen), role, value, labels[role])
    present = _present_cells(table, list(chosen))
    more = {each: pd.Categorical(labels[each]).repeat(len(table))[present] for each in others}
    return reduce(
        lambda own, key: own.with_role(key, key), [*labels, value], long.with_cells(long.cells.assign(**more))
    )


def _role_of(table: Table, headers: list[str], places: Sequence[Ids], groups: Ids) -> str:
    def names(known: Ids) -> bool:
        return any(known.position(each, any_case=True) >= 0 for each in headers)

    if not table.find("patch") and any(map(names, places)):
        return "patch"
    if names(groups) or _names_ages(table, headers, groups):
        return "group"
    if stamp_columns(table) and len(places[0].known) > 1:
        remedy = 'If a name holds more than the id, give a pattern, as in `columns: "Cases_{patch}"`.'
        table.options["columns"].fail(f"none of {listed(map(quoted, headers), 3)} is a patch or a group.", remedy)
    return "patch" if stamp_columns(table) else "date" if all(map(spelling_of, headers)) else "time"


def labelled(table: Table) -> Table:
    """A matrix with no header, with its `labels` as the header and the first column."""
    setting, cells = table.options["labels"], table.cells
    labels = [each.text("an id") for each in setting.items()]
    if len({*labels}) < len(labels):
        setting.fail("an id is listed twice.", "Give each row of the matrix its own.")
    if pair := first_out_of_order(labels):
        table.notices.warn(
            f"{setting.place}: {quoted(pair[0])} comes after {quoted(pair[1])}. List the ages as the matrix has them, "
            "which is usually from young to old."
        )

    header = [each for each in cells.columns if each]
    if header != labels and sorted(header) == sorted(labels):
        setting.fail(f"{table.source} names its columns itself, as {listed(header)}.", "Remove `labels`.")

    def only_counts(line: pd.Series) -> bool:
        """As the header or the index that R or pandas gives a bare matrix."""
        own = [re.sub("^[VvXx]", "", each) for each in line.tolist()[-len(labels) :]]
        return any(own == [str(first + index) for index in range(len(labels))] for first in (0, 1))

    cells = cells[1:] if len(cells) == len(labels) + 1 and only_counts(cells.iloc[0]) else cells
    cells = cells.iloc[:, 1:] if cells.shape[1] == len(labels) + 1 and only_counts(cells.iloc[:, 0]) else cells
    if cells.shape != (len(labels),) * 2:
        cause = f"there are {len(labels)} labels, but {table.source} has {len(cells)} rows of {cells.shape[1]} cells."
        setting.fail(cause, "Give an id for each row and column. If the file names them itself, remove `labels`.")
    columns = [pd.Categorical(labels), *(cells.iloc[:, index].array for index in range(len(labels)))]
    return table.with_cells(frame_of(columns, ["", *labels], cells.index))


def _holds_ids(table: Table, position: int, known: Ids) -> bool:
    cells = table.cells.iloc[:, position].unique()
    return 2 * sum(known.position(cell) >= 0 for cell in cells) > len(cells)


def matrix_as_long(table: Table, roles: tuple[str, str, str], known: Ids) -> Table:
    """Rows are the first role, unless their column is named for the second. An empty cell is no link."""
    (*ends, value), known = roles, table.matcher(known.known)
    found, stamps = [table.find(role) for role in ends], stamp_columns(table)
    if value in table.options or table.named(value):
        return table
    if all(found):
        others = _others(table, found)
        dated = [each for each in others if spelling_of(table.cells.columns[each])]
        return melted(table, dated, "date", value) if dated and not stamps else table
    headers = [column for file in table.files for column in file.columns] or list(table.cells.columns)
    of_groups = "focal_group" in roles
    if len(table) == len(headers) and (
        min(known.position(each, True) for each in headers) >= 0 or (of_groups and _are_all_bands(headers))
    ):
        table.note("it has no column of ids, so its rows are taken to be in the order of its header.")
        own = [pd.Categorical(headers), *(each.array for _, each in table.cells.items())]
        table = table.with_cells(frame_of(own, ["", *table.cells.columns], table.cells.index))
    rows, columns = ends[::-1] if found[1] else ends
    first = next((index for index, each in enumerate(table.cells.columns) if each not in stamps), 0)
    long = table if any(found) else _renamed(table, first, rows)
    others = _others(long, [long.find(rows), *stamps])
    is_square = len(table) + 1 == table.cells.shape[1] == len(known.known)
    if is_square and not np.isnan(np.fmax(*astuple(readings_of(table.cells.columns)))).any():
        remedy = f"To give the ids in their order, {table.how_to_add(f'labels: [{listed(known.known, 3)}]')}."
        raise InputError(table.source, "this is a matrix with no header.", remedy)
    columns_named = [long.cells.columns[each] for each in others]
    if not _names_any(long, others, known) and not _is_labelled_square(long, rows, columns_named):
        return table
    table.note(f"it is a matrix, with a row for each {rows}.")
    long = melted(long, others, columns, value)
    absent = (long.cells[value] == "").to_numpy()
    if value != "weight" or stamps:
        return long.rows(~absent)
    is_link = ~absent & (floats_in(long, value) != 0)
    if of_groups:  # whose zeros show that a group with no contacts was not just forgotten
        for role in ends:
            groups = long.factorized(long.column(role))[0]
            is_link |= ~absent & (np.bincount(groups, is_link)[groups] == 0)
    return long.rows(is_link)


def _are_all_bands(headers: list[str]) -> bool:
    return all(age_ranges(headers)) and not any(re.fullmatch(r"[\d.]+", header) for header in headers[1:])


def _is_labelled_square(table: Table, rows: str, headers: list[str]) -> bool:
    """Whether its rows and columns have the same ids, though these are not the model's."""
    return len(headers) > 1 and set(headers) == set(table.distinct(table.column(rows))[1])


def groups_as_long(table: Table) -> Table:
    """A table of populations, with a column for each group."""
    if table.find("group") or table.find("population") or not (others := _others(table, [table.find("patch")])):
        return table
    return melted(table, others, "group", "population")


def by_patch_as_long(table: Table, quantities: Sequence[str]) -> Table:
    """A table with a column for each patch, whose first column names the quantities. A lone row needs no name."""
    names, wanted = list(table.cells.columns), {each.lower() for each in quantities}
    if "patch" in table.options or not wanted.isdisjoint(each.lower() for each in names):
        return table
    rows = [names, *table.cells.to_numpy().tolist()]
    if wanted.isdisjoint(row[0].lower() for row in rows[1:]):
        if len(rows) > 2 or len(quantities) > 1 or table.find("patch") or np.isnan(floats_in(table, names[0])).any():
            return table
        rows = [["", *names], [quantities[0], *rows[1]]]
    table.note("each column is one patch.")
    columns = columns_of([list(column) for column in zip(*rows, strict=True)][1:])
    lines = np.full(len(rows[0]) - 1, table.cells.index[0])
    return table.with_cells(frame_of(columns, ["patch", *(row[0] for row in rows[1:])], lines))
