"""The cache's folders. They hold code that is run as it is found, so only their owner may write, and each is sealed."""

import atexit
import hashlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numba
from filelock import FileLock
from platformdirs import user_cache_path

from patchsim_bayes.messages import logger

_SEAL = "seal.sha256"
_PATIENCE_SECONDS = 120  # with another process that is compiling the same function


@cache
def cache_folder() -> Path:
    """Named for this engine's own source, because Numba notices a change only in the file that it compiles."""
    package = Path(__file__).parents[2]
    paths = [path for path in sorted(package.glob("engines/**/*.py")) if "torch" not in path.parts[-2:]]
    own = b"".join(path.read_bytes() for path in paths)
    edition = hashlib.sha256(own + f"{numba.__version__} {sys.version} {_user()}".encode()).hexdigest()[:12]
    root = Path(os.environ.get("PATCHSIM_BAYES_CACHE") or user_cache_path("patchsim-bayes"))
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        _make_private(root / edition)
        tempfile.TemporaryFile(dir=root / edition).close()
    except OSError:
        logger.warning(
            f"cannot keep private files in {root}, so models compile at every run. "
            "Set PATCHSIM_BAYES_CACHE to a folder of your own."
        )
        spare = tempfile.mkdtemp(prefix="patchsim-bayes-")
        atexit.register(shutil.rmtree, spare, ignore_errors=True)
        return Path(spare)
    return root / edition


def _user() -> int | None:
    return os.geteuid() if hasattr(os, "geteuid") else None


def _is_private(folder: Path) -> bool:
    found = folder.lstat()
    return _user() is None or (stat.S_ISDIR(found.st_mode) and found.st_uid == _user() and not found.st_mode & 0o022)


def _make_private(folder: Path) -> None:
    """One that others could write to may hold anything, and is made anew."""
    if folder.is_dir() and not _is_private(folder) and folder.lstat().st_uid == _user():
        shutil.rmtree(folder)
    folder.mkdir(mode=0o700, exist_ok=True)
    if not _is_private(folder):
        raise PermissionError(folder)


@contextmanager
def sealed(name: str) -> Iterator[Path]:
    """A folder for one function, to this process alone. It is emptied unless it is just as it was last left."""
    folder = cache_folder() / name
    with FileLock(cache_folder() / f"{name}.lock", timeout=_PATIENCE_SECONDS):
        before, seal = _checksum(folder), folder / _SEAL
        if not seal.is_file() or seal.read_bytes() != before:
            if folder.exists():
                shutil.rmtree(folder)
            folder.mkdir()
        yield folder
        if (after := _checksum(folder)) != before or not seal.is_file():
            seal.write_bytes(after)


def _checksum(folder: Path) -> bytes:
    total = hashlib.sha256(folder.name.encode())
    for path in sorted(each for each in folder.rglob("*") if each.is_file() and each.name != _SEAL):
        total.update(os.fsencode(path.relative_to(folder)) + hashlib.sha256(path.read_bytes()).digest())
    return total.hexdigest().encode()
