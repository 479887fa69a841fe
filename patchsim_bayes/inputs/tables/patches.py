"""The strata: their ids, populations and constants, and how other tables refer to them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.ages import Bands, age_ranges, first_out_of_order, overlapping_pairs
from patchsim_bayes.inputs.formats.ids import Ids, as_id
from patchsim_bayes.inputs.keys.tables import GROUP_FILE_KEYS, PATCH_FILE_KEYS
from patchsim_bayes.inputs.tables.groups import lookup_groups
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts, warn_of_unused_renames
from patchsim_bayes.inputs.tables.populations import populations_in, warn_of_thousands, within_rounding
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import by_patch_as_long, groups_as_long, series_as_long
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, Varies, constant
from patchsim_bayes.model.expressions.parser import NAME
from patchsim_bayes.model.spec.model import Override
from patchsim_bayes.model.spec.strata import Strata

MAX_STRATA = 200_000
LONE_PATCH = "all"  # the id of the patch that `Population` makes, and of a total over patches


class Located(NamedTuple):
    """Where a table's rows belong."""

    per: Varies  # which of patch and group the table tells apart
    unit: Integers
    keys: dict[str, Integers]  # by column


class Merged(NamedTuple):
    """The rows of a patch file in which `rename` makes one patch of several."""

    table: Table
    patch: Integers  # (row,)


@dataclass(frozen=True)
class Patches:
    strata: Strata
    population: Floats  # (stratum,)
    source: str
    table: Table | None = None  # with a row for each patch
    group_table: Table | None = None
    merged: Merged | None = None

    @cached_property
    def ids(self) -> Ids:
        return Ids(self.strata.patches, loosely=self.table is not None and self.table.matches_loosely)

    @cached_property
    def groups(self) -> Bands:
        return Bands.of_groups(self.strata.groups)

    def left_out_population(self, patch: str) -> float | None:
        """That of a row of the patch file which `exclude` has removed, as it does a nation's beside its states."""
        if self.table is None or self.table.before_exclusion is None or self.ids.position(patch) >= 0:
            return None
        whole = self.table.with_cells(self.table.before_exclusion)
        new_id = whole.matcher(()).renamed
        rows = whole.rows(whole.mapped(whole.column("patch"), lambda cell: new_id(cell) == patch, bool))
        if len(rows) and len(rows) == len(rows.distinct(rows.column("patch"))[1]):
            with suppress(InputError):  # a row that is left out need not have a population
                return float(populations_in(rows).sum()) or None
        return None

    def as_long(self, table: Table, *names: str, regions: Sequence[Ids] = ()) -> Table:
        """A table by time and place. `names` are those that its column of values may have, the role first."""
        return series_as_long(table, names, [self.ids, *regions], Ids(self.strata.groups))

    def strata_in(self, setting: Setting, patch: str, group: str | None = None) -> Integers:
        """The strata of a patch that the config names, or one of them."""
        position = self.ids.position(patch)
        if position < 0:
            hint = nearest(patch, self.strata.patches) or "Check its spelling."
            setting.fail(f"patch {quoted(patch)} is not in {self.source}.", hint)
        known = self.strata.patches[position]
        if self.table is not None and known != as_id(patch):
            self.table.note(
                f"{quoted(known)} matches the config's {quoted(patch)} but for leading zeros, case or accents."
            )
        groups = self.strata.groups
        per_patch = max(len(groups), 1)
        strata = position * per_patch + np.arange(per_patch)
        if group is None:
            return strata
        group_position = Ids(groups, loosely=True).position(group)
        if group_position < 0:
            setting.fail(f"{quoted(group)} is not a group.", nearest(group, groups) or "Groups come from GroupFile.")
        return strata[[group_position]]

    def groups_of(self, table: Table, column: str) -> Integers:
        """Each row's group, or its band if the table is a stream's that has those."""
        assert self.group_table is not None
        return lookup_groups(table, column, self.groups, self.group_table.source, table.bands)

    def locate(self, table: Table, by_patch: bool = True) -> Located:
        per = Varies.NEVER
        unit = np.zeros(len(table), dtype=np.intp)
        keys = {}
        if by_patch and (column := table.find("patch")):
            if self.table is None:
                _refuse_a_second_patch(table, column)
            else:
                unit = table.lookup(column, self.strata.patches, self.source)
            per = Varies.PATCH
            keys[column] = unit
        if self.group_table is not None and (column := table.find("group")):
            keys[column] = self.groups_of(table, column)
            per |= Varies.GROUP
            unit = unit * len((table.bands or self.groups).names) + keys[column]
        return Located(per, unit, keys)

    def locate_strata(self, table: Table) -> Located:
        """For a table in which each row must be one stratum."""
        for axis, labels in self.strata.axes().items():
            if len(labels) > 1:
                table.column(axis)
        return self.locate(table)

    def overrides(self, given: Mapping[int, Expr], per: Varies = Varies.PATCH) -> tuple[Override, ...]:
        """Values for some strata. Plain numbers share one entry, so that how many there are is not structure."""
        numbers = {stratum: value.payload for stratum, value in given.items() if value.op == "constant"}
        values = np.zeros(self.strata.size)
        values[list(numbers)] = list(numbers.values())
        sharing: dict[Expr, list[int]] = {constant(values, per): list(numbers)} if numbers else {}
        for stratum in sorted(given.keys() - numbers.keys()):
            sharing.setdefault(given[stratum], []).append(stratum)
        every = np.arange(self.strata.size)
        return tuple(Override(np.isin(every, members).astype(float), value, per) for value, members in sharing.items())

    @property
    def columns(self) -> list[str]:
        """The other columns of the patch and group files that can be names."""
        return [*_names(self.table), *_names(self.group_table)]

    def column(self, header: str) -> Expr:
        if self.group_table is not None and header in _names(self.group_table):
            return constant(self._by_stratum(self.group_table, header), Varies.STRATUM)
        return constant(self.by_patch(header)[self.strata.unit_of(Varies.PATCH)], Varies.PATCH)

    def _by_stratum(self, table: Table, column: str) -> Floats:
        if column == table.find("population"):
            return self.population
        _, rows, keys = self.locate(table)
        _refuse_to_merge(table, keys, column)
        values = np.zeros(self.strata.size)
        values[rows] = numbers_in(table, column, negative=True)
        return values

    @property
    def rows(self) -> Merged:
        """Those of the patch file, of which a patch may have several."""
        assert self.table is not None
        return self.merged or Merged(self.table, np.arange(len(self.table)))

    def by_patch(self, header: str) -> Floats:
        """A column of the patch file."""
        table, patch = self.rows
        if header in ("population", table.find("population")):
            return np.bincount(patch, populations_in(table)).astype(float)
        _refuse_to_merge(table, {table.column("patch"): patch}, header)
        return numbers_in(table, header, negative=True)


