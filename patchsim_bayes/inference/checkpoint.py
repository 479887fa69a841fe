"""Work in progress, kept so that a stopped fit can go on.

A fit that resumes is simply run again with the same seed. Each slow stage first looks for its checkpoint, which is
named for all that the stage depends on, so that it can never take up work that was done for anything else.
"""

import hashlib
import io
import json
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np

from patchsim_bayes.messages import logger

Arrays = dict[str, np.ndarray]
_LEAST_SECONDS = 5.0  # between two saves
_MOST_SHARE = 0.02  # of the time, that saving may take
_SEAL_BYTES = 32


class Store(Protocol):
    def get(self, name: str) -> bytes | None: ...
    def put(self, name: str, raw: bytes) -> None: ...


_store = ContextVar[Store | None]("checkpoints", default=None)


@contextmanager
def keeping(store: Store | None) -> Iterator[None]:
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


class Checkpoint:
    """Outside `keeping` it is always empty, and never due."""

    def __init__(self, *identity: Any) -> None:
        """Of arrays, generators and plain values."""
        self._store = _store.get()
        self._next = time.monotonic() + _LEAST_SECONDS
        self._name = "" if self._store is None else _name_for(identity)

    @property
    def due(self) -> bool:
        return self._store is not None and time.monotonic() > self._next

    def load(self) -> Arrays | None:
        """One that is damaged counts as empty."""
        raw = None if self._store is None else self._store.get(self._name)
        if raw is None:
            return None
        content = raw[:-_SEAL_BYTES]
        with suppress(ValueError, zipfile.BadZipFile):
            if _sealed(content) == raw:
                return dict(np.load(io.BytesIO(content), allow_pickle=False))
        logger.warning("a checkpoint is damaged, so that work is done again.")
        return None

    def save(self, **arrays: Any) -> None:
        if self._store is None:
            return
        started = time.monotonic()
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        self._store.put(self._name, _sealed(buffer.getvalue()))
        seconds = time.monotonic() - started
        self._next = time.monotonic() + max(_LEAST_SECONDS, seconds / _MOST_SHARE)


def _name_for(identity: tuple[Any, ...]) -> str:
    digest = hashlib.sha256()
    for part in identity:
        value = state_of(part) if isinstance(part, np.random.Generator) else part
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.hexdigest()[:16]


def _sealed(raw: bytes) -> bytes:
    return raw + hashlib.sha256(raw).digest()


def _children(generator: Any) -> int:
    return generator.bit_generator.seed_seq.n_children_spawned


def state_of(generator: np.random.Generator) -> np.ndarray:
    return np.array(json.dumps([generator.bit_generator.state, _children(generator)]))


def restore(generator: np.random.Generator, state: np.ndarray) -> None:
    generator.bit_generator.state, children = json.loads(str(state))
    generator.spawn(children - _children(generator))
