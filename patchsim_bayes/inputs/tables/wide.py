"""Wide tables, with a column for each patch, group or date, as long ones."""

import re
from collections.abc import Sequence
from dataclasses import replace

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
_HOLE = re.compile(r"\{(\w+)\}")
_HOLE_ROLES = ("patch", "group", "date", "time")
_AGES = r"\d{1,3}[-_]\d{1,3}|\d{1,3}(?:\+|_?plus)|<\d{1,3}"  # in a header, beside another id


def melted(table: Table, wide: Sequence[int], role: str, value: str, labels: Sequence[str] | None = None) -> Table:
    """The columns at these positions become the column `value`, and their headers the column `role`."""
    cells, count = table.cells, len(table)
    kept = sorted(set(range(cells.shape[1])) - set(wide))
    rows = np.tile(np.arange(count), len(wide))
    headers = pd.Categorical(labels or [cells.columns[position] for position in wide]).repeat(count)
    columns = [cells.iloc[:, position].array[rows] for position in kept]
    columns += [headers, union_categoricals([cells.iloc[:, position].astype("category") for position in wide])]
    table.note(f"each column from {quoted(cells.columns[wide[0]])} to {quoted(cells.columns[wide[-1]])} is one {role}.")
    long = frame_of(columns, [*cells.columns[kept], role, value], cells.index.to_numpy()[rows])
    return replace(table.with_cells(long[_present_cells(table, wide)]), from_header=role)


def _present_cells(table: Table, wide: Sequence[int]) -> Mask | slice:
    """Those of the wide columns, one column after another. A stacked file speaks only of its own places or dates."""
    return file_has(table, table.cells.columns[list(wide)]).ravel() if table.files else slice(None)


def _renamed(table: Table, position: int, name: str) -> Table:
    names = [name if index == position else header for index, header in enumerate(table.cells.columns)]
    old = table.cells.columns[position]
    files = [file._replace(columns=(*file.columns, name)) if old in file.columns else file for file in table.files]
    return replace(table, cells=table.cells.set_axis(names, axis=1), files=tuple(files))


def _others(table: Table, taken: Sequence[str | None]) -> list[int]:
    """The positions of the named columns that have no role and are no filter."""
    resets = table.options["resets"].text("a column's name") if "resets" in table.options else None
    spoken_for = {header.lower() for header in (*taken, *table.filters, resets, "") if header is not None}
    return [index for index, header in enumerate(table.cells.columns) if header.lower() not in spoken_for]


def _names_any(table: Table, positions: Sequence[int], *known: Ids) -> bool:
    return any(
        ids.position(table.cells.columns[position], any_case=True) >= 0 for ids in known for position in positions
    )


def _names_ages(table: Table, headers: Sequence[str], groups: Ids) -> bool:
    """Whether the model has age groups, and most of the headers are ages too, if perhaps in other bands."""
    if table.format_version < 3 or not any(age_ranges(groups.known)):
        return False
    return 2 * sum(map(bool, age_ranges(list(map(groups.renamed, headers))))) > len(headers)


def series_as_long(table: Table, names: Sequence[str], places: Sequence[Ids], groups: Ids) -> Table:
    """A table of values by time and place. `names` are what its column of values would be called if it were long."""
    value = names[0]
    places = [table.matcher(ids.known) for ids in places]
    groups = table.matcher(groups.known)
    if "columns" in table.options:
        return _chosen_series(table, value, places, groups)
    if value in table.options or any(map(table.named, names)):
        return table
    stamps = stamp_columns(table)
    patch, group = table.find("patch"), table.find("group")
    others = _others(table, [*stamps, *period_columns(table), patch, group])
    headers = {position: table.cells.columns[position] for position in others}
    if stamps:
        if not patch and _names_any(table, others, *places):
            return melted(table, others, "patch", value)
        if not group and (_names_any(table, others, groups) or _names_ages(table, [*headers.values()], groups)):
            return melted(table, others, "group", value)
        return table
    if _names_any(table, others[1:], *places) and not patch and all(map(spelling_of, table.cells.iloc[:50, 0])):
        return melted(_renamed(table, 0, "date"), [position for position in others if position], "patch", value)
    return _by_date_as_long(table, headers, value, places[0])


