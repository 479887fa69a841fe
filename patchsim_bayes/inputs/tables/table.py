"""A table of text cells whose columns have roles, and whose faults are told by file and line."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from patchsim_bayes.errors import InputError, counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.date_spellings import spelling_of
from patchsim_bayes.inputs.formats.ids import Ids, as_id, as_number
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Integers
from patchsim_bayes.version import FORMAT_VERSION

Mask = NDArray[np.bool_]
_WORD = re.compile(r"(?i)^(?!(?:na|nan|null|x)$).*(?:[^\d.,eE\s+<-]|\d[-+])")


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame  # of text, indexed by line
    source: str
    setting: Setting  # the config's entry for this table
    options: Fields  # of that entry: roles, filters and the like
    notices: Notices = field(default_factory=Notices)
    separator: str = ""
    decimal: str = "."  # the decimal mark where the cells leave it open; empty if the kind of file does too
    from_header: str = ""  # the column whose cells were the headers of a wide table
    classic: bool = False  # a classic project's table, which takes no options
    keys: Collection[str] = ()  # the roles and options that this kind of table may have
    left_out: tuple[str, ...] = ()  # the patches that `where` or `exclude` has removed as places
    before_exclusion: pd.DataFrame | None = None  # the cells, in a table of populations
    # A stored result keeps the data that it was fitted to, so a rule of reading applies only from its own format on.
    format_version: int = FORMAT_VERSION

    def __len__(self) -> int:
        return len(self.cells)

    def with_cells(self, cells: pd.DataFrame) -> Table:
        return replace(self, cells=cells)

    def rows(self, keep: Any) -> Table:
        """By a mask or by positions."""
        is_mask = np.asarray(keep).dtype == bool
        if is_mask and keep.all():
            return self
        return self.with_cells(self.cells.take(np.flatnonzero(keep) if is_mask else keep))

    def with_role(self, role: str, column: str) -> Table:
        return replace(self, options=self.options | {role: replace(self.setting, value=column)})

    def flag(self, key: str) -> bool:
        return key in self.options and self.options[key].flag()

    def choice(self, key: str, *choices: str) -> str:
        """Empty if the key is not given."""
        return self.options[key].choice(choices) if key in self.options else ""

    def tell_left_out(self, dropped: Mask, reason: str) -> None:
        if dropped.any():
            self.note(
                f"left out {counted(dropped.sum(), 'row')}, the first on line "
                f"{self.cells.index[dropped].min()}: {reason}."
            )

    def without(self, dropped: Mask, reason: str) -> Table:
        self.tell_left_out(dropped, reason)
        return self.rows(~dropped)

    def note(self, text: str) -> None:
        self.notices.note(f"{self.source}: {text}")

    @property
    def filters(self) -> list[str]:
        return list(self.options["where"].entries()) if "where" in self.options else []

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.cells.index[row]}"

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
            return f"write `{{file: {file}, {option}}}` for {self.setting.path}"
        return f"add `{option}` under {self.setting.path}"

    def named(self, wanted: str, besides: Sequence[str] = ()) -> str | None:
        """The column of this name, in any letter case, unless it is exactly one of the names `besides`."""
        columns = [each for each in self.cells.columns if each == wanted or each not in besides]
        matches = [each for each in columns if each == wanted] or [e for e in columns if e.lower() == wanted.lower()]
        if len(matches) > 1:
            raise InputError(self.source, f"there are {len(matches)} columns named {quoted(wanted)}.", "Rename one.")
        return matches[0] if matches else None

    def chosen(self, setting: Setting, wanted: str | None = None) -> str:
        """The column that a setting names."""
        wanted = wanted or setting.text("a column's name")
        if (column := self.named(wanted)) is None:
            cause = f"{self.source} has no column {quoted(wanted)}."
            setting.fail(cause, nearest(wanted, self.cells) + self._columns())
        return column

    def find(self, role: str) -> str | None:
        return self.chosen(self.options[role]) if role in self.options else self.named(role)

    def column(self, role: str) -> str:
        if (column := self.find(role)) is None:
            remedy = f"{self._columns()} To name the right one, {self.how_to_add(f'{role}: COLUMN')}."
            raise InputError(self.source, f"there is no column {quoted(role)}.", remedy)
        return column

    def value_column(self, text: str, taken: Sequence[str]) -> str:
        """The column that `value` names; else the one called `text`, or `value`; else the only one not taken."""
        if column := (self.find("value") if "value" in self.options else self.named(text) or self.named("value")):
            return column
        others = [each for each in self.cells if each and each.lower() not in map(str.lower, [*taken, *self.filters])]
        if len(others) != 1:
            several = f"any of {listed(map(quoted, others))} could hold the values."
            cause = several if others else "no column is left for the values."
            raise InputError(self.source, cause, f"To name the column, {self.how_to_add('value: COLUMN')}.")
        return self.named(others[0]) or others[0]

    def _columns(self) -> str:
        return f"Its columns are {listed(map(quoted, self.cells.columns))}."

    def factorized(self, column: str, once: bool = True) -> tuple[Integers, pd.Index]:
        """Without `once`, a cell may be listed again where to find its repeats would take time."""
        cells = self.cells[column]
        if not isinstance(cells.dtype, pd.CategoricalDtype):
            return pd.factorize(cells) if once else (np.arange(len(cells)), pd.Index(cells.array, copy=False))
        codes, used = cells.array.codes, np.zeros(len(cells.cat.categories), dtype=bool)
        used[codes] = True
        unused = np.flatnonzero(~used)
        if len(unused) == 1:  # which is usual, being the header
            codes = codes - (codes > int(unused[0]))
        elif len(unused):
            codes = (np.cumsum(used) - 1).astype(codes.dtype)[codes]
        return codes, cells.cat.categories[used]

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
        own = [each for each in self.cells.columns.drop_duplicates(keep=False) if each and each not in besides]
        return [
            e for e in own if any(_WORD.search(cell) and not spelling_of(cell) for cell in self.distinct(e)[1][:200])
        ]

    def ids(self, column: str) -> list[str]:
        ids = self.mapped(column, as_id, object)
        self.refuse(ids == "", column, "is empty.", "Every row needs an id.")
        return list(ids)

    def lookup(self, column: str, known: Sequence[str], home: str, kind: str = "patch") -> Integers:
        """Each row's position among known ids, which were read from `home`."""
        ids, (codes, cells) = Ids(known), self.distinct(column)
        positions = np.array([ids.position(cell, any_case=column == self.from_header) for cell in cells], dtype=np.intp)
        present = set(map(as_id, cells))
        changed = [index for index, each in enumerate(positions) if each >= 0 and known[each] != as_id(cells[index])]
        # A file that has both 1 and 01 has not lost its zeros.
        positions[[i for i in changed if known[positions[i]] in present and column != self.from_header]] = -1
        if changed and positions.min() >= 0:
            example = f"{quoted(cells[changed[0]])} for {quoted(known[positions[changed[0]]])}"
            self.note(
                f"{counted(len(changed), 'id matches', 'ids match')} {home} but for leading zeros or a "
                f"header's case, such as {example}."
            )
        found = positions[codes]
        if positions.min(initial=0) < 0:
            row = int(np.argmax(found < 0))
            typed = self.cells[column].iloc[row]
            padded = [quoted(each) for each in known if as_number(each) == as_number(typed)]
            hint = f"Did you mean {' or '.join(padded)}? " if padded else nearest(typed, known)
            exclude = f"To leave it out, {self.how_to_add(f'exclude: [{typed[:80]}]')}."
            leave = "Correct the id, or remove the row." if self.classic else exclude
            remedy = hint + (leave if kind == "patch" else "") if typed else f"Fill in the row's {kind}."
            if kind == "patch" and not typed and not self.classic:
                remedy += f" To leave such rows out, {self.how_to_add('exclude: [null]')}."
            self.fail(row, f"{kind} {quoted(typed)} is not in {home}.", remedy)
        return found

    def refuse_repeats(self, keys: dict[str, Any], remedy: str = "Keep one row, or select rows with `where`.") -> None:
        """`keys` maps each column that identifies a row to its values as understood."""
        frame = pd.DataFrame(keys)
        if (repeats := frame.duplicated().to_numpy()).any():
            row = int(np.argmax(repeats))
            earlier = self.cells.index[np.argmax((frame == frame.iloc[row]).all(axis=1).to_numpy())]
            typed = " and ".join(f"{column} {quoted(self.cells[column].iloc[row])}" for column in keys)
            self.fail(row, f"there is already a row for {typed}, on line {earlier}.", remedy)
