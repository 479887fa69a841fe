"""Opens the tables that a config names, and keeps what was read so that a result can carry its own inputs."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats import typed_tables as typed
from patchsim_bayes.inputs.formats.delimited import read_delimited
from patchsim_bayes.inputs.formats.grid import Grid
from patchsim_bayes.inputs.formats.ids import Ids, as_id
from patchsim_bayes.inputs.formats.text import as_utf8, holds_a_formula, read_bytes
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.extra_rows import without_total, without_units
from patchsim_bayes.inputs.tables.repeats import counted_cases
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import labelled
from patchsim_bayes.messages import Notices
from patchsim_bayes.version import FORMAT_VERSION

TABLE_KEYS = ("file", "sheet", "where", "exclude", "decimal")
MAX_TABLE_BYTES = 2 * 2**30
_PATCH_ROLES = ("patch", "source", "target")


def located(folder: Path, path: str) -> Path:
    """A path from a config, which may have been written on Windows."""
    return folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (pathlib's raises on an unknown user)


class Sources:
    def __init__(
        self, folder: Path | Mapping[str, bytes], as_of: AsOf | None = None, format_version: int = FORMAT_VERSION
    ) -> None:
        """A stored result gives its files by name, in place of a folder, and the version of its format."""
        self._folder, self.notices, self.as_of = folder, Notices(), as_of or AsOf()
        self.format_version = format_version
        self._files: dict[str, bytes] = {}
        self._stored_as: dict[object, str] = {}
        self._safe_names: dict[str, str] = {}

    def table(self, setting: Setting, keys: Collection[str], as_long: Callable[[Table], Table] | None = None) -> Table:
        """`keys` are the roles and options that this kind of table may have. `as_long` reshapes it if it is wide."""
        options: Fields = {"file": setting}
        if isinstance(setting.value, dict):
            options = setting.fields((*TABLE_KEYS, *keys), required=["file"])
        grid, source = self._grid(options, keys)
        table = Table(grid.cells, source, setting, options, self.notices, grid.separator, grid.decimal, keys=keys)
        table = replace(table, format_version=self.format_version)
        if not len(table):
            raise InputError(source, "the table has a header but no rows.", "Check that this is the right file.")
        if grid.skipped:
            table.note(
                f"left out line{'s' * (len(grid.skipped) > 1)} {listed(grid.skipped, 5)}, as titles or footnotes."
            )
        if "labels" in options:
            table = labelled(table)
        elif self.format_version >= 2:
            table = without_total(without_units(table))
        table = _of_its_index(_filtered(table))
        if table.flag("line_list"):
            table = counted_cases(table, next(role for role in ("value", "count", "weight") if role in keys))
        table = _excluded(as_long(table) if as_long else table, [role for role in _PATCH_ROLES if role in keys])
        if self.as_of.left_out and "patch" in keys and (column := table.find("patch")):
            table = table.without(_among(table, column, list(self.as_of.left_out)), "History has fewer patches")
        self.as_of.saw(setting, table.cells)
        return table

    @property
    def is_stored(self) -> bool:
        """Whether the files are a stored project's, which were checked when it was first read."""
        return not isinstance(self._folder, Path)

    def bytes_of(self, file: Setting, suffix: str = "") -> bytes:
        """Of a file that is stored with the tables, but is not read as one."""
        return self._read(file, suffix)[0]

    def _grid(self, options: Fields, keys: Collection[str]) -> tuple[Grid, str]:
        raw, source = self._read(options["file"])
        named = (each.value for key, each in options.items() if key in keys and isinstance(each.value, str))
        expected = None if "labels" in options else {each.strip().lower() for each in (*keys, *named)}
        if typed.is_workbook(raw):
            return typed.read_workbook(raw, options.get("sheet"), expected, source), source
        if "sheet" in options:
            options["sheet"].fail(f"{source} is not a workbook.", "Remove `sheet`.")
        if typed.is_parquet(raw):
            return typed.read_parquet(raw, source), source
        grid = read_delimited(as_utf8(raw, source), expected, source)
        # A DataFrame's numbers are written with points, and a stored table cannot be told from a DataFrame.
        if isinstance(options["file"].value, pd.DataFrame) or not isinstance(self._folder, Path):
            grid = replace(grid, decimal=grid.decimal or ".")
        return grid, source

    def _read(self, file: Setting, suffix: str = "") -> tuple[bytes, str]:
        if isinstance(file.value, pd.DataFrame):
            raw, source = typed.frame_as_csv(file.value), f"the DataFrame for {file.path}"
            stem = file.path.removesuffix(".file").rpartition(".")[2]
        elif not isinstance(self._folder, Path):
            if (source := file.text()) not in self._folder:
                file.fail(f"the result holds no table {quoted(source)}.", "Fit again, or restore the result.")
            raw, stem = self._folder[source], Path(source).stem
        else:
            source = file.text("a file's path, or a mapping with `file`")
            path = located(self._folder, source)
            raw, stem = read_bytes(path, file.place, MAX_TABLE_BYTES), path.stem
        stem = re.sub(r"[^a-z0-9_-]", "_", stem.lower())[:60]
        suffix = suffix or (".parquet" if typed.is_parquet(raw) else ".csv")
        if typed.is_workbook(raw):
            suffix = "." + (re.sub("[^a-z]", "", Path(source).suffix.lower()) or "xlsx")
        names = (f"{stem}-{count}{suffix}" if count else stem + suffix for count in range(len(self._files) + 1))
        same = (each for each, kept in list(self._files.items()) if kept == raw)
        stored = next(same, None) or next(each for each in names if self._files.setdefault(each, raw) == raw)
        self._stored_as[file.identity] = stored
        return raw, source

    def _safe_name(self, name: str) -> str:
        """A table is stored byte for byte, so one that holds a formula gets a name that no spreadsheet opens."""
        if name not in self._safe_names:
            is_risky = name.endswith(".csv") and holds_a_formula(self._files[name])
            self._safe_names[name] = name.removesuffix(".csv") + ".txt" if is_risky else name
        return self._safe_names[name]

    @property
    def stored_files(self) -> dict[str, bytes]:
        """Every table that was read, by the name that it has in a stored result."""
        return {self._safe_name(name): raw for name, raw in self._files.items()}

    def portable(self, setting: Setting) -> Any:
        """A config as plain data, with every table that was read replaced by its stored name."""
        if setting.identity in self._stored_as and not isinstance(setting.value, dict):
            return self._safe_name(self._stored_as[setting.identity])
        if isinstance(setting.value, dict):
            return {key: self.portable(each) for key, each in setting.value.items()}
        if isinstance(setting.value, list):
            return [self.portable(each) for each in setting.value]
        return setting.value if isinstance(setting.value, str) else None


