"""An output folder, which at every moment opens as one whole result.

Files are written to a staging folder. Renaming that to `.swap` is the commit: before it the old result stands, and
after it whoever next comes to the folder finishes moving the new files into place, the record last.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.messages import logger
from patchsim_bayes.permissions import is_writable, try_writing
from patchsim_bayes.version import FORMAT_VERSION

RUN, INPUTS = "run.json", "inputs/"
TABLES = ("posterior.nc", "summary.csv", "forecast.csv")
NOWCAST, EPIDEMIC, SPREAD = "nowcast.csv", "epidemic.csv", "spread.csv"  # which not every result has
AVERTED = "averted.csv"
OBSERVATIONS = "observations/"
FITTED_ROWS, WHOLE_ROWS, STREAMS = (OBSERVATIONS + name for name in ("fitted.csv", "whole.csv", "streams.json"))
EPIDEMIC_PLOTS = {"Rt": "reproduction.png", "infections": "infections.png", "attack_rate": "attack-rate.png"}
REPORT, FINDINGS = "report.html", "findings.csv"
FIT, FORECAST, SCORE, BACKTEST, PRIOR, SBC = "fit", "forecast", "score", "backtest", "prior", "sbc"
MAXIMIZE, PROFILE, SENSITIVITY, ENSEMBLE = "maximize", "profile", "sensitivity", "ensemble"
_LOCK = ".lock"


def digest(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()


def file_names(inputs: Iterable[str]) -> list[str]:
    """The files that a fit usually writes."""
    pictures = [*EPIDEMIC_PLOTS.values(), "fit.png", "priors.png", "pairs.png", "traces.png"]
    pictures += [f"map-{stem}.png" for stem in ("attack-rate", "rt", "arrival", "imported-share", "forecast", "misfit")]
    tables = [*TABLES, FINDINGS, EPIDEMIC, SPREAD, FITTED_ROWS, STREAMS]
    return [*tables, RUN, REPORT, *pictures, *(INPUTS + name for name in inputs)]


@dataclass(frozen=True)
class Folder:
    """The files of one command in a folder, which its record lists. Those of other commands are left alone."""

    path: Path
    command: str = FIT

    @property
    def record(self) -> str:
        return RUN if self.command == FIT else f"{self.command}.json"

    def _hidden(self, name: str) -> Path:
        return self.path / (f".{name}" if self.command == FIT else f".{self.command}-{name}")

    def check_writable(self, names: Collection[str] = ()) -> None:
        """Refuses a folder that cannot be written, or in which one of these names is a file of someone else's."""
        folder = self.path
        try:
            existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
            try_writing(existing)
        except OSError as error:
            raise InputError(str(folder), f"cannot write here: {error.strerror}.", "Choose another --output.") from None
        if self._hidden("swap").is_dir():
            return
        ours = _files_of(folder / self.record)
        foreign = [name for name in names if name not in ours and os.path.lexists(folder / name)]
        subfolders = [str(parent) for name in names for parent in PurePosixPath(name).parents]
        foreign += [name for name in subfolders if (folder / name).is_file()]
        if foreign:
            cause = f"this would replace {listed(dict.fromkeys(foreign))}, which no earlier {self.command} wrote."
            raise InputError(str(folder), cause, "Move that away, or choose another --output.")

    def check_not_ours(self, name: str) -> None:
        if name in _files_of(self.path / self.record):
            remedy = "Choose another name, or another --output."
            raise InputError(str(self.path / name), f"this file belongs to a {self.command}.", remedy)

    def write(self, record: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
        listing = {name: digest(raw) for name, raw in files.items()}
        run = {"format_version": FORMAT_VERSION, **record, "files": listing}
        files = {**files, self.record: json.dumps(run, indent=2, allow_nan=False).encode() + b"\n"}
        staging = self._hidden("staging")
        self.check_writable()
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / _LOCK):
            self._finish_swap()
            self.check_writable(files)
            self._keep_edits()
            shutil.rmtree(staging, ignore_errors=True)
            try:
                for name, raw in files.items():
                    _write(staging / name, raw)
                staging.rename(self._hidden("swap"))
            finally:
                shutil.rmtree(staging, ignore_errors=True)
            self._finish_swap()

    def _keep_edits(self) -> None:
        """A file that someone has changed since we wrote it is theirs, so it is copied before it is replaced."""
        listing = _record(self.path / self.record).get("files", {})
        for name in sorted(_files_of(self.path / self.record) - {self.record}):
            path = self.path / name
            if not path.is_file():
                continue
            raw = path.read_bytes()
            if digest(raw) != listing[name]:
                copy = path.with_stem(f"{path.stem}.edited-{digest(raw)[:6]}")
                replace_file(copy, raw)
                logger.warning(f"{path} has been changed since it was written, and is kept as {copy.name}.")

    def read(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """The record, and every file that it lists and that is still there unchanged."""
        if not (self.path / self.record).is_file() and not self._hidden("swap").is_dir():
            remedy = f"Give the output folder of a {self.command}."
            raise InputError(str(self.path), f"there is no {self.record} here.", remedy)
        if not is_writable(self.path):
            return self._read()
        with FileLock(self.path / _LOCK):
            self._finish_swap()
            return self._read()

    def _read(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        def located(name: str) -> Path:  # in a read-only folder a swap cannot be finished, but it can be read through
            staged = self._hidden("swap") / name
            return staged if staged.is_file() else self.path / name

        run = _record(located(self.record))
        place = str(self.path / self.record)
        if not run:
            cause = f"this is not the record of a {self.command}."
            raise InputError(place, cause, f"Run `{self.command}` again, or restore the result.")
        if run["format_version"] > FORMAT_VERSION:
            cause = f"the result has format {run['format_version']}, and this version reads up to {FORMAT_VERSION}."
            raise InputError(place, cause, "Upgrade patchsim-bayes.")
        names = _files_of(located(self.record)) - {self.record}
        files = {name: located(name).read_bytes() for name in names if located(name).is_file()}
        return run, {name: raw for name, raw in files.items() if digest(raw) == run["files"][name]}

    def _finish_swap(self) -> None:
        """Safe to stop at any line and run again."""
        folder, record = self.path, self.record
        swap, replaced = self._hidden("swap"), self._hidden("replaced.json")
        if not swap.is_dir() or swap.is_symlink():
            return
        if (swap / record).is_file():
            if (folder / record).is_file():  # from here on, nobody can take the mixture for a result
                (folder / record).replace(replaced)
            new = _files_of(swap / record)
            for name in _files_of(replaced) - new - {replaced.name}:
                (folder / name).unlink(missing_ok=True)
            for name in [*sorted(new - {record}), record]:
                if (swap / name).is_file():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (swap / name).replace(folder / name)
        replaced.unlink(missing_ok=True)
        shutil.rmtree(swap)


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
    inside = {name for name in run["files"] if "\0" not in name and folder in (folder / name).resolve().parents}
    return {path.name, *inside}
