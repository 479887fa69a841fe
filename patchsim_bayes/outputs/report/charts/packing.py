"""The numbers behind the charts, as one compressed block that the page's script reads."""

import base64
import zlib
from typing import Any

import numpy as np

Span = tuple[int, int]  # where an array starts in the block, and its length


class Block:
    """Single precision. Whole numbers up to 2**24 are exact, and so is a missing value."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = [np.zeros(0, "<f4")]
        self._size = 0

    def add(self, values: Any) -> Span:
        with np.errstate(over="ignore"):
            array = np.asarray(values, dtype="<f4").ravel()
        self._arrays.append(array)
        self._size += len(array)
        return self._size - len(array), len(array)

    def add_estimates(self, values: Any) -> Span:
        """Fractions keep 16 bits, which is over the four digits that are shown. The other byte would not compress."""
        span = self.add(values)
        array = self._arrays[-1]
        rounded = ((array.view("<u4") + 0x80) & 0xFFFFFF00).view("<f4")
        self._arrays[-1] = np.where(np.isfinite(array) & (array != np.floor(array)), rounded, array)
        return span

    def encoded(self) -> str:
        """Every number's first byte, then every second byte and so on, since like bytes compress best together."""
        planes = np.concatenate(self._arrays).view(np.uint8).reshape(-1, 4).T
        return base64.b64encode(zlib.compress(planes.tobytes(), 1)).decode()
