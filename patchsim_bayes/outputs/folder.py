"""A result's folder, which at every moment opens as one whole result.

Files are written to a staging folder. Renaming that to `.swap` is the commit: before it the old result stands, and
after it whoever next comes to the folder finishes moving the new files into place, `run.json` last.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock

from patchsim_bayes.errors import InputError, listed

FORMAT_VERSION = 1
RUN, INPUTS = "run.json", "inputs/"
TABLES = ("posterior.nc", "summary.csv", "forecast.csv")
NOWCAST, COURSE = "nowcast.csv", "epidemic.csv"  # which not every result has
COURSE_PLOTS = {"Rt": "reproduction.png", "infections": "infections.png", "attack_rate": "attack-rate.png"}
_STAGING, _SWAP, _LOCK, _REPLACED = ".staging", ".swap", ".lock", ".replaced.json"


def digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()


def file_names(inputs: Iterable[str]) -> list[str]:
    """The files that a fit usually writes."""
    return [
        *TABLES,
        RUN,
        COURSE,
        *COURSE_PLOTS.values(),
        "fit.png",
        "priors.png",
        "pairs.png",
        "traces.png",
        *(INPUTS + each for each in inputs),
    ]


def check_writable(folder: Path, names: Collection[str] = ()) -> None:
    """Refuses a folder that cannot be written, or in which one of these names is a file of someone else's."""
    try:
        existing = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(str(folder), f"cannot write here: {error.strerror}.", "Choose another --output.") from None
    if (folder / _SWAP).is_dir():
        return
    ours = _files_of(folder / RUN)
    foreign = [each for each in names if each not in ours and os.path.lexists(folder / each)]
    foreign += [str(each) for name in names for each in PurePosixPath(name).parents if (folder / each).is_file()]
    if foreign:
        cause = f"writing the result would replace {listed(dict.fromkeys(foreign))}, which no earlier fit wrote."
        raise InputError(str(folder), cause, "Move that away, or choose another --output.")


def check_not_a_fits(folder: Path, name: str) -> None:
    if name in _files_of(folder / RUN):
        raise InputError(str(folder / name), "this file belongs to a fit.", "Choose another name, or another --output.")


def write_result(folder: Path, run: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    listing = {name: digest(raw) for name, raw in files.items()}
    files = {**files, RUN: json.dumps({**run, "files": listing}, indent=2, allow_nan=False).encode() + b"\n"}
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / _LOCK):
        _finish_swap(folder)
        check_writable(folder, files)
        staging = folder / _STAGING
        shutil.rmtree(staging, ignore_errors=True)
        try:
            for name, raw in files.items():
                _write(staging / name, raw)
            staging.rename(folder / _SWAP)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        _finish_swap(folder)


def read_result(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The run record, and every file that it lists and that is still there unchanged."""
    if not (folder / RUN).is_file() and not (folder / _SWAP).is_dir():
        raise InputError(str(folder), f"there is no {RUN} here.", "Give the output folder of a fit.")
    if not os.access(folder, os.W_OK):
        return _read(folder)
    with FileLock(folder / _LOCK):
        _finish_swap(folder)
        return _read(folder)


def replace_file(path: Path, raw: bytes) -> None:
    """For a command whose result is one file."""
    staged = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        _write(staged, raw)
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


def _write(path: Path, raw: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(raw)
        file.flush()
        os.fsync(file.fileno())


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    def located(name: str) -> Path:  # in a read-only folder a swap cannot be finished, but it can be read through
        return folder / _SWAP / name if (folder / _SWAP / name).is_file() else folder / name

    run = _record(located(RUN))
    if not run:
        raise InputError(str(folder / RUN), "this is not the record of a fit.", "Fit again, or restore the result.")
    if run["format_version"] > FORMAT_VERSION:
        cause = f"the result has format {run['format_version']}, and this version reads up to {FORMAT_VERSION}."
        raise InputError(str(folder / RUN), cause, "Upgrade patchsim-bayes.")
    files = {name: located(name).read_bytes() for name in _files_of(located(RUN)) - {RUN} if located(name).is_file()}
    return run, {name: raw for name, raw in files.items() if digest(raw) == run["files"][name]}


def _record(path: Path) -> dict[str, Any]:
    try:
        run = json.loads(path.read_bytes())
        return run if isinstance(run["format_version"], int) and isinstance(run["files"], dict) else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _files_of(path: Path) -> set[str]:
    """The files that a run record owns. The record may be a stranger's, so none may lie outside its folder."""
    if not (run := _record(path)):
        return set()
    folder = path.parent.resolve()
    return {RUN, *(name for name in run["files"] if "\0" not in name and folder in (folder / name).resolve().parents)}


def _finish_swap(folder: Path) -> None:
    """Safe to stop at any line and run again."""
    swap = folder / _SWAP
    if not swap.is_dir() or swap.is_symlink():
        return
    if (swap / RUN).is_file():
        if (folder / RUN).is_file():  # from here on, nobody can take the mixture for a result
            (folder / RUN).replace(folder / _REPLACED)
        new = _files_of(swap / RUN)
        for name in _files_of(folder / _REPLACED) - new:
            (folder / name).unlink(missing_ok=True)
        for name in [*sorted(new - {RUN}), RUN]:
            if (swap / name).is_file():
                (folder / name).parent.mkdir(exist_ok=True)
                (swap / name).replace(folder / name)
    (folder / _REPLACED).unlink(missing_ok=True)
    shutil.rmtree(swap)
