"""The files of a classic PatchSim (NSSAC) project: a `key=value` config, and tables without headers."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.text import decode, read_bytes
from patchsim_bayes.inputs.tables.files import located
from patchsim_bayes.inputs.tables.sources import MAX_TABLE_BYTES
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.graph import Floats

_ENTRY = re.compile(r"\s*(\w+)\s*=(.*)")


def _lines(document: str) -> list[tuple[int, str]]:
    return [(number, line) for number, line in enumerate(document.split("\n"), 1) if line.strip()[:1] not in ("", "#")]


def is_classic(document: str) -> bool:
    return any(_ENTRY.match(line) for _, line in _lines(document)[:1])


def read_entries(document: str, source: str) -> Setting:
    entries: dict[str, Setting] = {}
    for number, line in _lines(document):
        match = _ENTRY.match(line)
        if not match:
            raise InputError(f"{source}, line {number}", f"{quoted(line)} is not a setting.", "Write it as Key=value.")
        key, value = match.groups()
        entry = Setting(value.strip() or None, source, number, key)
        if key in entries:
            cause = f"the key {quoted(key)} is already on line {entries[key].line}."
            entry.fail(cause, "Keep one of the two.")
        entries[key] = entry
    return Setting(entries, source)


def read_rows(setting: Setting, folder: Path, columns: Sequence[str] | None) -> Table:
    """With no `columns`, a row is a patch and any number of values, and a short row is filled with empty cells."""
    source = setting.text("a file's path")
    lines = _lines(decode(read_bytes(located(folder, source), setting.place, MAX_TABLE_BYTES), source))
    rows = [line.split() for _, line in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        fits = len(row) == len(columns) if columns else len(row) >= 2
        if not fits:
            remedy = f"A row is `{' '.join(columns or ['patch', 'value', '...'])}`, with spaces between and no header."
            raise InputError(f"{source}, line {number}", f"the row has {counted(len(row), 'cell')}.", remedy)
    if not columns:
        days = max(map(len, rows), default=1) - 1
        columns = ["patch", *(f"day {day}" for day in range(days))]
    padded = [row + [""] * (len(columns) - len(row)) for row in rows]
    cells = pd.DataFrame(padded, [number for number, _ in lines], columns, dtype=str)
    return Table(cells, source, setting, {}, classic=True)


def read_state(setting: Setting, folder: Path, patches: int) -> Floats:
    """S, E, I, R and V, by patch in order of id."""
    path = located(folder, setting.text("a file's path"))
    raw = read_bytes(path, setting.place, MAX_TABLE_BYTES)
    try:
        fits = _declared_shape(raw) == (6, patches)
        state = np.load(io.BytesIO(raw), allow_pickle=False).astype(float) if fits else None
    except (ValueError, TypeError, OSError, EOFError):
        setting.fail(f"{quoted(path.name)} is not a .npy file of numbers.", "Give a file that SaveFile wrote.")
    if state is None or not (state[:5] >= -1e-6).all() or not np.isfinite(state[:5]).all():
        cause = f"{quoted(path.name)} is not 6 rows of counts for {patches} patches."
        setting.fail(cause, "Give a state saved from these patches.")
    return np.maximum(state[:5], 0)


def _declared_shape(raw: bytes) -> tuple[int, ...]:
    """From the header of a .npy file, so that one of another size is never loaded."""
    file = io.BytesIO(raw)
    version, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == 1 else np.lib.format.read_array_header_2_0
    return read_header(file)[0]
