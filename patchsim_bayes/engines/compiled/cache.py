"""Compiling with a cache on disk. A generated block is filed under the hash of its source, which holds no data."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from platformdirs import user_cache_path

from patchsim_bayes.messages import logger

# No reference counting, since nothing is allocated; inf and NaN in place of exceptions.
_OPTIONS = {"cache": True, "_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
_lock = threading.RLock()


@cache
def cache_folder() -> Path:
    """Named for this engine's own source, because Numba notices a change only in the file that it compiles."""
    package = Path(__file__).parents[2]
    paths = [path for path in sorted(package.glob("engines/**/*.py")) if "torch" not in path.parts[-2:]]
    own = b"".join(path.read_bytes() for path in paths)
    edition = hashlib.sha256(own + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:12]
    root = Path(os.environ.get("PATCHSIM_BAYES_CACHE") or user_cache_path("patchsim-bayes"))
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (root / edition).mkdir(mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=root / edition).close()
    except OSError:
        logger.warning(f"cannot write to {root}, so models compile at every run. Set PATCHSIM_BAYES_CACHE to a folder.")
        spare = tempfile.mkdtemp(prefix="patchsim-bayes-")
        atexit.register(shutil.rmtree, spare, ignore_errors=True)
        return Path(spare)
    return root / edition


@contextmanager
def _cached_here() -> Iterator[None]:
    """Numba settles a function's cache folder when the function is decorated."""
    with _lock:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            yield
        finally:
            numba.config.CACHE_DIR = before


def helper(function: Callable[..., Any]) -> Any:
    """A function that is compiled and cached as part of its callers."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **(_OPTIONS | {"cache": False}))(function)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A function that is called by its address, so that its callers need not be compiled anew for each model.

    Python calls it through `.ctypes`, which releases the GIL.
    """
    with _cached_here():
        return numba.cfunc(signature, **_OPTIONS)(function)


def address_of(source: str) -> int:
    """Compiles a generated module, or loads it from the cache."""
    module_name = "patchsim_bayes_block_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with _lock:
        if module_name not in sys.modules:
            path = cache_folder() / f"{module_name}.py"
            if not path.is_file() or path.read_bytes() != source.encode():
                staged = path.with_suffix(f".{os.getpid()}")
                staged.write_bytes(source.encode())
                staged.replace(path)
            module = sys.modules[module_name] = ModuleType(module_name)
            module.__file__ = str(path)
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[module_name]
                raise
        return int(sys.modules[module_name].block.address)
