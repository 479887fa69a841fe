"""The error raised for anything that the user can put right."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

LINES_PER_FILE = 2**32  # where files are stacked, each one's lines are numbered on from its own multiple of this


class InputError(ValueError):
    """Bad input. It is a `ValueError`, whose message gives the place, the cause and a remedy.

    >>> pb.load({"Population": -5})
    Traceback (most recent call last):
    patchsim_bayes.errors.InputError: config, Population: found "-5".
    It must be above 0.
    """

    def __init__(self, place: str, cause: str, remedy: str = "") -> None:
        super().__init__(place, cause, remedy)
        self.place = place
        self.cause = cause
        self.remedy = remedy.strip()

    def __str__(self) -> str:
        headline = f"{self.place}: {self.cause}" if self.place else self.cause
        return f"{headline}\n{self.remedy}".rstrip()


def at_line(files: Sequence[str], line: int) -> str:
    """The place of a row among stacked files, such as "cases.csv, line 41"."""
    file, line_in_file = divmod(int(line), LINES_PER_FILE)
    return f"{files[file]}, line {line_in_file}"


def quoted(typed: object) -> str:
    """The user's text as typed, cut short where it would flood the message."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(typed)[:81])
    return f'"{shown[:77]}..."' if len(shown) > 80 else f'"{shown}"'


def listed(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def nearest(word: str, known: Iterable[str]) -> str:
    """A "Did you mean" sentence, or nothing when no known word is close."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower()[:200], list(by_lower), n=1)
    return f"Did you mean {quoted(by_lower[close[0]])}? " if close else ""


def counted(count: float, one: str, several: str = "") -> str:
    """Such as "1 row" and "1,200 rows". Give `several` where it is not `one` with an s, as in "rows are"."""
    plural = several or f"{one}s"
    return f"{count:,.10g} {one if count == 1 else plural}"
