"""Bytes for Arrow's readers."""

import pyarrow as pa

_COPIED_UP_TO = 2**25  # bytes. The checks on a larger file outlast Arrow's threads


def reader_of(raw: bytes | memoryview) -> pa.BufferReader:
    """Of a copy that Arrow owns. If its thread lets go of Python's memory as Python ends, the process aborts."""
    if len(raw) > _COPIED_UP_TO:
        return pa.BufferReader(raw)
    copy = pa.BufferOutputStream()
    copy.write(raw)
    return pa.BufferReader(copy.getvalue())
