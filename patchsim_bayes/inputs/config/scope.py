"""What indices mean in one entry of a config: the values that its key gives some, and `sum` over the others."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, product

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.model.expressions.graph import Expr, name, total
from patchsim_bayes.model.expressions.parser import INDEXED
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of, substitute

MOST_COMBINATIONS = 10_000


def parts_of(written: str) -> list[str]:
    """What stands in the brackets of the names in a key or an expression."""
    return [part.strip() for match in INDEXED.finditer(written) for part in match[2].split(",")]


@dataclass(frozen=True)
class Scope:
    indices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    bound: Mapping[str, str] = field(default_factory=dict)

    def free_in(self, written: str, place: str) -> list[str]:
        """The indices in a key or a name that have no value yet."""
        parts = parts_of(written)
        for part in parts:
            if part not in self.indices and not any(part in values for values in self.indices.values()):
                known = [*self.indices, *chain(*self.indices.values())]
                cause = f"in {quoted(written)}, {quoted(part)} is no index and no value of one."
                remedy = f"{nearest(part, known)}There are {listed(known, 20)}." if known else "Add it under Indices."
                raise InputError(place, cause, remedy)
        return [part for part in dict.fromkeys(parts) if part in self.indices and part not in self.bound]

    def combinations(self, indices: list[str], place: str) -> Iterator[Scope]:
        """With these bound, to every combination of their values."""
        count = math.prod(len(self.indices[index]) for index in indices)
        if count > MOST_COMBINATIONS:
            cause = f"{listed(indices)} make {count:,} combinations, and the limit is {MOST_COMBINATIONS:,}."
            raise InputError(place, cause, "Use fewer values. For ages or places, use groups or patches.")
        for values in product(*(self.indices[index] for index in indices)):
            yield replace(self, bound={**self.bound, **dict(zip(indices, values, strict=True))})

    def names_for(self, written: str, place: str) -> list[str]:
        """All that a name such as I[strain] stands for."""
        return [scope.filled(written) for scope in self.combinations(self.free_in(written, place), place)]

    def filled(self, written: str) -> str:
        """With each bound index replaced by its value."""
        return INDEXED.sub(self._filled_name, written)

    def _filled_name(self, match: re.Match[str]) -> str:
        values = [self.bound.get(part, part) for part in parts_of(match[0])]
        return f"{match[1]}[{','.join(values)}]"

    def expanded(self, root: Expr, place: str) -> Expr:
        """With each sum() written out, and a value in place of each index."""
        root = self._renamed(self._with_sums_written_out(root, place))
        for used in names_in(root):
            for index in self.free_in(used, place):
                remedy = f"Put [{index}] in the key, name one value such as {self.indices[index][0]}, or use sum()."
                raise InputError(place, f"in {quoted(used)}, nothing binds the index {quoted(index)}.", remedy)
        return root

    def _with_sums_written_out(self, root: Expr, place: str) -> Expr:
        sums: dict[Expr, Expr] = {}
        for call in nodes_of("sum", root):  # the inner ones first
            term = substitute(call.args[0], sums)
            if not any(map(parts_of, names_in(term))):
                remedy = "Use it on names such as I[strain]. To add up the groups of a patch, use total()."
                raise InputError(place, "sum() adds over indices, and there is none in it.", remedy)
            free = dict.fromkeys(index for used in names_in(term) for index in self.free_in(used, place))
            sums[call] = total(scope._renamed(term) for scope in self.combinations(list(free), place))
        return substitute(root, sums) if sums else root

    def _renamed(self, root: Expr) -> Expr:
        if not self.bound:
            return root
        return substitute(root, {name(used): name(self.filled(used)) for used in names_in(root)})