def _by_date_as_long(table: Table, headers: dict[int, str], value: str, patches: Ids) -> Table:
    """If some of these headers, which are by position, are dates or times."""
    dates, times = {}, {}
    for position, header in headers.items():
        plain = re.sub(r"^X(?=\d)", "", header)  # R puts an X before a header that starts with a digit
        if spelling_of(plain) or re.fullmatch(r"[\d/.-]{8,10}", plain):
            dates[position] = plain
        if time := _TIME.fullmatch(header):
            times[position] = time[1]
    wide = dates or times
    if not wide:
        return table
    _warn_of_unread_dates(table, [header for position, header in headers.items() if position not in wide])
    table = _with_patch_column(table, min(wide), patches)
    return melted(table, list(wide), "date" if dates else "time", value, list(wide.values()))


def _with_patch_column(table: Table, before: int, patches: Ids) -> Table:
    """If it has none, the first column before that position that holds mostly patches becomes it."""
    if not table.find("patch"):
        for position in range(before):
            if _holds_ids(table, position, patches):
                return _renamed(table, position, "patch")
    return table


def _warn_of_unread_dates(table: Table, unread: list[str]) -> None:
    """An agency may mark a header, as in "2024*" or "2024 (provisional)"."""
    if marked := [header for header in unread if _MARKED_DATE.fullmatch(header)]:
        table.notices.warn(
            f"{table.source}: the values under {listed(map(quoted, marked), 5)} are left out, since that is not a "
            "plain date or time. Correct the header, or list the columns to read under `columns`."
        )


def _chosen_columns(table: Table, groups: Sequence[str]) -> dict[int, dict[str, str]]:
    """By position, what `columns` makes of each header: the parts of a pattern, or for a list the whole under ""."""
    setting = table.options["columns"]
    headers = list(table.cells.columns)
    if isinstance(setting.value, dict):
        setting.fail("YAML has read the braces as a mapping.", 'Put the pattern in quotes: columns: "{patch}_cases".')
    if not isinstance(setting.value, str) or not _HOLE.search(setting.value):
        columns = [table.chosen(item) for item in setting.items()]
        if not columns:
            setting.fail("the list is empty.", "Name some.")
        return {headers.index(column): {"": column} for column in columns}
    pattern = _header_pattern(table, setting.value.strip(), groups)
    free = _others(table, [*stamp_columns(table), *period_columns(table)])
    matches = {position: pattern.fullmatch(headers[position]) for position in free}
    if not any(matches.values()):
        setting.fail(f"no column of {table.source} matches.", f"Its columns are {listed(map(quoted, headers))}.")
    return {position: match.groupdict() for position, match in matches.items() if match}


def _header_pattern(table: Table, typed: str, groups: Sequence[str]) -> re.Pattern[str]:
    """From one such as "Cases_{patch}", with a named group for each hole."""
    parts = _HOLE.split(typed)
    holes = parts[1::2]
    if not set(holes) <= set(_HOLE_ROLES) or len(set(holes)) < len(holes):
        allowed = listed(f"{{{role}}}" for role in _HOLE_ROLES)
        table.options["columns"].fail("the pattern is not understood.", f"It may hold {allowed}, once each.")
    fillings = dict.fromkeys(holes, ".+")
    # Beside another hole a group is matched by its name, since a patch's may hold the sign that parts the two.
    if groups and len(holes) > 1:
        fillings["group"] = "|".join(map(re.escape, sorted(groups, key=len, reverse=True)))
        if table.format_version >= 3 and any(age_ranges(groups)):
            fillings["group"] += f"|{_AGES}"
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = [f"(?P<{role}>{fillings[role]})" for role in holes]
    return re.compile("".join(parts), re.IGNORECASE)


