"""What indices mean in one entry of a config: the values that its key gives some, and `sum` over the others."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.model.expressions.graph import Expr, name, total
from patchsim_bayes.model.expressions.parser import INDEXED
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of, substitute

MOST_COMBINATIONS = 10_000


def parts_of(text: str) -> list[str]:
    """What stands in the brackets of a text's names."""
    return [part.strip() for match in INDEXED.finditer(text) for part in match[2].split(",")]


@dataclass(frozen=True)
class Scope:
    indices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    bound: Mapping[str, str] = field(default_factory=dict)

    def free_in(self, text: str, place: str) -> list[str]:
        """The indices in a text that have no value yet."""
        for part in parts_of(text):
            if part not in self.indices and not any(part in each for each in self.indices.values()):
                known = [*self.indices, *(value for each in self.indices.values() for value in each)]
                remedy = f"{nearest(part, known)}There are {listed(known, 20)}." if known else "Add it under Indices."
                raise InputError(place, f"in {quoted(text)}, {quoted(part)} is no index and no value of one.", remedy)
        return [each for each in dict.fromkeys(parts_of(text)) if each in self.indices and each not in self.bound]

    def each(self, indices: list[str], place: str) -> Iterator[Scope]:
        """With these bound, to every combination of their values."""
        if (count := math.prod(len(self.indices[each]) for each in indices)) > MOST_COMBINATIONS:
            cause = f"{listed(indices)} make {count:,} combinations, and the limit is {MOST_COMBINATIONS:,}."
            raise InputError(place, cause, "Use fewer values. For ages or places, use groups or patches.")
        for values in product(*(self.indices[each] for each in indices)):
            yield replace(self, bound={**self.bound, **dict(zip(indices, values, strict=True))})

    def filled(self, text: str) -> str:
        """With each bound index replaced by its value."""
        return INDEXED.sub(
            lambda found: f"{found[1]}[{','.join(self.bound.get(e, e) for e in parts_of(found[0]))}]", text
        )

    def expanded(self, root: Expr, place: str) -> Expr:
        sums: dict[Expr, Expr] = {}
        for call in nodes_of("sum", root):  # the inner ones first
            term = substitute(call.args[0], sums)
            if not any(map(parts_of, names_in(term))):
                remedy = "Use it on names such as I[strain]. To add up the groups of a patch, use total()."
                raise InputError(place, "sum() adds over indices, and there is none in it.", remedy)
            free = dict.fromkeys(index for text in names_in(term) for index in self.free_in(text, place))
            sums[call] = total(each._renamed(term) for each in self.each(list(free), place))
        root = self._renamed(substitute(root, sums) if sums else root)
        for text in names_in(root):
            for index in self.free_in(text, place):
                remedy = f"Put [{index}] in the key, name one value such as {self.indices[index][0]}, or use sum()."
                raise InputError(place, f"in {quoted(text)}, nothing binds the index {quoted(index)}.", remedy)
        return root

    def _renamed(self, root: Expr) -> Expr:
        return (
            substitute(root, {name(text): name(self.filled(text)) for text in names_in(root)}) if self.bound else root
        )
