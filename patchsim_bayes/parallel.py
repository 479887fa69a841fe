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
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # the environment of a process beside this one
_THREAD_NAME = "patchsim-bayes"
_allotted_cores = ContextVar("cores", default=0)


def cores() -> int:
    if allotted := _allotted_cores.get():
        return allotted
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _quota())


@cache
def _quota(root: Path = Path("/")) -> int:
    """The cores' worth of time that Linux's control groups allow: the least of this process's and of those above it."""
    limits = [sys.maxsize]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8", "replace").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                hierarchy = root / "sys/fs/cgroup" / controllers
                innermost = PurePosixPath(group.lstrip("/"))
                limits += [_quota_in(hierarchy / folder) for folder in (innermost, *innermost.parents)]
    return min(limits)


def _quota_in(folder: Path) -> int:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with suppress(OSError, ValueError):  # "max" is no limit, and so is -1
            contents = b" ".join((folder / name).read_bytes() for name in names)
            allowed, period = map(int, contents.split())
            if allowed > 0:
                return math.ceil(allowed / period)
    return sys.maxsize


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """Sets environment variables for a while."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """For one of several jobs on a machine. Torch is held to them too, whether it is imported already or later."""
    torch = sys.modules.get("torch")
    torch_threads = torch.get_num_threads() if torch else 0
    token = _allotted_cores.set(count)
    try:
        if torch:
            torch.set_num_threads(min(torch_threads, count))
        with environment(OMP_NUM_THREADS=str(count)):
            yield
    finally:
        _allotted_cores.reset(token)
        if torch:
            torch.set_num_threads(torch_threads)


def parallel_map(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int = 0) -> Iterator[Outcome]:
    """Like `map`. It takes only a few items ahead, so that memory stays bounded and an interrupt is soon obeyed."""
    threads = threads or cores()
    is_nested = current_thread().name.startswith(_THREAD_NAME)  # so the other cores are busy already
    if threads == 1 or is_nested:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, _THREAD_NAME)
    begun = deque[Future[Outcome]]()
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
    command = [sys.executable, "-P", "-m", module]
    variables = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=variables)
    except OSError:
        return None

    def end() -> None:
        with suppress(OSError), process:
            process.kill()

    atexit.register(end)
    return process