def _chosen_series(table: Table, value: str, places: Sequence[Ids], groups: Ids) -> Table:
    if value in table.options:
        table.options[value].fail("there is also `columns`.", "Keep one: `columns` is for a wide table.")
    chosen = _chosen_columns(table, [*groups.known, *table.renames])
    roles = next(iter(chosen.values()))
    labels = {role: [parts[role] for parts in chosen.values()] for role in roles}
    if whole := labels.pop("", None):
        labels = {_role_of(table, whole, places, groups): whole}
    if "patch" not in labels and labels.keys() & {"date", "time"}:
        table = _with_patch_column(table, min(chosen), places[0])
    # No column that is left may pass for one of the new ones.
    for position, header in enumerate(table.cells.columns):
        if header.lower() in (*labels, value) and position not in chosen:
            table = _renamed(table, position, "")
    first_role, *other_roles = labels
    long = melted(table, list(chosen), first_role, value, labels[first_role])
    present = _present_cells(table, list(chosen))
    other_columns = {role: pd.Categorical(labels[role]).repeat(len(table))[present] for role in other_roles}
    long = long.with_cells(long.cells.assign(**other_columns))
    for role in (*labels, value):
        long = long.with_role(role, role)
    return long


def _role_of(table: Table, headers: list[str], places: Sequence[Ids], groups: Ids) -> str:
    def names(known: Ids) -> bool:
        return any(known.position(header, any_case=True) >= 0 for header in headers)

    if not table.find("patch") and any(map(names, places)):
        return "patch"
    if names(groups) or _names_ages(table, headers, groups):
        return "group"
    if stamp_columns(table) and len(places[0].known) > 1:
        remedy = 'If a name holds more than the id, give a pattern, as in `columns: "Cases_{patch}"`.'
        table.options["columns"].fail(f"none of {listed(map(quoted, headers), 3)} is a patch or a group.", remedy)
    if stamp_columns(table):
        return "patch"
    return "date" if all(map(spelling_of, headers)) else "time"


def labelled(table: Table) -> Table:
    """A matrix with no header, with its `labels` as the header and the first column."""
    setting, cells = table.options["labels"], table.cells
    labels = [item.text("an id") for item in setting.items()]
    size = len(labels)
    if len(set(labels)) < size:
        setting.fail("an id is listed twice.", "Give each row of the matrix its own.")
    if pair := first_out_of_order(labels):
        table.notices.warn(
            f"{setting.place}: {quoted(pair[0])} comes after {quoted(pair[1])}. List the ages as the matrix has them, "
            "which is usually from young to old."
        )
    headers = [header for header in cells.columns if header]
    if headers != labels and sorted(headers) == sorted(labels):
        setting.fail(f"{table.source} names its columns itself, as {listed(headers)}.", "Remove `labels`.")
    if len(cells) == size + 1 and _is_numbering(cells.iloc[0], size):
        cells = cells[1:]
    if cells.shape[1] == size + 1 and _is_numbering(cells.iloc[:, 0], size):
        cells = cells.iloc[:, 1:]
    if cells.shape != (size, size):
        cause = f"there are {size} labels, but {table.source} has {len(cells)} rows of {cells.shape[1]} cells."
        setting.fail(cause, "Give an id for each row and column. If the file names them itself, remove `labels`.")
    columns = [pd.Categorical(labels), *(cells.iloc[:, position].array for position in range(size))]
    return table.with_cells(frame_of(columns, ["", *labels], cells.index))


def _is_numbering(line: pd.Series, size: int) -> bool:
    """As the header or the index that R or pandas gives a bare matrix."""
    numbers = [re.sub("^[VvXx]", "", cell) for cell in line.tolist()[-size:]]
    return any(numbers == [str(first + index) for index in range(size)] for first in (0, 1))


def _holds_ids(table: Table, position: int, known: Ids) -> bool:
    cells = table.cells.iloc[:, position].unique()
    return 2 * sum(known.position(cell) >= 0 for cell in cells) > len(cells)


