"""Compiling with a cache on disk. A generated block is filed under the hash of its source, which holds no data."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from patchsim_bayes.engines.compiled.cache_files import cache_folder, sealed

# No reference counting, since nothing is allocated; inf and NaN in place of exceptions.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
_lock = threading.RLock()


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
            return numba.cfunc(signature, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = before


def address_of(source: str) -> int:
    """Compiles a generated module, or loads it from the cache."""
    module_name = "patchsim_bayes_block_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with _lock:
        if module_name not in sys.modules:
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
        return int(sys.modules[module_name].block.address)


def _keep(path: Path, raw: bytes) -> None:
    if not path.is_file() or path.read_bytes() != raw:
        staged = path.with_suffix(f".{os.getpid()}")
        try:
            staged.write_bytes(raw)
            staged.replace(path)
        finally:
            staged.unlink(missing_ok=True)