def _refuse_to_merge(table: Table, keys: dict[str, Integers], column: str) -> None:
    reason = f"nothing says whether their {quoted(column)} is then a sum or a mean"
    refuse_parts(table, keys, reason, f"Give {quoted(column)} in a file that has a row for each new id.")


def _refuse_a_second_patch(table: Table, column: str) -> None:
    """`Population` gave the patch no id, so any one id will do."""
    codes, cells = table.distinct(column)
    only = table.matcher(()).renamed(cells[codes[0]])
    is_other = table.positions(column, cells, [only], "the first row's", "patch") < 0
    remedy = "Keep one patch with `where`, or give a PatchFile."
    table.refuse(is_other[codes], column, "is a second patch, but there is one.", remedy)


def _names(table: Table | None) -> list[str]:
    if table is None:
        return []
    id_columns = (table.find("patch"), table.find("group"))
    return [header for header in table.cells if NAME.fullmatch(header) and header not in id_columns]


def read_patches(config: Fields, sources: Sources, source: str) -> Patches:
    if "Population" in config:
        if "PatchFile" in config:
            config["Population"].fail("there is also a PatchFile.", "Keep one: Population is for a single patch.")
        patches = Patches(Strata((LONE_PATCH,)), np.array([config["Population"].number(above=0)]), "the config")
    elif "PatchFile" in config:
        table = sources.table(config["PatchFile"], PATCH_FILE_KEYS, _patches_as_long)
        patches = patches_of(table)
        sources.patch_ids = frozenset(patches.strata.patches)
        _warn_of_a_total(patches)
        warn_of_thousands(table, populations_in(table))
        warn_of_unused_renames(table, [table.column("patch")])
    elif "Continuous" in config and not config.keys() & {"compartments", "SeedFile"}:
        patches = Patches(Strata((LONE_PATCH,)), np.ones(1), "the config")
    else:
        raise InputError(source, "there is no PatchFile or Population.", "Add `Population: 1000` for a single patch.")
    if "GroupFile" not in config:
        return patches
    table = sources.table(config["GroupFile"], GROUP_FILE_KEYS, groups_as_long)
    patches = _with_groups(patches, table)
    _warn_of_age_groups(table, patches.strata.groups, "Ageing" in config)
    warn_of_unused_renames(table, list(table.parts))
    return patches


