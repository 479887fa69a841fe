"""Work on all cores, for functions that release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from threading import current_thread
from typing import TypeVar

from patchsim_bayes.model.limits import cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_NAME = "patchsim-bayes"


def side_by_side(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int = 0) -> Iterator[Outcome]:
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
