"""Whether a folder can be written, found by trying."""

import secrets
from pathlib import Path


def try_writing(folder: Path) -> None:
    """Raises `OSError` if it cannot.

    On Windows `os.access` ignores access control lists, and `tempfile` takes a refusal for a name that is in use, and
    goes on trying others for hours.
    """
    probe = folder / f".probe-{secrets.token_hex(8)}"
    probe.touch(exist_ok=False)
    probe.unlink()


def is_writable(folder: Path) -> bool:
    try:
        try_writing(folder)
    except OSError:
        return False
    return True
