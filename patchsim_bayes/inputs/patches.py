"""The patches: their ids, populations and constants."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patchsim_bayes.errors import InputError, nearest, quoted
from patchsim_bayes.inputs.setting import Fields, Setting
from patchsim_bayes.inputs.sources import Sources
from patchsim_bayes.inputs.table import Table, as_id
from patchsim_bayes.model.description import Override
from patchsim_bayes.model.expression import Expr, Floats, Integers, Varies, constant
from patchsim_bayes.model.parser import NAME
from patchsim_bayes.model.strata import Strata

MAX_STRATA = 200_000
LONE_PATCH = "all"  # the id of the patch that `Population` makes, and of a total over patches


@dataclass(frozen=True)
class Patches:
    strata: Strata
    population: Floats  # (stratum,)
    source: str
    table: Table | None = None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {patch: index for index, patch in enumerate(self.strata.patches)}

    def position(self, setting: Setting, typed: str) -> int:
        """The place of a patch that the config names."""
        if as_id(typed) not in self._positions:
            hint = nearest(typed, self.strata.patches) or "Check its spelling."
            setting.fail(f"patch {quoted(typed)} is not in {self.source}.", hint)
        return self._positions[as_id(typed)]

    def by_patch(self, values: Floats) -> Expr:
        return constant(values[self.strata.unit_of(Varies.PATCH)], Varies.PATCH)

    def strata_of(self, table: Table) -> Integers:
        """The stratum of each row, in a table that has at most one row for each."""
        if self.strata.size == 1 and len(table) == 1 and (self.table is None or not table.find("patch")):
            return np.zeros(1, dtype=np.intp)
        column = table.column("patch")
        rows = table.lookup(column, self.strata.patches, self.source)
        table.refuse_repeats({column: rows})
        return rows

    def overrides(self, given: Mapping[int, Expr]) -> tuple[Override, ...]:
        """Values for some patches. Plain numbers share one entry, so that how many there are is not structure."""
        numbers = {patch: value.payload for patch, value in given.items() if value.op == "constant"}
        values = np.zeros(len(self.strata.patches))
        values[list(numbers)] = list(numbers.values())
        sharing: dict[Expr, list[int]] = {self.by_patch(values): list(numbers)} if numbers else {}
        for patch in sorted(given.keys() - numbers.keys()):
            sharing.setdefault(given[patch], []).append(patch)
        patch_of = self.strata.unit_of(Varies.PATCH)
        return tuple(Override(np.isin(patch_of, members).astype(float), value) for value, members in sharing.items())

    @property
    def columns(self) -> list[str]:
        """The patch file's other columns that can be names."""
        if self.table is None:
            return []
        return [each for each in self.table.cells if NAME.fullmatch(each) and each != self.table.column("patch")]

    def column(self, text: str) -> Expr:
        assert self.table is not None
        return self.by_patch(self.table.numbers(self.table.named(text) or text, negative=True))


def read_patches(config: Fields, sources: Sources, source: str) -> Patches:
    if "Population" in config:
        if "PatchFile" in config:
            config["Population"].fail("there is also a PatchFile.", "Keep one: Population is for a single patch.")
        return Patches(Strata((LONE_PATCH,)), np.array([config["Population"].number(above=0)]), "the config")
    if "PatchFile" not in config:
        raise InputError(source, "there is no PatchFile or Population.", "Add `Population: 1000` for a single patch.")
    table = sources.table(config["PatchFile"], ("patch", "population"))
    column = table.column("patch")
    ids = table.ids(column)
    table.refuse_repeats({column: ids})
    if len(ids) > MAX_STRATA:
        raise InputError(table.source, f"there are more than {MAX_STRATA:,} patches.", "Merge some, or exclude them.")
    return Patches(Strata(tuple(ids)), table.numbers(table.column("population")), table.source, table)
