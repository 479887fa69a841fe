"""Compressed files and zip archives, as the bytes that they hold."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from patchsim_bayes.errors import InputError, listed, quoted

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
}
# An encrypted member raises a RuntimeError, and so does an unknown method of compression.
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet")
_CHUNK = 2**24  # bytes


def decompressed(raw: bytes, source: str, limit: int) -> bytes:
    """The content of a gzip, xz or bzip2 file, and any other file as it is."""
    for signature, opener in _OPENERS.items():
        if re.match(signature, raw):
            return _read_within(partial(opener, io.BytesIO(raw)), source, limit)
    return raw


class Archive:
    """A zip file of tables."""

    def __init__(self, content: zipfile.ZipFile, source: str) -> None:
        self._content, self._source = content, source
        self._names = [name for name in content.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX/)", name)]

    def members(self, wanted: str) -> list[str]:
        """Those that a name or a glob fits. With none, the only table."""
        contents = f"It holds {listed(map(quoted, self._names)) or 'nothing'}."
        if not wanted:
            return [self._only_table(contents)]
        if wanted in self._names:
            return [wanted]
        matches = [name for name in self._names if fnmatchcase(name, wanted)]
        if not matches:
            raise InputError(self._source, f"the archive has no file {quoted(wanted)}.", contents)
        return matches

    def _only_table(self, contents: str) -> str:
        tables = [name for name in self._names if name.lower().endswith(_TABLE_SUFFIXES)] or self._names
        if len(tables) != 1:
            choice = f" Name one, as in `{self._source}/{tables[0]}`, or stack several with a `*`." if tables else ""
            raise InputError(self._source, f"the archive has {len(tables)} tables.", contents + choice)
        return tables[0]

    def read(self, member: str, limit: int) -> bytes:
        return _read_within(lambda: self._content.open(member), f"{self._source}/{member}", limit)


def archive_in(raw: bytes, source: str) -> Archive | None:
    """None for any other file, and for a workbook, which is also a zip file."""
    if not raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        content = zipfile.ZipFile(io.BytesIO(raw))
    except _DAMAGED as error:
        if source.lower().endswith(".zip"):
            raise _damaged(source, error) from None
        return None
    return Archive(content, source) if _WORKBOOK_PARTS.isdisjoint(content.namelist()) else None


def _read_within(open_stream: Callable[[], Any], source: str, limit: int) -> bytes:
    """The size that a file declares is not trusted, so unpacking stops at the limit."""
    content = io.BytesIO()
    try:
        with open_stream() as stream:
            while content.tell() <= limit and (chunk := stream.read(_CHUNK)):
                content.write(chunk)
    except _DAMAGED as error:
        raise _damaged(source, error) from None
    if content.tell() > limit:
        raise InputError(source, f"the file is over the limit of {limit // 2**20} MiB when unpacked.", "Cut it down.")
    return content.getvalue()


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(source, f"cannot be unpacked: {error}.", "Fetch the file again, or unpack it yourself.")
