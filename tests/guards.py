"""Guard zones around every array that compiled code is given, which show a read or a write outside it.

To run any tests within them, load this as a plugin: `PYTHONPATH=tests pytest -p guards tests/model`.
"""

import ctypes
import mmap
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest

from patchsim_bayes.engines.compiled.runtime import buffers
from patchsim_bayes.engines.compiled.runtime.fields import Memory

# As a float this is NaN, and as an index it is far out of reach, so a stray read spoils the result. It is a signalling
# NaN, whose bits any arithmetic changes, so even adding 0 to it shows.
POISON = 0x7FF4_0000_0000_0000
ZONE = 4096  # bytes


class Buffer:
    """With `fence` as "start" or "end", the zone on that side is memory that the process dies of touching."""

    def __init__(self, size, dtype, number, fence):
        length = size * dtype.itemsize
        pages = -(-(length + 2 * ZONE) // mmap.PAGESIZE)
        whole = np.frombuffer(mmap.mmap(-1, (pages + 2) * mmap.PAGESIZE), np.uint8)
        self._room = whole[mmap.PAGESIZE : -mmap.PAGESIZE]
        if fence:
            _forbid(whole[: mmap.PAGESIZE])
            _forbid(whole[-mmap.PAGESIZE :])
        first = {None: ZONE, "start": 0, "end": len(self._room) - length}[fence]
        self._inside = slice(first, first + length)
        self._poison = POISON + number  # so that a copy from another buffer's zone shows too
        self._room.view(np.uint64)[:] = self._poison
        self._room[self._inside] = 0
        self.array = self._room[self._inside].view(dtype)
        self.fields = set()

    def is_intact(self):
        changed = self._room != np.full(len(self._room) // 8, self._poison, np.uint64).view(np.uint8)
        changed[self._inside] = False
        return not changed.any()


def _forbid(page):
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(page.ctypes.data), ctypes.c_size_t(len(page)), 0) == 0


@contextmanager
def guarded(fence=None):
    """Guards all that is laid out within it, and at its end fails if a zone was written to."""
    made, by_mapping, store = [], {}, Memory._store

    def allocate(size, dtype, on_cache_line=False):
        made.append(Buffer(size, dtype, len(made), fence))
        by_mapping[id(made[-1].array.base)] = made[-1]
        return made[-1].array

    def store_guarded(memory, record_type, records, index, field, value):
        if isinstance(value, np.ndarray) and value.flags.c_contiguous:
            if id(value.base) not in by_mapping:  # it is not from `allocate`, so Python does not read it back
                copy = allocate(value.size, value.dtype)
                copy[:] = value.ravel()
                value = copy
            by_mapping[id(value.base)].fields.add(f"{record_type.name}.{field}")
        store(memory, record_type, records, index, field, value)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(buffers, "allocate", allocate)
        patch.setattr(Memory, "_store", store_guarded)
        yield
    overrun = [sorted(buffer.fields) for buffer in made if not buffer.is_intact()]
    assert not overrun, f"written outside {overrun}"


@pytest.fixture(autouse=True)
def _within_guards(request):
    with nullcontext() if request.path.stem == "test_guards" else guarded("end"):
        yield
