"""Ids, which are text, and how one that is spelt another way finds its original."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from patchsim_bayes.inputs.formats.text import narrowed, unshielded

_AS_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0+)?")
_ZERO_PADDED = re.compile("0[0-9]")
_AS_FORMULA = re.compile(r'="([^"]*)"')
# Only the accents of European scripts go. In others, such as Japanese, a combining mark makes another letter.
_PLAIN_LETTERS = (
    dict.fromkeys(range(0x300, 0x370), "")
    | dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
    | dict.fromkeys([0x2018, 0x2019, 0x2BB, 0x2BC], "'")
    | str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "\N{LATIN SMALL LETTER DOTLESS I}": "i"})
    | str.maketrans({"æ": "ae", "œ": "oe", "þ": "th"})
)


def as_id(typed: str) -> str:
    """An id, in the one spelling that two files saved on different systems agree on."""
    if typed.isascii() and not typed.startswith(("=", "'")):
        return typed
    protected = _AS_FORMULA.fullmatch(typed)
    return unicodedata.normalize("NFC", protected[1] if protected else unshielded(typed))


def as_number(typed: str) -> str:
    """What a spreadsheet makes of an id."""
    match = _AS_NUMBER.fullmatch(narrowed(typed))
    return match[1] if match else typed


def folded(name: str) -> str:
    """Without capitals, accents, or differences in spacing, dashes and apostrophes."""
    if not name.isascii():
        name = unicodedata.normalize("NFKD", name.casefold()).translate(_PLAIN_LETTERS)
    return " ".join(name.lower().split())


class Ids:
    """With `loosely`, an id also matches whatever its case and accents. `renames` gives new ids by old ones."""

    def __init__(self, known: Sequence[str], loosely: bool = False, renames: Mapping[str, str] | None = None) -> None:
        self.known = known
        self._loosely = loosely
        self._renames = renames or {}
        self._exact = {name: index for index, name in enumerate(known)}

    def _unique_by(self, key: Callable[[str], str]) -> dict[str, int]:
        spellings = list(map(key, self.known))
        counts = Counter(spellings)
        return {spelling: index for index, spelling in enumerate(spellings) if counts[spelling] == 1}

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
        name = self.renamed(typed)
        if name in self._exact:
            return self._exact[name]
        if (any_case or self._loosely) and name.casefold() in self._by_letters:
            return self._by_letters[name.casefold()]
        if self._loosely and folded(name) in self._by_plain_letters:
            return self._by_plain_letters[folded(name)]
        position = self._by_number.get(as_number(name), -1)
        # 001 is not 01 with zeros stripped, nor the other way round.
        if position >= 0 and _ZERO_PADDED.match(name) and _ZERO_PADDED.match(self.known[position]):
            return -1
        return position
