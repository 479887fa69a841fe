"""Compiling with a cache on disk. A generated block is filed under the hash of its source, which holds no data.

The cache's folders hold code that is run as it is found, so only their owner may write, and each is sealed.
"""

import atexit
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from filelock import FileLock
from platformdirs import user_cache_path

from patchsim_bayes import version
from patchsim_bayes.engines.compiled.simd.vectors import HAS_MASKS, PROCESSOR, WIDTH
from patchsim_bayes.messages import logger
from patchsim_bayes.permissions import try_writing

# No reference counting, since nothing is allocated; inf and NaN in place of exceptions.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
_lock = threading.RLock()
_only_filling = threading.Event()


def only_fill() -> None:
    """For a process that compiles for others, and so passes over whatever another one is compiling."""
    _only_filling.set()


def is_empty() -> bool:
    return not any(cache_folder().glob(f"*/{_SEAL}"))


def helper(function: Callable[..., Any]) -> Any:
    """A function that is compiled and cached as part of its callers."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A function that is called by its address, so that its callers need not be compiled anew for each model.

    Python calls it through `.ctypes`, which releases the GIL.
    """
    with _lock:
        before = numba.config.CACHE_DIR
        try:
            Path(function.__code__.co_filename).stat()  # without which Numba cannot cache it
            with sealed(f"{function.__module__.rpartition('.')[2]}.{function.__name__}") as folder:
                numba.config.CACHE_DIR = str(folder)  # which Numba reads when a function is decorated
                return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except OSError:  # the disk is full, or the cache has been taken away
            return None if _only_filling.is_set() else numba.cfunc(signature, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = before


def compiled_block(source: str) -> Any:
    """Compiles a generated module, or loads it from the cache."""
    module_name = "patchsim_bayes_block_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with _lock:
        if module_name not in sys.modules:
            _load(module_name, source)
        return sys.modules[module_name].block


def _load(module_name: str, source: str) -> None:
    path = cache_folder() / f"{module_name}.py"
    try:
        _keep(path, source.encode())
    except OSError:
        path = Path(f"<{module_name}>")
    module = sys.modules[module_name] = ModuleType(module_name)
    module.__file__ = str(path)
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except BaseException:
        del sys.modules[module_name]
        raise


def _keep(path: Path, raw: bytes) -> None:
    if not path.is_file() or path.read_bytes() != raw:
        staged = path.with_suffix(f".{os.getpid()}")
        try:
            staged.write_bytes(raw)
            staged.replace(path)
        finally:
            staged.unlink(missing_ok=True)


_SOURCES = (
    "engines/compiled/**/*.py",
    "engines/interface.py",
    "model/expressions/schedule.py",
    "model/equations/jumps.py",
    "inference/nuts/native_*.py",
    "inference/sampling/target.py",
)
_NUMBA_SETTINGS = (
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "USING_SVML",
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
)
_SEAL = "seal.sha256"
_PATIENCE_SECONDS = 120  # with another process that is compiling the same function


def source_files() -> list[Path]:
    """All that holds compiled code, or a constant that is compiled into it."""
    package = Path(version.__file__).parent
    return [path for pattern in _SOURCES for path in sorted(package.glob(pattern))]


def _edition() -> str:
    """Of all that shapes the code. Numba's own key sees only one file's date and the processor, and not our width."""
    libraries = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = [getattr(numba.config, setting, None) for setting in _NUMBA_SETTINGS]
    about = repr((libraries, PROCESSOR, WIDTH, HAS_MASKS, settings, _user())).encode()
    return hashlib.sha256(b"".join(path.read_bytes() for path in source_files()) + about).hexdigest()[:12]


@cache
def cache_folder() -> Path:
    edition = _edition()
    root = Path(os.environ.get("PATCHSIM_BAYES_CACHE") or user_cache_path("patchsim-bayes"))
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        _make_private(root / edition)
        try_writing(root / edition)
    except OSError:
        remedy = "Set PATCHSIM_BAYES_CACHE to a folder of your own."
        logger.warning(f"cannot keep private files in {root}, so models compile at every run. {remedy}")
        spare = tempfile.mkdtemp(prefix="patchsim-bayes-")
        atexit.register(shutil.rmtree, spare, ignore_errors=True)
        return Path(spare)
    return root / edition


def _user() -> int | None:
    return os.geteuid() if hasattr(os, "geteuid") else None


def _is_private(folder: Path) -> bool:
    status = folder.lstat()
    if _user() is None:
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISDIR(status.st_mode) and status.st_uid == _user() and not others_may_write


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
    with FileLock(cache_folder() / f"{name}.lock", timeout=0 if _only_filling.is_set() else _PATIENCE_SECONDS):
        before, seal = _checksum(folder), folder / _SEAL
        if not seal.is_file() or seal.read_bytes() != before:
            if folder.exists():
                shutil.rmtree(folder)
            folder.mkdir()
        yield folder
        after = _checksum(folder)
        if after != before or not seal.is_file():
            seal.write_bytes(after)


def _checksum(folder: Path) -> bytes:
    total = hashlib.sha256(folder.name.encode())
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.name != _SEAL:
            total.update(os.fsencode(path.relative_to(folder)) + hashlib.sha256(path.read_bytes()).digest())
    return total.hexdigest().encode()