def _warn_of_age_groups(table: Table, groups: Sequence[str], has_ageing: bool) -> None:
    if pairs := overlapping_pairs(age_ranges(groups)):
        wide, narrow = (quoted(groups[position]) for position in pairs[0])
        table.notices.warn(
            f"{table.source}: the groups {wide} and {narrow} overlap, but everyone must be in just one. "
            "List the groups to keep under `where`, or give them one name with `rename`."
        )
    elif has_ageing and (pair := first_out_of_order(groups)):
        table.notices.warn(
            f"{table.source}: the group {quoted(pair[0])} comes after {quoted(pair[1])}, so `Ageing` makes people "
            "younger. List the groups from young to old."
        )


def _warn_of_a_total(patches: Patches) -> None:
    """A nation that is listed beside its states may be meant as a patch, and round numbers add up by chance."""
    table, people = patches.table, patches.population
    if not table or "exclude" in table.options or len(people) <= 3:
        return
    row = int(people.argmax())
    is_round = people[row] % 100 == 0
    if 2 * people[row] == people.sum() and not is_round:
        patch = patches.strata.patches[row]
        table.notices.warn(
            f"{table.place(row)}: the population of {quoted(patch)} is the sum of the others. If it is their total, "
            f"{table.how_to_add(f'exclude: [{patch}]')}; if it is a patch, `exclude: []`."
        )


def _patches_as_long(table: Table) -> Table:
    setting = table.options.get("population")
    return by_patch_as_long(table, [setting.text("a column's name") if setting else "population"])


def patches_of(table: Table) -> Patches:
    column = table.column("patch")
    ids = table.ids(column)
    table.refuse_repeats({column: ids})
    patch, distinct = pd.factorize(np.array(ids, dtype=object))
    strata = _within_limit(Strata(tuple(distinct)), table)
    people = np.bincount(patch, populations_in(table)).astype(float)
    if len(distinct) == len(ids):
        return Patches(strata, people, table.source, table)
    table.note(f"its {len(ids):,} rows are added up into {counted(len(distinct), 'patch', 'patches')}.")
    firsts = table.rows(np.unique(patch, return_index=True)[1])
    return Patches(strata, people, table.source, firsts, merged=Merged(table, patch))


def _within_limit(strata: Strata, table: Table) -> Strata:
    if strata.size > MAX_STRATA:
        raise InputError(table.source, f"there are more than {MAX_STRATA:,} strata.", "Merge some, or exclude them.")
    return strata


def _with_groups(patches: Patches, table: Table) -> Patches:
    groups = tuple(dict.fromkeys(table.ids(table.column("group"))))
    strata = _within_limit(Strata(patches.strata.patches, groups), table)
    grouped = replace(patches, strata=strata, population=np.zeros(strata.size), group_table=table)
    _, rows, keys = grouped.locate_strata(table)
    table.refuse_repeats(keys)
    np.add.at(grouped.population, rows, populations_in(table))
    by_group = grouped.population.reshape(-1, len(groups)).T
    sums = by_group.sum(axis=0)
    differs = np.abs(sums - patches.population) > 1e-6 * patches.population
    faults = np.flatnonzero(differs & ~within_rounding(by_group, patches.population))
    if len(faults):
        patch = faults[0]
        patch_rows = np.flatnonzero(rows // len(groups) == patch)
        cause = f"the groups of patch {quoted(strata.patches[patch])} add up to {sums[patch]:.10g}, "
        cause += f"but {patches.source} gives it {patches.population[patch]:.10g}."
        remedy = "Correct one of the two. If one is in thousands, give its file `scale: 1000`."
        raise InputError(table.place(patch_rows[0]) if len(patch_rows) else table.source, cause, remedy)
    if differs.any():
        table.note(f"its groups add up to the populations in {patches.source} but for rounding, and are used as given.")
    return grouped
