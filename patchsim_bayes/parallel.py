"""How many cores there are, a thread pool for functions that release the GIL, and processes for those that do not."""

import atexit
import math
import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path, PurePosixPath
from threading import current_thread
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_NAME = "patchsim-bayes"
_share = ContextVar("cores", default=0)


def cores() -> int:
    return _share.get() or min(
        _quota(), len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )


@cache
def _quota(root: Path = Path("/")) -> int:
    """The cores' worth of time that Linux's control groups allow: the least of this process's and of those above it."""
    limits = [sys.maxsize]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8", "replace").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = PurePosixPath(group.lstrip("/"))
                limits += [_quota_in(root / "sys/fs/cgroup" / controllers / each) for each in (own, *own.parents)]
    return min(limits)


def _quota_in(folder: Path) -> int:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with suppress(OSError, ValueError):  # "max" is no limit, and so is -1
            allowed, period = map(int, b" ".join((folder / each).read_bytes() for each in names).split())
            if allowed > 0:
                return math.ceil(allowed / period)
    return sys.maxsize


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """For one of several jobs on a machine. Torch is held to them too, whether it is imported already or later."""
    token, torch, before = _share.set(count), sys.modules.get("torch"), os.environ.get("OMP_NUM_THREADS")
    threads = torch.get_num_threads() if torch else 0
    os.environ["OMP_NUM_THREADS"] = str(count)
    try:
        if torch:
            torch.set_num_threads(min(threads, count))
        yield
    finally:
        _share.reset(token)
        os.environ.pop("OMP_NUM_THREADS")
        os.environ.update({"OMP_NUM_THREADS": before} if before else {})
        if torch:
            torch.set_num_threads(threads)


def parallel_map(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int = 0) -> Iterator[Outcome]:
    """Like `map`. It takes only a few items ahead, so that memory stays bounded and an interrupt is soon obeyed."""
    threads = 1 if current_thread().name.startswith(_NAME) else threads or cores()  # the others are busy already
    if threads == 1:
        yield from map(work, items)
        return
    pool, begun = ThreadPoolExecutor(threads, _NAME), deque[Future[Outcome]]()
    try:
        for item in items:
            begun.append(pool.submit(copy_context().run, work, item))  # the context holds NumPy's error state
            if len(begun) > 2 * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def background_process(module: str) -> "subprocess.Popen[bytes] | None":
    """Runs a module on a spare core, if there is one, until this process ends. The caller must manage without it."""
    if cores() < 2 or not sys.executable:
        return None
    # -P, so that no file in the working folder is imported unless this process would import it too
    command, path = [sys.executable, "-P", "-m", module], os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)
    except OSError:
        return None

    def end() -> None:
        with suppress(OSError), process:
            process.kill()

    atexit.register(end)
    return process