def cells_named(setting: Setting) -> list[str]:
    """Null and "" both stand for an empty cell."""
    items = [setting] if setting.value is None else setting.items()
    return ["" if each.value is None or str(each.value).strip() == "" else each.text() for each in items]


def _filtered(table: Table) -> Table:
    for wanted, setting in table.options["where"].entries().items() if "where" in table.options else ():
        column, values = table.chosen(setting, wanted), cells_named(setting)
        cells = table.cells[column]
        if not (keep := _among(table, column, values)).any():
            cause = f"no row of {table.source} has {wanted} {listed(map(quoted, values))}."
            setting.fail(cause, f"The column holds {listed(map(quoted, cells.unique()))}.")
        if "absent" in table.options or "line_list" in table.options:
            table = replace(table, left_out=(*table.left_out, *_places_removed(table, column, keep)))
        table = table.without(~keep, f"`where` keeps only {wanted} {listed(map(quoted, values))}")
    return table


def _places_removed(table: Table, column: str, keep: np.ndarray) -> list[str]:
    """If a filter's column, such as the state, has one value in each patch, it chooses places rather than cases."""
    patch = table.cells[own] if (own := table.find("patch")) and own != column else None
    if patch is None or patch.is_unique or len(table.cells[[own, column]].drop_duplicates()) > patch.nunique():
        return []
    return patch[~keep].unique().tolist()


def _of_its_index(table: Table) -> Table:
    """An entry that stands for several reads its own rows, if a column is named for the index."""
    scope = table.setting.scope
    for index, value in scope.bound.items():
        if column := table.named(index):
            own = table.lookup(column, scope.indices[index], f"the index {index}", index) == scope.indices[index].index(
                value
            )
            if not own.any():
                table.setting.fail(
                    f"no row of {table.source} has {index} {quoted(value)}.", "Name the values that it has."
                )
            table = table.with_cells(table.cells[own].drop(columns=column))
    return table


def _among(table: Table, column: str, wanted: list[str]) -> np.ndarray:
    codes, cells = table.distinct(column)
    ids = Ids([as_id(cell) for cell in cells])
    found = {ids.known[index] for each in wanted if (index := ids.position(each, column == table.from_header)) >= 0}
    return np.array([each in found for each in ids.known])[codes]


def _excluded(table: Table, roles: list[str]) -> Table:
    if "exclude" not in table.options:
        return table
    setting = table.options["exclude"]
    dropped = cells_named(setting)
    table = replace(table, before_exclusion=table.cells) if "population" in table.keys else table
    columns = [column for role in roles if (column := table.find(role))]
    if not columns:
        setting.fail(f"{table.source} has no patch column to exclude by.", "Name it with `patch: COLUMN`.")
    for column in columns:
        table = table.without(_among(table, column, dropped), "`exclude` names their patch") if len(table) else table
    if not len(table):
        setting.fail(f"this leaves no rows in {table.source}.", "Exclude fewer patches.")
    return replace(table, left_out=(*table.left_out, *dropped))
