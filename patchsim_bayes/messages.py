"""Notes, warnings and progress bars. All go to stderr, so that stdout holds only results."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

logger = logging.getLogger("patchsim_bayes")


class _CurrentStderr(logging.Handler):
    """Looks stderr up at each message, because notebooks replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


logger.addHandler(_CurrentStderr())
logger.setLevel(logger.level or logging.INFO)
logger.propagate = False


class Notices:
    """What the user should be told about a config, kept in order until it is known to be valid."""

    def __init__(self) -> None:
        self._entries: dict[str, int] = {}
        self._told: set[str] = set()

    def note(self, text: str) -> None:
        self._entries[text] = logging.INFO

    def warn(self, text: str) -> None:
        self._entries[text] = logging.WARNING

    @property
    def notes(self) -> list[str]:
        return [text for text, level in self._entries.items() if level == logging.INFO]

    @property
    def warnings(self) -> list[str]:
        return [text for text, level in self._entries.items() if level == logging.WARNING]

    def announce(self, *warnings: str) -> None:
        """Those that have not been yet, and then these further warnings."""
        self._entries |= dict.fromkeys(warnings, logging.WARNING)
        for text, level in self._entries.items():
            if text not in self._told:
                logger.log(level, text)
        self._told.update(self._entries)


class Stopwatch:
    """Where the time went, in seconds by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - started, 3)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(label: str, total: int | None) -> Any:
    """A bar that shows in a terminal or a notebook once the work has lasted a moment, and never in a pipe."""
    from tqdm import tqdm

    shown = (_in_notebook() or sys.stderr.isatty()) and logger.isEnabledFor(logging.INFO)
    return tqdm(desc=label, total=total, disable=not shown, leave=False, delay=0.3, file=sys.stderr, unit="")


def tell(notes: list[str], problems: list[str]) -> None:
    for each in notes:
        logger.info(each)
    for each in problems:
        logger.warning(each)
