"""Ids, which are text, and how one that a spreadsheet has changed finds its original."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

from patchsim_bayes.inputs.formats.text import narrowed, unshielded

_AS_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0+)?")
_AS_FORMULA = re.compile(r'="([^"]*)"')


def as_id(text: str) -> str:
    """An id, in the one spelling that two files saved on different systems agree on."""
    protected = _AS_FORMULA.fullmatch(text)
    return unicodedata.normalize("NFC", protected[1] if protected else unshielded(text))


def as_number(text: str) -> str:
    """What a spreadsheet makes of an id."""
    match = _AS_NUMBER.fullmatch(narrowed(text))
    return match[1] if match else text


class Ids:
    def __init__(self, known: Sequence[str]) -> None:
        self.known = known
        self._exact = {each: index for index, each in enumerate(known)}

    def _unique_by(self, key: Callable[[str], str]) -> dict[str, int]:
        counts = Counter(map(key, self.known))
        return {key(each): index for index, each in enumerate(self.known) if counts[key(each)] == 1}

    @cached_property
    def _by_number(self) -> dict[str, int]:
        return self._unique_by(as_number)

    @cached_property
    def _by_letters(self) -> dict[str, int]:
        return self._unique_by(str.casefold)

    def position(self, typed: str, any_case: bool = False) -> int:
        """Of the same id, else of the only one that is the same but for leading zeros, else -1."""
        text = as_id(typed)
        if text in self._exact:
            return self._exact[text]
        if any_case and text.casefold() in self._by_letters:
            return self._by_letters[text.casefold()]
        found = self._by_number.get(as_number(text), -1)
        # 001 is not 01 with zeros stripped, nor the other way round.
        stripped = found >= 0 and any(not re.match("0[0-9]", each) for each in (text, self.known[found]))
        return found if stripped else -1
