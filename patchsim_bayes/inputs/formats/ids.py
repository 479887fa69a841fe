"""Ids, which are text, and how one that is spelt another way finds its original."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from patchsim_bayes.inputs.formats.text import narrowed, unshielded

_AS_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0+)?")
_AS_FORMULA = re.compile(r'="([^"]*)"')
# Only the accents of European scripts go. In others, such as Japanese, a combining mark makes another letter.
_PLAIN_LETTERS = (
    dict.fromkeys(range(0x300, 0x370), "")
    | dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
    | dict.fromkeys([0x2018, 0x2019, 0x2BB, 0x2BC], "'")
    | str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "\N{LATIN SMALL LETTER DOTLESS I}": "i"})
    | str.maketrans({"æ": "ae", "œ": "oe", "þ": "th"})
)


def as_id(text: str) -> str:
    """An id, in the one spelling that two files saved on different systems agree on."""
    protected = _AS_FORMULA.fullmatch(text)
    return unicodedata.normalize("NFC", protected[1] if protected else unshielded(text))


def as_number(text: str) -> str:
    """What a spreadsheet makes of an id."""
    match = _AS_NUMBER.fullmatch(narrowed(text))
    return match[1] if match else text


def folded(text: str) -> str:
    """Without capitals, accents, or differences in spacing, dashes and apostrophes."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.casefold()).translate(_PLAIN_LETTERS)
    return " ".join(text.lower().split())


class Ids:
    """With `loosely`, an id also matches whatever its case and accents. `renames` gives new ids by old ones."""

    def __init__(self, known: Sequence[str], loosely: bool = False, renames: Mapping[str, str] | None = None) -> None:
        self.known, self._loosely, self._renames = known, loosely, renames or {}
        self._exact = {each: index for index, each in enumerate(known)}

    def _unique_by(self, key: Callable[[str], str]) -> dict[str, int]:
        keys = list(map(key, self.known))
        counts = Counter(keys)
        return {own: index for index, own in enumerate(keys) if counts[own] == 1}

    @cached_property
    def _by_number(self) -> dict[str, int]:
        return self._unique_by(as_number)

    @cached_property
    def _by_letters(self) -> dict[str, int]:
        return self._unique_by(str.casefold)

    @cached_property
    def _by_plain_letters(self) -> dict[str, int]:
        return self._unique_by(folded)

    @cached_property
    def _old_ids(self) -> "Ids":
        return Ids(list(self._renames), loosely=True)

    def old_id(self, typed: str) -> str | None:
        """The id in `renames` that this is. A known id is renamed only by its own spelling."""
        if not self._renames or (as_id(typed) in self._exact and as_id(typed) not in self._renames):
            return None
        position = self._old_ids.position(typed)
        return self._old_ids.known[position] if position >= 0 else None

    def renamed(self, typed: str) -> str:
        old = self.old_id(typed)
        return as_id(typed) if old is None else self._renames[old]

    def position(self, typed: str, any_case: bool = False) -> int:
        """Of the same id, else of the only one that is the same but for case, accents or leading zeros, else -1."""
        text = self.renamed(typed)
        if text in self._exact:
            return self._exact[text]
        if (any_case or self._loosely) and text.casefold() in self._by_letters:
            return self._by_letters[text.casefold()]
        if self._loosely and folded(text) in self._by_plain_letters:
            return self._by_plain_letters[folded(text)]
        found = self._by_number.get(as_number(text), -1)
        # 001 is not 01 with zeros stripped, nor the other way round.
        stripped = found >= 0 and any(not re.match("0[0-9]", each) for each in (text, self.known[found]))
        return found if stripped else -1
