"""Where a stream's rows belong: to patches, to the regions that a column of the patch file names, or to the total."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.ids import Ids, as_id
from patchsim_bayes.inputs.tables.parts import refuse_finer_bands
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.distributions.terms import Likelihood
from patchsim_bayes.model.expressions.graph import Integers, Varies
from patchsim_bayes.model.spec.strata import Level

_NO_REGION = "(none)"


def _regions(patches: Patches, column: str) -> tuple[Integers, tuple[str, ...]]:
    assert patches.table is not None
    codes, labels = pd.factorize(patches.table.mapped(column, lambda cell: as_id(cell) or _NO_REGION, object))
    return codes, tuple(labels)


def _candidates(table: Table, patches: Patches) -> list[str]:
    """The columns of the patch file that could name the places in a table."""
    if setting := table.options.get("level"):
        if patches.table is None:
            setting.fail("there is no PatchFile to name the regions.", "Add one, or remove `level`.")
        return [patches.table.chosen(setting)]
    if patches.table is None:
        return []
    columns = patches.table.cells.columns
    return [
        column for column in columns.drop_duplicates(keep=False) if column not in ("", patches.table.find("population"))
    ]


def region_ids(table: Table, patches: Patches) -> list[Ids]:
    """Those that the headers of a wide table could be. Unless `level` says so, numbers are not taken for regions."""
    by_column = _region_labels(table, patches)
    return [Ids(labels) for labels in by_column.values() if "level" in table.options or not _are_numbers(labels)]


def _region_labels(table: Table, patches: Patches) -> dict[str, tuple[str, ...]]:
    """The regions of each column of the patch file that could name the places in a table."""
    return {column: _regions(patches, column)[1] for column in _candidates(table, patches)}


def _are_numbers(labels: tuple[str, ...]) -> bool:
    return all(label.lstrip("-").replace(".", "", 1).isdecimal() for label in labels)


def _has_every_id(table: Table, column: str, known: Sequence[str]) -> bool:
    """In the same letters, which counts for more than a match in any case."""
    ids = Ids(known, renames=table.renames)
    return all(ids.position(cell, any_case=column == table.from_header) >= 0 for cell in table.distinct(column)[1])


def _are_known(table: Table, column: str, known: Sequence[str]) -> list[bool]:
    """For each distinct cell, in any spelling that the table allows."""
    matcher = table.matcher(known)
    return [matcher.position(cell, any_case=column == table.from_header) >= 0 for cell in table.distinct(column)[1]]


def _region_columns(table: Table, patches: Patches, taken: list[str]) -> tuple[str, str] | None:
    """The table's column of regions and the patch file's, if the table is not by patch."""
    patch_column = table.find("patch")
    if "level" in table.options:
        (level,) = _candidates(table, patches)
        return patch_column or table.named(level) or table.column("patch"), level
    if patch_column is None:
        return _finest_shared_column(table, patches, taken)
    level_column = _level_of_ids(table, patch_column, patches)
    return None if level_column is None else (patch_column, level_column)


def _finest_shared_column(table: Table, patches: Patches, taken: list[str]) -> tuple[str, str] | None:
    """Of those that have the same name in the table and in the patch file, and some of the same ids."""
    region_counts = {}
    for level in _candidates(table, patches):
        column = table.named(level)
        if column and column not in taken:
            regions = _regions(patches, level)[1]
            if any(_are_known(table, column, regions)):
                region_counts[column, level] = len(regions)
    return max(region_counts, key=region_counts.__getitem__, default=None)


def _level_of_ids(table: Table, column: str, patches: Patches) -> str | None:
    """The column of the patch file whose regions a table's patch column names, if it does not name patches."""
    if _has_every_id(table, column, patches.strata.patches):
        return None
    labels = _region_labels(table, patches)
    # The state of SAO PAULO may stand beside the patch of São Paulo.
    spelt_alike = [level for level, regions in labels.items() if _has_every_id(table, column, regions)]
    if not spelt_alike and all(_are_known(table, column, patches.strata.patches)):
        return None
    for level in labels:
        if level.lower() == column.lower() != "patch":
            return level
    levels = [
        level
        for level, regions in labels.items()
        if not _are_numbers(regions) and all(_are_known(table, column, regions))
    ]
    levels = [level for level in levels if level in spelt_alike] or levels
    if len(levels) > 1:
        cause = f"its ids are in each of the columns {listed(map(quoted, levels))} of {patches.source}."
        raise InputError(table.source, cause, f"To choose, {table.how_to_add(f'level: {levels[0]}')}.")
    return levels[0] if levels else None


def read_level(table: Table, patches: Patches, taken: list[str]) -> tuple[Level, Integers, dict[str, Integers]]:
    """With each row's unit, and its ids by column. `taken` are the columns that have another role."""
    level, unit, keys = _by_place(table, patches, taken)
    if "repeated" in table.options and str(table.options["repeated"].value).lower() == "each":
        refuse_finer_bands(table, keys, "`repeated: each` would fit it as the whole", "Remove `repeated`.")
    if table.bands is None:
        return level, unit, keys
    band_of = np.array(table.bands.band_of, dtype=np.intp)
    return replace(level, per=level.per & ~Varies.GROUP, bands=table.bands.names, band_of=band_of), unit, keys


def adds_up(table: Table, likelihood: Likelihood) -> bool:
    """Whether a stream's values count things, as they also do if a continuous likelihood is fitted to a flow."""
    if likelihood.from_column:  # trials that are a plain number would not be added up with the counts
        return not re.search(r"\(\s*[\d.]", table.options["likelihood"].text())
    if likelihood.counts:
        return True
    mean = table.options["mean"].text() if "mean" in table.options else "flow("
    return not likelihood.proportion and bool(re.search(r"\bflow\s*\(", mean)) and not re.search(r"/|\blog", mean)


def _refuse_regions_that_split_a_patch(patches: Patches, column: str) -> None:
    if patches.merged:
        table, patch = patches.merged
        regions = table.mapped(column, as_id, object)
        differs = regions != regions[np.unique(patch, return_index=True)[1]][patch]
        cause = "differs from that of another row that `rename` puts in the same patch."
        table.refuse(differs, column, cause, "A patch must lie in one region.")


def _by_place(table: Table, patches: Patches, taken: list[str]) -> tuple[Level, Integers, dict[str, Integers]]:
    columns = _region_columns(table, patches, taken)
    if columns is not None:
        column, in_patches = columns
        if patches.table is None or in_patches != patches.table.find("patch"):
            return _by_region(table, patches, column, in_patches)
        table = table.with_role("patch", column)
    per, unit, keys = patches.locate(table)
    return Level(patches.strata, per), unit, keys


def _by_region(
    table: Table, patches: Patches, column: str, in_patches: str
) -> tuple[Level, Integers, dict[str, Integers]]:
    region_of, regions = _regions(patches, in_patches)
    _refuse_regions_that_split_a_patch(patches, in_patches)
    region = table.lookup(column, regions, f"the column {quoted(in_patches)} of {patches.source}")
    per, group, group_keys = patches.locate(table, by_patch=False)
    groups = len((table.bands or patches.groups).names) if per else 1
    unit = region * groups + group
    keys = {column: region} | group_keys
    if len(regions) == len(patches.strata.patches):
        table.note(f"its patches are matched by the column {quoted(in_patches)} of {patches.source}.")
        return Level(patches.strata, per | Varies.PATCH), unit, keys
    table.note(f"its values are totals over the patches of each {quoted(in_patches)} in {patches.source}.")
    return Level(patches.strata, per, regions, np.asarray(region_of)), unit, keys