def matrix_as_long(table: Table, roles: tuple[str, str, str], known: Ids) -> Table:
    """Rows are the first role, unless their column is named for the second. An empty cell is no link."""
    *ends, value = roles
    known = table.matcher(known.known)
    end_columns = [table.find(role) for role in ends]
    stamps = stamp_columns(table)
    if value in table.options or table.named(value):
        return table
    if all(end_columns):
        dated = [position for position in _others(table, end_columns) if spelling_of(table.cells.columns[position])]
        return melted(table, dated, "date", value) if dated and not stamps else table
    of_groups = "focal_group" in roles
    table = _with_row_ids(table, known, of_groups)
    _refuse_matrix_without_header(table, known)
    row_role, column_role = ends[::-1] if end_columns[1] else ends
    matrix = table
    if not any(end_columns):
        first = next((position for position, header in enumerate(table.cells.columns) if header not in stamps), 0)
        matrix = _renamed(table, first, row_role)
    others = _others(matrix, [matrix.find(row_role), *stamps])
    headers = [matrix.cells.columns[position] for position in others]
    if not _names_any(matrix, others, known) and not _is_labelled_square(matrix, row_role, headers):
        return table
    table.note(f"it is a matrix, with a row for each {row_role}.")
    long = melted(matrix, others, column_role, value)
    long = long.rows((long.cells[value] != "").to_numpy())
    if value != "weight" or stamps or not len(long):
        return long
    return _without_zero_weights(long, ends if of_groups else [])


def _with_row_ids(table: Table, known: Ids, of_groups: bool) -> Table:
    """For a square matrix that has ids only in its header."""
    headers = [column for file in table.files for column in file.columns] or list(table.cells.columns)
    if len(table) != len(headers):
        return table
    are_known = all(known.position(header, any_case=True) >= 0 for header in headers)
    if not are_known and not (of_groups and _are_all_bands(headers)):
        return table
    table.note("it has no column of ids, so its rows are taken to be in the order of its header.")
    columns = [pd.Categorical(headers), *(column.array for _, column in table.cells.items())]
    return table.with_cells(frame_of(columns, ["", *table.cells.columns], table.cells.index))


def _refuse_matrix_without_header(table: Table, known: Ids) -> None:
    """Its first row has been taken for the header."""
    if len(table) + 1 == table.cells.shape[1] == len(known.known):
        header = readings_of(table.cells.columns)
        if not np.isnan(np.fmax(header.point, header.comma)).any():
            remedy = f"To give the ids in their order, {table.how_to_add(f'labels: [{listed(known.known, 3)}]')}."
            raise InputError(table.source, "this is a matrix with no header.", remedy)


def _without_zero_weights(table: Table, group_roles: Sequence[str]) -> Table:
    """A group that has no contacts keeps its zeros, which show that it was not just forgotten."""
    is_kept = floats_in(table, "weight") != 0
    for role in group_roles:
        groups = table.factorized(table.column(role))[0]
        is_kept |= np.bincount(groups, is_kept)[groups] == 0
    return table.rows(is_kept)


def _are_all_bands(headers: list[str]) -> bool:
    return all(age_ranges(headers)) and not any(re.fullmatch(r"[\d.]+", header) for header in headers[1:])


def _is_labelled_square(table: Table, rows: str, headers: list[str]) -> bool:
    """Whether its rows and columns have the same ids, though these are not the model's."""
    return len(headers) > 1 and set(headers) == set(table.distinct(table.column(rows))[1])


def groups_as_long(table: Table) -> Table:
    """A table of populations, with a column for each group."""
    if table.find("group") or table.find("population"):
        return table
    others = _others(table, [table.find("patch")])
    return melted(table, others, "group", "population") if others else table


def by_patch_as_long(table: Table, quantities: Sequence[str]) -> Table:
    """A table with a column for each patch, whose first column names the quantities. A lone row needs no name."""
    names = list(table.cells.columns)
    wanted = {quantity.lower() for quantity in quantities}
    if "patch" in table.options or not wanted.isdisjoint(name.lower() for name in names):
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
