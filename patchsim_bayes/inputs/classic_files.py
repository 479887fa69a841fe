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


def _lines(text: str) -> list[tuple[int, str]]:
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "#")]


def is_classic(text: str) -> bool:
    return any(_ENTRY.match(line) for _, line in _lines(text)[:1])


def read_entries(text: str, source: str) -> Setting:
    entries: dict[str, Setting] = {}
    for number, line in _lines(text):
        if not (match := _ENTRY.match(line)):
            raise InputError(f"{source}, line {number}", f"{quoted(line)} is not a setting.", "Write it as Key=value.")
        entry = Setting(match[2].strip() or None, source, number, match[1])
        if match[1] in entries:
            cause = f"the key {quoted(match[1])} is already on line {entries[match[1]].line}."
            entry.fail(cause, "Keep one of the two.")
        entries[match[1]] = entry
    return Setting(entries, source)


def read_rows(setting: Setting, folder: Path, columns: Sequence[str] | None) -> Table:
    """With no `columns`, a row is a patch and any number of values, and a short row is filled with empty cells."""
    source = setting.text("a file's path")
    lines = _lines(decode(read_bytes(located(folder, source), setting.place, MAX_TABLE_BYTES), source))
    rows = [line.split() for _, line in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(columns) if columns else len(row) < 2:
            remedy = f"A row is `{' '.join(columns or ['patch', 'value', '...'])}`, with spaces between and no header."
            raise InputError(f"{source}, line {number}", f"the row has {counted(len(row), 'cell')}.", remedy)
    columns = columns or ["patch", *(f"day {day}" for day in range(max(map(len, rows), default=1) - 1))]
    padded = [row + [""] * (len(columns) - len(row)) for row in rows]
    return Table(
        pd.DataFrame(padded, [number for number, _ in lines], columns, dtype=str), source, setting, {}, classic=True
    )


def read_state(setting: Setting, folder: Path, patches: int) -> Floats:
    """S, E, I, R and V, by patch in order of id."""
    path = located(folder, setting.text("a file's path"))
    raw = read_bytes(path, setting.place, MAX_TABLE_BYTES)
    try:
        file = io.BytesIO(raw)
        npy = np.lib.format
        reader = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
        shape = reader(file)[0]
        state = np.load(io.BytesIO(raw), allow_pickle=False).astype(float) if shape == (6, patches) else None
    except (ValueError, TypeError, OSError, EOFError):
        setting.fail(f"{quoted(path.name)} is not a .npy file of numbers.", "Give a file that SaveFile wrote.")
    if state is None or not (state[:5] >= -1e-6).all() or not np.isfinite(state[:5]).all():
        cause = f"{quoted(path.name)} is not 6 rows of counts for {patches} patches."
        setting.fail(cause, "Give a state saved from these patches.")
    return np.maximum(state[:5], 0)
