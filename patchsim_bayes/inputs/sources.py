"""Opens the tables that a config names, and keeps what was read so that a result can carry its own inputs."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.delimited import read_delimited
from patchsim_bayes.inputs.setting import Fields, Setting
from patchsim_bayes.inputs.table import Table, as_id
from patchsim_bayes.inputs.text import decode, read_bytes

MAX_TABLE_BYTES = 2 * 2**30
_PATCH_ROLES = ("patch", "source", "target")
_NOT_YET = (".xlsx", ".xls", ".xlsm", ".ods", ".parquet")


def located(folder: Path, path: str) -> Path:
    """A path from a config, which may have been written on Windows."""
    return folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (pathlib's raises on an unknown user)


class Sources:
    def __init__(self, folder: Path | Mapping[str, bytes]) -> None:
        """A stored result gives its files by name, in place of a folder."""
        self._folder = folder
        self.files: dict[str, bytes] = {}  # by the name that each has in a stored result
        self._stored_as: dict[int, str] = {}

    def table(self, setting: Setting, keys: Collection[str], later: Collection[str] = ()) -> Table:
        """`keys` are the roles and options that this kind of table may have."""
        options: Fields = {"file": setting}
        if isinstance(setting.value, dict):
            options = setting.fields(("file", *keys, "where", "exclude"), later, required=["file"])
        raw, source = self._read(options["file"])
        cells, separator = read_delimited(decode(raw, source), source)
        table = Table(cells, source, setting, options, decimal_comma=separator == ";")
        if not len(table):
            raise InputError(source, "the table has a header but no rows.", "Check that this is the right file.")
        return _excluded(_filtered(table), [role for role in _PATCH_ROLES if role in keys])

    def _read(self, file: Setting) -> tuple[bytes, str]:
        if isinstance(file.value, pd.DataFrame):
            named_index = any(level is not None for level in file.value.index.names)
            raw, source = file.value.to_csv(index=named_index).encode(), f"the DataFrame for {file.path}"
            stem = file.path.removesuffix(".file").rpartition(".")[2]
        elif not isinstance(self._folder, Path):
            if (source := file.text()) not in self._folder:
                file.fail(f"the result holds no table {quoted(source)}.", "Fit again, or restore the result.")
            raw, stem = self._folder[source], Path(source).stem
        else:
            source = file.text("a file's path, or a mapping with `file`")
            path = located(self._folder, source)
            if path.suffix.lower() in _NOT_YET:
                file.fail(f"{path.suffix} files are not supported by this version yet.", "Save the table as CSV.")
            raw, stem = read_bytes(path, file.place, MAX_TABLE_BYTES), path.stem
        stem = re.sub(r"[^a-z0-9_-]", "_", stem.lower())[:60]
        names = (f"{stem}-{count}.csv" if count else f"{stem}.csv" for count in range(len(self.files) + 1))
        same = (each for each, kept in list(self.files.items()) if kept == raw)
        stored = next(same, None) or next(each for each in names if self.files.setdefault(each, raw) == raw)
        self._stored_as[id(file)] = stored
        return raw, source

    def portable(self, setting: Setting) -> Any:
        """A config as plain data, with every table that was read replaced by its stored name."""
        if id(setting) in self._stored_as:
            return self._stored_as[id(setting)]
        if isinstance(setting.value, dict):
            return {key: self.portable(each) for key, each in setting.value.items()}
        if isinstance(setting.value, list):
            return [self.portable(each) for each in setting.value]
        return setting.value if isinstance(setting.value, str) else None


def _filtered(table: Table) -> Table:
    for wanted, setting in table.options["where"].entries().items() if "where" in table.options else ():
        cells = table.cells[table.chosen(setting, wanted)]
        values = [each.text() for each in setting.items()]
        if not (keep := cells.isin(values).to_numpy()).any():
            setting.fail(
                f"no row of {table.source} has {wanted} {listed(map(quoted, values))}.",
                f"The column holds {listed(map(quoted, cells.unique()))}.",
            )
        table = table.rows(keep)
    return table


def _excluded(table: Table, roles: list[str]) -> Table:
    if "exclude" not in table.options:
        return table
    setting = table.options["exclude"]
    dropped = {as_id(each.text()) for each in setting.items()}
    columns = [column for role in roles if (column := table.find(role))]
    if not columns:
        setting.fail(f"{table.source} has no patch column to exclude by.", "Name it with `patch: COLUMN`.")
    for column in columns:
        table = table.rows(table.mapped(column, lambda cell: as_id(cell) not in dropped, bool))
    if not len(table):
        setting.fail(f"this leaves no rows in {table.source}.", "Exclude fewer patches.")
    return table
