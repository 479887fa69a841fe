"""A table of text cells whose columns have roles, and whose faults are told by file and line."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.setting import Fields, Setting
from patchsim_bayes.inputs.text import unshielded
from patchsim_bayes.model.expression import Floats, Integers

Mask = NDArray[np.bool_]
MISSING = frozenset({"", "na", "x", "nan", "n/a", "#n/a", "null"})
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_POINTS_GROUP = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?")


def as_id(text: str) -> str:
    """An id, in the one spelling that two files saved on different systems agree on."""
    return unicodedata.normalize("NFC", unshielded(text))


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame  # of text, indexed by line
    source: str
    setting: Setting  # the config's entry for this table
    options: Fields  # of that entry: roles, filters and the like
    decimal_comma: bool = False
    classic: bool = False  # a classic project's table, which takes no options

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, keep: Any) -> Table:
        return replace(self, cells=self.cells.loc[keep] if np.asarray(keep).dtype == bool else self.cells.iloc[keep])

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.cells.index[row]}"

    def fail(self, row: int, cause: str, remedy: str) -> NoReturn:
        raise InputError(self.place(row), cause, remedy)

    def refuse(self, faults: Mask, column: str, cause: str, remedy: str) -> None:
        """Fails at the first faulty row, quoting its cell."""
        if faults.any():
            row = int(np.argmax(faults))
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
            setting.fail(
                f"{self.source} has no column {quoted(wanted)}.", nearest(wanted, self.cells) + self._columns()
            )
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
        filters = self.options["where"].entries() if "where" in self.options else {}
        others = [each for each in self.cells if each and each.lower() not in map(str.lower, [*taken, *filters])]
        if len(others) != 1:
            cause = (
                f"any of {listed(map(quoted, others))} could hold the values."
                if others
                else "no column is left for the values."
            )
            raise InputError(self.source, cause, f"To name the column, {self.how_to_add('value: COLUMN')}.")
        return self.named(others[0]) or others[0]

    def _columns(self) -> str:
        return f"Its columns are {listed(map(quoted, self.cells.columns))}."

    def mapped(self, column: str, convert: Callable[[str], Any], dtype: Any) -> NDArray[Any]:
        """A column converted cell by cell, with each distinct cell converted once."""
        codes, distinct = pd.factorize(self.cells[column])
        return np.array([convert(cell) for cell in distinct], dtype=dtype)[codes]

    def _number(self, cell: str) -> float:
        if self.decimal_comma:
            cell = (cell.replace(".", "") if _POINTS_GROUP.fullmatch(cell) else cell).replace(",", ".")
        cell = cell.replace("\N{MINUS SIGN}", "-")
        return float(cell) if _NUMBER.fullmatch(cell) else np.nan

    def floats(self, column: str) -> Floats:
        """NaN wherever a cell is not a number."""
        return self.mapped(column, self._number, float)

    def numbers(self, column: str, missing: bool = False, negative: bool = False) -> Floats:
        values = self.floats(column)
        faults = ~np.isfinite(values)
        if missing and faults.any():
            faults &= ~self.mapped(column, lambda cell: cell.lower() in MISSING, bool)
        remedy = "Write a plain number, such as 1234.5" + (", or leave the cell empty." if missing else ".")
        self.refuse(faults, column, "is not a number.", remedy)
        if not negative:
            self.refuse(values < 0, column, "is negative.", "It must be 0 or more.")
        return values

    def ids(self, column: str) -> list[str]:
        ids = self.mapped(column, as_id, object)
        self.refuse(ids == "", column, "is empty.", "Every row needs an id.")
        return list(ids)

    def lookup(self, column: str, known: Sequence[str], home: str, kind: str = "patch") -> Integers:
        """Each row's position among known ids, which were read from `home`."""
        position = {each: index for index, each in enumerate(known)}
        found = self.mapped(column, lambda cell: position.get(as_id(cell), -1), np.intp)
        if (found < 0).any():
            row = int(np.argmax(found < 0))
            typed = self.cells[column].iloc[row]
            padded = [each for each in known if each.lstrip("0") == typed.lstrip("0")]
            hint = f"Did you mean {quoted(padded[0])}? " if padded else nearest(typed, known)
            leave = (
                "Correct the id, or remove the row."
                if self.classic
                else f"To leave it out, {self.how_to_add(f'exclude: [{typed[:80]}]')}."
            )
            remedy = hint + (leave if kind == "patch" else "") if typed else f"Fill in the row's {kind}."
            self.fail(row, f"{kind} {quoted(typed)} is not in {home}.", remedy)
        return found

    def refuse_repeats(self, keys: dict[str, Any], remedy: str = "Keep one row, or add the two up.") -> None:
        """`keys` maps each column that identifies a row to its values as understood."""
        frame = pd.DataFrame(keys)
        if (repeats := frame.duplicated().to_numpy()).any():
            row = int(np.argmax(repeats))
            earlier = self.cells.index[np.argmax((frame == frame.iloc[row]).all(axis=1).to_numpy())]
            typed = " and ".join(f"{column} {quoted(self.cells[column].iloc[row])}" for column in keys)
            self.fail(row, f"there is already a row for {typed}, on line {earlier}.", remedy)
