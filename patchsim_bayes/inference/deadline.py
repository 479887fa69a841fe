"""The time that `max_minutes` allows a fit. Each slow loop asks whether it has run out."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from patchsim_bayes.errors import InputError
from patchsim_bayes.problems import Problem

_end = ContextVar("deadline", default=math.inf)


@contextmanager
def within(minutes: float | None) -> Iterator[None]:
    token = _end.set(math.inf if minutes is None else time.monotonic() + 60 * minutes)
    try:
        yield
    finally:
        _end.reset(token)


def has_deadline() -> bool:
    return _end.get() < math.inf


def out_of_time() -> bool:
    return time.monotonic() > _end.get()


def nothing_in_time() -> InputError:
    cause = "the time ran out before any draw could explain the data."
    return InputError("Inference.max_minutes", cause, "Raise it, or narrow vague priors.")


def cut_short(state: str) -> Problem:
    return Problem("time", f"Inference.max_minutes ended the fit {state}. Raise it, or remove it.")
