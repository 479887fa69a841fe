"""Opens the tables that a config names."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats import typed_tables as typed
from patchsim_bayes.inputs.formats.delimited import read_delimited
from patchsim_bayes.inputs.formats.grid import Grid
from patchsim_bayes.inputs.formats.ids import as_id
from patchsim_bayes.inputs.formats.text import as_utf8, recoded
from patchsim_bayes.inputs.keys.key import Keys
from patchsim_bayes.inputs.keys.tables import RENAME_KEYS, TABLE_KEYS
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.extra_rows import without_total, without_units
from patchsim_bayes.inputs.tables.files import Content, Files, located
from patchsim_bayes.inputs.tables.filters import excluded, filtered, of_its_index, of_patches
from patchsim_bayes.inputs.tables.repeats import counted_cases
from patchsim_bayes.inputs.tables.stacking import stacked
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import labelled
from patchsim_bayes.messages import Notices
from patchsim_bayes.version import FORMAT_VERSION

MAX_TABLE_BYTES = 2 * 2**30


class Sources:
    def __init__(
        self, folder: Path | Mapping[str, bytes], as_of: AsOf | None = None, format_version: int = FORMAT_VERSION
    ) -> None:
        """A stored result gives its files by name, in place of a folder, and the version of its format."""
        self._files = Files(folder, MAX_TABLE_BYTES)
        self.notices = Notices()
        self.as_of = as_of or AsOf()
        self.format_version = format_version
        self.patch_ids: Collection[str] = ()  # once the patch file has been read

    def table(self, setting: Setting, keys: Keys, as_long: Callable[[Table], Table] | None = None) -> Table:
        """`keys` are the roles and options that this kind of table may have. `as_long` reshapes it if it is wide."""
        options: Fields = {"file": setting}
        if isinstance(setting.value, dict):
            options = setting.fields(TABLE_KEYS | keys)
        table = self._of_files(setting, options, keys)
        if "rename" in options:
            table = replace(table, renames=self._renames(options["rename"]))
        table = of_its_index(filtered(table))
        if table.flag("line_list"):
            table = counted_cases(table, next(role for role in ("value", "count", "weight") if role in keys))
        is_patch_file = "population" in keys and "group" not in keys
        patches = None if is_patch_file else self.patch_ids
        table = excluded(as_long(table) if as_long else table, patches)
        if self.as_of.left_out and "patch" in keys and (column := table.find("patch")):
            left_out = of_patches(table, column, list(self.as_of.left_out), patches)
            table = table.without(left_out, "History has fewer patches")
        self.as_of.saw(setting, table.cells)
        return table

    def _of_files(self, setting: Setting, options: Fields, keys: Keys) -> Table:
        file = options["file"]
        contents = self._files.tables(file, is_bare=file is setting)
        tables = [self._of_file(content, setting, options, keys) for content in contents]
        source = contents[0].name if len(contents) == 1 else _name_of_stack(file, contents)
        filled = [table for table in tables if len(table)]
        if not filled:
            raise InputError(source, "the table has a header but no rows.", "Check that this is the right file.")
        if len(tables) == 1:
            return tables[0]
        if empty := [table.source for table in tables if not len(table)]:
            self.notices.warn(f"{listed(empty, 3)}: there is a header but no rows. Check that the file is whole.")
        table = stacked(filled, source)
        table.note(f"stacked {counted(len(tables), 'file')}: {listed((content.name for content in contents), 5)}.")
        return table

    def _of_file(self, content: Content, setting: Setting, options: Fields, keys: Keys) -> Table:
        grid = self._grid(content, options, keys)
        table = Table(
            grid.cells,
            content.name,
            setting,
            options,
            self.notices,
            separator=grid.separator,
            decimal=grid.decimal,
            keys=keys,
            format_version=self.format_version,
        )
        if not len(table):
            return table
        if grid.skipped:
            lines = "line" if len(grid.skipped) == 1 else "lines"
            table.note(f"left out {lines} {listed(grid.skipped, 5)}, as titles or footnotes.")
        if "labels" in options:
            return labelled(table)
        return without_total(without_units(table)) if self.format_version >= 2 else table

    def _grid(self, content: Content, options: Fields, keys: Keys) -> Grid:
        source, raw = content.name, content.raw
        named = [option.value for key, option in options.items() if key in keys and isinstance(option.value, str)]
        expected = None if "labels" in options else {header.strip().lower() for header in (*keys, *named)}
        if "encoding" in options and (content.is_frame or typed.is_workbook(raw) or typed.is_parquet(raw)):
            options["encoding"].fail(f"{source} is not a text file.", "Remove `encoding`.")
        if typed.is_workbook(raw):
            return typed.read_workbook(raw, options.get("sheet"), expected, source)
        if "sheet" in options:
            options["sheet"].fail(f"{source} is not a workbook.", "Remove `sheet`.")
        if typed.is_parquet(raw):
            return typed.read_parquet(raw, source)
        if "encoding" in options:
            raw = recoded(raw, options["encoding"], source)
        grid = read_delimited(as_utf8(raw, source), expected, source)
        # A DataFrame's numbers are written with points, and a stored table cannot be told from a DataFrame.
        return replace(grid, decimal=grid.decimal or ".") if content.is_frame or self.is_stored else grid

    def _renames(self, setting: Setting) -> dict[str, str]:
        """New ids by old ones, from a mapping or from a table."""
        if isinstance(setting.value, dict) and not any(key.lower() == "file" for key in setting.value):
            return {as_id(old): as_id(new.text("the new id")) for old, new in setting.value.items()}
        table = self.table(setting, RENAME_KEYS)
        old_ids = table.mapped(table.column("old"), as_id, object)
        new_ids = table.ids(table.column("new"))
        renames: dict[str, str] = {}
        for row, (old, new) in enumerate(zip(old_ids, new_ids, strict=True)):
            if renames.setdefault(old, new) != new:
                cause = f"{quoted(old)} is renamed both {quoted(renames[old])} and {quoted(new)}."
                table.fail(row, cause, "Keep one row, since a place's values cannot be split.")
        return renames

    @property
    def is_stored(self) -> bool:
        """Whether the files are a stored project's, which were checked when it was first read."""
        return not isinstance(self._files.folder, Path)

    def bytes_of(self, file: Setting, suffix: str = "") -> bytes:
        """Of a file that is stored with the tables, but is not read as one."""
        return self._files.whole(file, suffix)

    def path_of(self, file: Setting) -> Path:
        """Of a file that is not read as a table. A stored project has no paths."""
        assert isinstance(self._files.folder, Path)
        return located(self._files.folder, file.text("a file's path"))

    def keep(self, file: Setting, raw: bytes, suffix: str) -> None:
        """Has a result store these bytes in place of that file."""
        self._files.keep(file, raw, suffix)

    @property
    def stored_files(self) -> dict[str, bytes]:
        """Every table that was read, by the name that it has in a stored result."""
        return self._files.stored

    def portable(self, setting: Setting) -> Any:
        """A config as plain data, with every table that was read replaced by its stored name."""
        if isinstance(setting.value, dict):
            return {key: self.portable(entry) for key, entry in setting.value.items()}
        if stored := self._files.stored_as(setting):
            return stored
        if isinstance(setting.value, list):
            return [self.portable(entry) for entry in setting.value]
        return setting.value if isinstance(setting.value, str) else None


def _name_of_stack(file: Setting, contents: list[Content]) -> str:
    if isinstance(file.value, str):
        return file.text()
    if all(content.is_frame for content in contents):
        return f"the DataFrames for {file.path}"
    return listed((content.name for content in contents), 2)
