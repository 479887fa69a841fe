"""What the machine can be asked for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from patchsim_bayes.errors import InputError

MAX_ARRAY_GIB = 8
MAX_DAYS = 36_525
_share = ContextVar("cores", default=0)


def check_memory(floats: float, what: str) -> None:
    if (needed := 8 * floats / 2**30) > MAX_ARRAY_GIB:
        cause = f"{what} would need {needed:,.0f} GiB of memory, and the limit is {MAX_ARRAY_GIB}."
        raise InputError("", cause, "Use fewer patches, days or draws.")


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
