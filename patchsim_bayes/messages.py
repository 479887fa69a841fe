"""Notes, warnings and progress bars. All go to stderr, so that stdout holds only results."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

logger = logging.getLogger("patchsim_bayes")
_QUIET_SECONDS = 20.0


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

    def note(self, message: str) -> None:
        self._entries[message] = logging.INFO

    def warn(self, message: str) -> None:
        self._entries[message] = logging.WARNING

    @property
    def notes(self) -> list[str]:
        return [message for message, level in self._entries.items() if level == logging.INFO]

    @property
    def warnings(self) -> list[str]:
        return [message for message, level in self._entries.items() if level == logging.WARNING]

    def announce(self, *warnings: str) -> None:
        """Those that have not been yet, and then these further warnings."""
        self._entries |= dict.fromkeys(warnings, logging.WARNING)
        for message, level in self._entries.items():
            if message not in self._told:
                logger.log(level, message)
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


class _LoggedProgress:
    """In place of a bar where there is no terminal. Long work says now and then how much time is left."""

    def __init__(self, label: str, total: int | None) -> None:
        self.n = 0  # the work that is done, under tqdm's name for it
        self._label = label
        self._total = total
        self._started = time.monotonic()
        self._first = 0
        self._next = self._started + _QUIET_SECONDS

    def __enter__(self) -> "_LoggedProgress":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def update(self, count: int = 1) -> None:
        self.n += count
        now = time.monotonic()
        if now < self._started + 0.01:  # work that was kept from an earlier run
            self._first = self.n
        elif self._total and self._first < self.n < self._total and now > self._next:
            spent = now - self._started
            left = spent * (self._total - self.n) / (self.n - self._first)
            words = f"{left / 60:.0f} minutes" if left > 90 else f"{left:.0f} s"
            logger.info(f"{self._label.capitalize()}: {self.n / self._total:.0%} done, and about {words} left.")
            self._next = now + max(spent / 2, 2 * _QUIET_SECONDS)


def progress_bar(label: str, total: int | None) -> Any:
    """A bar that shows in a terminal or a notebook once the work has lasted a moment, and never in a pipe."""
    is_watched = _in_notebook() or sys.stderr.isatty()
    if not is_watched or not logger.isEnabledFor(logging.INFO):
        return _LoggedProgress(label, total)
    from tqdm import tqdm

    return tqdm(desc=label, total=total, leave=False, delay=0.3, file=sys.stderr, unit="")


def tell(notes: list[str], problems: list[str]) -> None:
    for note in notes:
        logger.info(note)
    for problem in problems:
        logger.warning(problem)
