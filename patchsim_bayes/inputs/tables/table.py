"""A table of text cells whose columns have roles, and whose faults are told by file and line."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from patchsim_bayes.errors import LINES_PER_FILE, InputError, at_line, counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.ages import Bands
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.grid import rows_at
from patchsim_bayes.inputs.formats.ids import Ids, as_id, as_number, folded
from patchsim_bayes.inputs.keys.key import Keys
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Integers
from patchsim_bayes.version import FORMAT_VERSION

Mask = NDArray[np.bool_]
_WORD = re.compile(r"(?i)^(?!(?:na|nan|null|x)$).*(?:[^\d.,eE\s+<-]|\d[-+])")
_MOST_NAMED = 100  # unknown ids in one message


class File(NamedTuple):
    """One of those that a table was read from."""

    name: str
    columns: tuple[str, ...]  # in its own order, as the table names them


class Part(NamedTuple):
    """What a cell names, where `rename` or finer age bands give several places or groups one id."""

    name: str  # the same for all of its spellings
    share: float = 1  # of the years of its age group


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame  # of text, indexed by line, as `at_line` counts them
    source: str
    setting: Setting  # the config's entry for this table
    options: Fields  # of that entry: roles, filters and the like
    notices: Notices = field(default_factory=Notices)
    separator: str = ""
    decimal: str = "."  # the decimal mark where the cells leave it open; empty if the kind of file does too
    from_header: str = ""  # the column whose cells were the headers of a wide table
    classic: bool = False  # a classic project's table, which takes no options
    keys: Keys = field(default_factory=dict)  # the roles and options that this kind of table may have
    left_out: tuple[str, ...] = ()  # the patches that `where` or `exclude` has removed as places
    before_exclusion: pd.DataFrame | None = None  # the cells, in a table of populations
    # A stored result keeps the data that it was fitted to, so a rule of reading applies only from its own format on.
    format_version: int = FORMAT_VERSION
    files: tuple[File, ...] = ()  # if several are stacked
    renames: Mapping[str, str] = field(default_factory=dict)  # new ids by old ones; the cells stay as they were typed
    bands: Bands | None = None  # those that a stream reports, if its age labels are not the model's groups
    # By column and cell, for the columns that have any. It is filled as ids are looked up, and copies share it.
    parts: dict[str, dict[str, Part]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    def with_cells(self, cells: pd.DataFrame) -> Table:
        return replace(self, cells=cells)

    def rows(self, keep: Any) -> Table:
        """By a mask or by positions."""
        is_mask = np.asarray(keep).dtype == bool
        if is_mask and keep.all():
            return self
        positions = np.flatnonzero(keep) if is_mask else np.asarray(keep, dtype=np.intp)
        return self.with_cells(rows_at(self.cells, positions))

    def with_role(self, role: str, column: str) -> Table:
        return replace(self, options=self.options | {role: replace(self.setting, value=column)})

    def without_option(self, key: str) -> Table:
        return replace(self, options={name: option for name, option in self.options.items() if name != key})

    def flag(self, key: str) -> bool:
        return key in self.options and self.options[key].flag()

    def choice(self, key: str) -> str:
        """Empty if the key is not given."""
        return self.options[key].choice(self.keys[key].choices) if key in self.options else ""

    def tell_left_out(self, dropped: Mask, reason: str) -> None:
        if dropped.any():
            first = self.line(self.cells.index[dropped].min())
            self.note(f"left out {counted(dropped.sum(), 'row')}, the first on {first}: {reason}.")

    def without(self, dropped: Mask, reason: str) -> Table:
        self.tell_left_out(dropped, reason)
        return self.rows(~dropped)

    def note(self, remark: str) -> None:
        self.notices.note(f"{self.source}: {remark}")

    @property
    def filters(self) -> dict[str, Setting]:
        """The values that `where` keeps, by the name that it gives their column."""
        return self.options["where"].entries() if "where" in self.options else {}

    @property
    def matches_loosely(self) -> bool:
        """Whether its ids match whatever their case and accents."""
        return self.format_version >= 3 and not self.classic

    @property
    def file_names(self) -> tuple[str, ...]:
        return tuple(file.name for file in self.files) or (self.source,)

    def line(self, index: int) -> str:
        """An entry of the cells' index in words, such as "line 3", or among stacked files "line 3 of b.csv"."""
        file, line = divmod(int(index), LINES_PER_FILE)
        return f"line {line} of {self.files[file].name}" if self.files else f"line {line}"

    def place(self, row: int) -> str:
        return at_line(self.file_names, self.cells.index[row])

    def place_of(self, among: Mask) -> str:
        return self.place(self.earliest(among))

    def fail(self, row: int, cause: str, remedy: str) -> NoReturn:
        raise InputError(self.place(row), cause, remedy)

    def earliest(self, among: Mask) -> int:
        """The row that comes first in the file."""
        return int(np.flatnonzero(among)[np.argmin(self.cells.index[among])])

    def refuse(self, faults: Mask, column: str, cause: str, remedy: str) -> None:
        """Fails at the first faulty row, quoting its cell."""
        if faults.any():
            row = self.earliest(faults)
            self.fail(row, f"{column} {quoted(self.cells[column].iloc[row])} {cause}", remedy)

    def how_to_add(self, option: str) -> str:
        if not isinstance(self.setting.value, dict):
            file = self.source if isinstance(self.setting.value, str) else "..."
            file = f'"{file}"' if "*" in file else file
            return f"write `{{file: {file}, {option}}}` for {self.setting.path}"
        return f"add `{option}` under {self.setting.path}"

    def named(self, wanted: str, besides: Sequence[str] = ()) -> str | None:
        """The column of this name, in any letter case, unless it is exactly one of the names `besides`."""
        headers = self.cells.columns.tolist()
        matches = [header for header in headers if header == wanted]
        if not matches:
            matches = [header for header in headers if header.lower() == wanted.lower() and header not in besides]
        if len(matches) > 1:
            raise InputError(self.source, f"there are {len(matches)} columns named {quoted(wanted)}.", "Rename one.")
        return matches[0] if matches else None

    def chosen(self, setting: Setting, wanted: str | None = None) -> str:
        """The column that a setting names."""
        wanted = wanted or setting.text("a column's name")
        if (column := self.named(wanted)) is None:
            cause = f"{self.source} has no column {quoted(wanted)}."
            setting.fail(cause, nearest(wanted, self.cells) + self._columns())
        return self._in_use(column)

    def _in_use(self, column: str) -> str:
        """Stacked files may differ in the columns that are not read."""
        lacking = [file.name for file in self.files if column not in file.columns]
        if 0 < len(lacking) < len(self.files):
            self.notices.warn(
                f"{listed(lacking, 3)}: there is no column {quoted(column)}, as in the other files, so its cells are "
                "taken to be empty. If it has another name there, correct that."
            )
        return column

    def find(self, role: str) -> str | None:
        return self.chosen(self.options[role]) if role in self.options else self.named(role)

    def column(self, role: str) -> str:
        if (column := self.find(role)) is None:
            remedy = f"{self._columns()} To name the right one, {self.how_to_add(f'{role}: COLUMN')}."
            raise InputError(self.source, f"there is no column {quoted(role)}.", remedy)
        return self._in_use(column)

    def named_value_column(self, name: str) -> str | None:
        """The column that `value` names; else the one called `name`, or `value`."""
        if "value" in self.options:
            return self.find("value")
        return self.named(name) or self.named("value")

    def value_column(self, name: str, taken: Sequence[str]) -> str:
        """The one that is named so, or else the only one that is not taken."""
        if column := self.named_value_column(name):
            return self._in_use(column)
        spoken_for = {header.lower() for header in (*taken, *self.filters)}
        others = [header for header in self.cells if header and header.lower() not in spoken_for]
        if len(others) != 1:
            several = f"any of {listed(map(quoted, others))} could hold the values."
            cause = several if others else "no column is left for the values."
            raise InputError(self.source, cause, f"To name the column, {self.how_to_add('value: COLUMN')}.")
        return self._in_use(self.named(others[0]) or others[0])

    def _columns(self) -> str:
        return f"Its columns are {listed(map(quoted, self.cells.columns))}."

    def factorized(self, column: str, once: bool = True) -> tuple[Integers, pd.Index]:
        """Without `once`, a cell may be listed again where to find its repeats would take time."""
        cells = self.cells[column]
        if not isinstance(cells.dtype, pd.CategoricalDtype):
            return pd.factorize(cells) if once else (np.arange(len(cells)), pd.Index(cells.array, copy=False))
        if column not in self._factorized:
            self._factorized[column] = _without_unused_categories(cells.array)
        return self._factorized[column]

    @cached_property
    def _factorized(self) -> dict[str, tuple[Integers, pd.Index]]:
        return {}

    def distinct(self, column: str) -> tuple[Integers, list[str]]:
        """Each row's position among the column's distinct cells, and those."""
        codes, cells = self.factorized(column)
        return codes, cells.tolist()

    def mapped(self, column: str, convert: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
        """A column converted cell by cell, with each distinct cell converted once."""
        codes, distinct = self.distinct(column)
        return np.array([convert(cell) for cell in distinct], dtype=dtype)[codes]

    def matching(self, column: str, test: Callable[[str], bool]) -> Mask:
        """Like `mapped`, and quick where no cell passes."""
        cells = self.cells[column]
        if isinstance(cells.dtype, pd.CategoricalDtype) and not any(map(test, cells.cat.categories.tolist())):
            return np.zeros(len(self), dtype=bool)
        return self.mapped(column, test, bool)

    def word_columns(self, besides: Collection[str]) -> list[str]:
        """Those that hold labels rather than numbers or dates."""
        columns = [
            column for column in self.cells.columns.drop_duplicates(keep=False) if column and column not in besides
        ]
        return [column for column in columns if any(map(_is_word, self.distinct(column)[1][:200]))]

    def matcher(self, known: Sequence[str]) -> Ids:
        """Finds this table's cells among known ids."""
        return Ids(known, self.matches_loosely, self.renames)

    def ids(self, column: str) -> list[str]:
        """Those that a column defines, after `rename`."""
        codes, cells = self.distinct(column)
        # A file that lists both Para and Pará means two places, so to rename one is not to rename the other.
        spelt_out = {folded(cell) for cell in cells if as_id(cell) in self.renames}
        matcher = self.matcher([as_id(cell) for cell in cells if spelt_out and folded(cell) in spelt_out])
        ids = list(map(matcher.renamed, cells))
        self.record_parts(column, cells, matcher, ids)
        by_row = np.array(ids, dtype=object)[codes]
        self.refuse(by_row == "", column, "is empty.", "Every row needs an id.")
        return list(by_row)

    def record_parts(self, column: str, cells: list[str], matcher: Ids, ids: Sequence[str]) -> None:
        """`ids` are what the cells have been found to be."""
        old_ids = list(map(matcher.old_id, cells)) if self.renames else []
        if any(old is not None for old in old_ids):
            parts = {
                cell: Part(new if old is None else old) for cell, old, new in zip(cells, old_ids, ids, strict=True)
            }
            self.parts.setdefault(column, {}).update(parts)

    def positions(self, column: str, cells: list[str], known: Sequence[str], home: str, kind: str) -> Integers:
        """Of a column's distinct cells among known ids, which were read from `home`. -1 is none."""
        matcher = self.matcher(known)
        is_header = column == self.from_header
        positions = np.array([matcher.position(cell, is_header) for cell in cells], dtype=np.intp)
        if self.renames and kind != "patch":  # a patch that is renamed may share its id with a group
            as_typed = replace(self, renames={}).matcher(known)
            positions = np.where(positions < 0, [as_typed.position(cell, is_header) for cell in cells], positions)
        present = set(map(as_id, cells))
        respelt = []
        for index, (cell, position) in enumerate(zip(cells, positions.tolist(), strict=True)):
            if position < 0 or known[position] == as_id(cell) or matcher.old_id(cell) is not None:
                continue
            if known[position] in present and not is_header and folded(known[position]) != folded(as_id(cell)):
                positions[index] = -1  # a file that has both 1 and 01 has not lost its zeros
            else:
                respelt.append(f"{quoted(cell)} for {quoted(known[position])}")
        if respelt:
            matches = counted(len(respelt), "id matches", "ids match")
            self.note(f"{matches} {home} but for leading zeros, case or accents, such as {respelt[0]}.")
        if self.renames:
            self.record_parts(column, cells, matcher, [known[position] for position in positions])
        return positions

    def lookup(self, column: str, known: Sequence[str], home: str, kind: str = "patch") -> Integers:
        """Each row's position among known ids, which were read from `home`."""
        codes, cells = self.distinct(column)
        positions = self.positions(column, cells, known, home, kind)
        if positions.min(initial=0) < 0:
            self.refuse_unknown(positions[codes] < 0, column, known, home, kind)
        return positions[codes]

    def refuse_unknown(self, rows: Mask, column: str, known: Sequence[str], home: str, kind: str) -> NoReturn:
        """Fails at the first of these rows, and names the ids of them all."""
        matcher = self.matcher(known)
        unknown = self.cells[column][rows].unique().tolist()
        if kind == "patch" and "source" in self.keys:
            ends = [cell for end in map(self.find, ("source", "target")) if end for cell in self.distinct(end)[1]]
            unknown = list(dict.fromkeys([*unknown, *(cell for cell in ends if cell and matcher.position(cell) < 0)]))
        typed = unknown[0]
        new = matcher.renamed(typed)
        renamed = "" if matcher.old_id(typed) is None else f", renamed {quoted(new)},"
        cause = f"{kind} {quoted(typed)}{renamed} is not in {home}."
        if len(unknown) > 1:
            cause += f" Nor {'is' if len(unknown) == 2 else 'are'} {listed(map(quoted, unknown[1:]), _MOST_NAMED)}."
        alike = [quoted(name) for name in known if folded(as_number(name)) == folded(as_number(new))]
        hint = f"Did you mean {' or '.join(alike)}? " if alike else nearest(new, known)
        if not typed:
            hint = f"Fill in the row's {kind}. "
        self.fail(int(np.argmax(rows)), cause, hint + self._for_unknown(unknown, kind))

    def _for_unknown(self, unknown: list[str], kind: str) -> str:
        if self.classic:
            return "Correct the id, or remove the row."
        them = "it" if len(unknown) == 1 and unknown[0] else "such rows"
        if kind == "patch":
            ids = ", ".join(_as_yaml(cell[:80]) for cell in unknown[:_MOST_NAMED])
            remedy = f"To leave {them} out, {self.how_to_add(f'exclude: [{ids}]')}."
        else:
            key = "columns" if kind == self.from_header and "columns" in self.keys else "where"
            remedy = f"To leave {them} out, list the others under `{key}`."
        if named := next(filter(None, unknown), None):
            remedy += f" If one goes by another id, give `rename: {{{_as_yaml(named[:80])}: ID}}`."
        if "encoding" not in self.options and any(map(_may_be_garbled, unknown)):
            remedy += " If the letters look wrong, give the file's `encoding`."
        return remedy

    def part_codes(self, columns: Collection[str]) -> dict[str, Integers]:
        """A number for each row's part, in those of the columns that have parts."""
        by_column = {}
        for column in filter(self.parts.__contains__, columns):
            codes, cells = self.distinct(column)
            names = [self.parts[column].get(cell, Part(cell)).name for cell in cells]
            by_column[f"part of {column}"] = np.unique(names, return_inverse=True)[1][codes]
        return by_column

    def refuse_repeats(self, keys: dict[str, Any], remedy: str = "Keep one row, or select rows with `where`.") -> None:
        """`keys` maps each column that identifies a row to its values as understood. Different parts are no repeats."""
        frame = pd.DataFrame(keys | self.part_codes(keys))
        repeats = frame.duplicated().to_numpy()
        if repeats.any():
            row = int(np.argmax(repeats))
            earlier = self.cells.index[np.argmax((frame == frame.iloc[row]).all(axis=1).to_numpy())]
            typed = " and ".join(f"{column} {quoted(self.cells[column].iloc[row])}" for column in keys)
            self.fail(row, f"there is already a row for {typed}, on {self.line(earlier)}.", remedy)


def _is_word(cell: str) -> bool:
    return bool(_WORD.search(cell)) and not spelling_of(cell)


def _without_unused_categories(cells: pd.Categorical) -> tuple[Integers, pd.Index]:
    codes = cells.codes
    is_used = np.zeros(len(cells.categories), dtype=bool)
    is_used[codes] = True
    unused = np.flatnonzero(~is_used)
    if len(unused) == 1:  # which is usual, being the header
        codes = codes - (codes > int(unused[0]))
    elif len(unused):
        codes = (np.cumsum(is_used) - 1).astype(codes.dtype)[codes]
    return codes, cells.categories[is_used]


def _as_yaml(cell: str) -> str:
    """As an item between brackets or braces."""
    return cell if re.fullmatch(r"\w[\w .+'()/-]*", cell) else json.dumps(cell or None, ensure_ascii=False)


def _may_be_garbled(cell: str) -> bool:
    """Whether it could be text in another encoding that was read as Windows-1252."""
    return not cell.isascii() and cell.encode("cp1252", "ignore").decode("cp1252") == cell
