"""Finds the files that a config names, and keeps what was read so that a result can carry its own inputs."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats import typed_tables as typed
from patchsim_bayes.inputs.formats.archives import archive_in, decompressed
from patchsim_bayes.inputs.formats.text import holds_a_formula, read_bytes

_COMPRESSED = re.compile(r"(?i)\.(?:gz|xz|bz2)$")
_IN_ARCHIVE = re.compile(r"(?i)(.+?\.zip)[/\\](.+)")
_A_PATH = "a file's path, or a mapping with `file`"


class Content(NamedTuple):
    name: str  # as messages give it
    raw: bytes  # unpacked
    is_frame: bool = False


def located(folder: Path, path: str) -> Path:
    """A path from a config, which may have been written on Windows."""
    return folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (pathlib's raises on an unknown user)


class Files:
    def __init__(self, folder: Path | Mapping[str, bytes], limit: int) -> None:
        """A stored result gives its files by name, in place of a folder. `limit` is on the bytes of one table."""
        self.folder, self._limit = folder, limit
        self._kept: dict[str, bytes] = {}
        self._safe_names: dict[str, str] = {}
        self._stored_as: dict[object, list[str]] = {}
        self._bare: set[object] = set()

    def tables(self, file: Setting, is_bare: bool) -> list[Content]:
        """Of a path, a glob, a DataFrame or a list of those. `is_bare` says that it stands for `{file: ...}`."""
        contents: list[Content] = []
        names: list[str] = []
        size = 0
        items = file.items() if isinstance(file.value, list) else [file]
        for number, item in enumerate(items, 1):
            ordinal = f" (number {number})" if len(items) > 1 else ""
            for content, stem in self._contents(item, ordinal):
                size += len(content.raw)
                if size > self._limit:
                    file.fail(f"the files are over the limit of {self._limit // 2**20} MiB in all.", "Name fewer.")
                contents.append(content)
                names.append(self._keep(content.raw, stem, _suffix_of(content), besides=names))
        if not contents:
            file.fail("the list is empty.", "Name a file.")
        _refuse_twice_named(file, contents)
        self._stored_as[file.identity] = names
        if is_bare:
            self._bare.add(file.identity)
        return contents

    def whole(self, file: Setting, suffix: str) -> bytes:
        """A file that is not a table, as it is."""
        name = file.text(_A_PATH)
        raw = self._read(file, name)
        self.keep(file, raw, suffix or ".csv")
        return raw

    def keep(self, file: Setting, raw: bytes, suffix: str) -> None:
        self._stored_as[file.identity] = [self._keep(raw, _stem_of(file.text(_A_PATH)), suffix)]

    def _contents(self, file: Setting, ordinal: str) -> Iterator[tuple[Content, str]]:
        """Each with the stem of its stored name."""
        if isinstance(file.value, pd.DataFrame):
            content = Content(f"the DataFrame for {file.path}{ordinal}", typed.frame_as_csv(file.value), True)
            yield content, file.path.removesuffix(".file").rpartition(".")[2]
            return
        path, member = file.text(_A_PATH), ""
        inside = _IN_ARCHIVE.fullmatch(path)
        if inside and not self._exists(inside[1], as_folder=True):
            path, member = inside[1], inside[2].replace("\\", "/")
        for name in self._matches(file, path):
            raw = self._read(file, name)
            archive = archive_in(raw, name)
            if archive is None:
                yield Content(name, decompressed(raw, name, self._limit)), _stem_of(name)
                continue
            for table in sorted(archive.members(member), key=_in_natural_order):
                raw = decompressed(archive.read(table, self._limit), f"{name}/{table}", self._limit)
                yield Content(f"{name}/{table}", raw), _stem_of(table)

    def _exists(self, path: str, as_folder: bool = False) -> bool:
        test = os.path.isdir if as_folder else os.path.exists  # which, unlike pathlib's, never raise
        return isinstance(self.folder, Path) and test(located(self.folder, path))

    def _matches(self, file: Setting, path: str) -> list[str]:
        """A path is a glob only if no file has that very name."""
        if not isinstance(self.folder, Path) or not re.search(r"[*?\[]", path) or "\0" in path or self._exists(path):
            return [path]
        pattern = str(located(Path(), path))
        matches = glob.glob(pattern, root_dir=self.folder, recursive=True)  # noqa: PTH207 (pathlib's takes no full path)
        # A spreadsheet keeps a file that starts with ~$ beside one that is open.
        names = [name for name in matches if (self.folder / name).is_file() and not Path(name).name.startswith("~$")]
        if not names:
            file.fail(f"no file matches {quoted(path)}.", "Paths in a config are relative to the config.")
        return sorted((Path(name).as_posix() for name in names), key=_in_natural_order)

    def _read(self, file: Setting, name: str) -> bytes:
        if isinstance(self.folder, Path):
            return read_bytes(located(self.folder, name), file.place, self._limit)
        if name not in self.folder:
            file.fail(f"the result holds no table {quoted(name)}.", "Fit again, or restore the result.")
        return self.folder[name]

    def _keep(self, raw: bytes, stem: str, suffix: str, besides: Collection[str] = ()) -> str:
        """The name under which a result holds these bytes. A stack may not name a file twice, hence `besides`."""
        for name, kept in self._kept.items():
            if kept == raw and name not in besides:
                return name
        stem = re.sub(r"[^a-z0-9_-]", "_", stem.lower())[:60]
        names = (f"{stem}-{count}{suffix}" if count else stem + suffix for count in range(len(self._kept) + 1))
        name = next(name for name in names if name not in self._kept)
        self._kept[name] = raw
        return name

    def _safe_name(self, name: str) -> str:
        """A table is stored byte for byte, so one that holds a formula gets a name that no spreadsheet opens."""
        if name not in self._safe_names:
            is_risky = name.endswith(".csv") and holds_a_formula(self._kept[name])
            self._safe_names[name] = name.removesuffix(".csv") + ".txt" if is_risky else name
        return self._safe_names[name]

    @property
    def stored(self) -> dict[str, bytes]:
        return {self._safe_name(name): raw for name, raw in self._kept.items()}

    def stored_as(self, file: Setting) -> Any:
        """What a result's config has in place of this setting, or None if it named no file that was read."""
        names = [self._safe_name(name) for name in self._stored_as.get(file.identity, ())]
        if not names:
            return None
        if len(names) == 1:
            return names[0]
        return {"file": names} if file.identity in self._bare else names  # a bare list of Movements is several tables


def _refuse_twice_named(file: Setting, contents: list[Content]) -> None:
    counts = Counter(os.path.normpath(content.name) for content in contents)
    if repeated := [quoted(name) for name, count in counts.items() if count > 1]:
        file.fail(f"it names {listed(repeated, 3)} twice, which would repeat every row.", "Name each file once.")


def _stem_of(name: str) -> str:
    return Path(_COMPRESSED.sub("", name.replace("\\", "/"))).stem


def _suffix_of(content: Content) -> str:
    if typed.is_workbook(content.raw):
        return "." + (re.sub("[^a-z]", "", Path(_COMPRESSED.sub("", content.name)).suffix.lower()) or "xlsx")
    return ".parquet" if typed.is_parquet(content.raw) else ".csv"


def _in_natural_order(name: str) -> str:
    """So that week9 comes before week10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)
