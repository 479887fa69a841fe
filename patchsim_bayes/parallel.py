"""How many cores there are, and a thread pool over them for functions that release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from threading import current_thread
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_NAME = "patchsim-bayes"
_share = ContextVar("cores", default=0)


def cores() -> int:
    return _share.get() or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """For one of several jobs on a machine."""
    token = _share.set(count)
    try:
        yield
    finally:
        _share.reset(token)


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
