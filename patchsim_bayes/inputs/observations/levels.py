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
    return [each for each in columns.drop_duplicates(keep=False) if each not in ("", patches.table.find("population"))]


def region_ids(table: Table, patches: Patches) -> list[Ids]:
    """Those that the headers of a wide table could be. Unless `level` says so, numbers are not taken for regions."""
    found = [_regions(patches, each)[1] for each in _candidates(table, patches)]
    return [Ids(each) for each in found if "level" in table.options or not _are_numbers(each)]


def _are_numbers(labels: tuple[str, ...]) -> bool:
    return all(each.lstrip("-").replace(".", "", 1).isdecimal() for each in labels)


def _has_every_id(table: Table, column: str, known: Sequence[str]) -> bool:
    """In the same letters, which counts for more than a match in any case."""
    ids = Ids(known, renames=table.renames)
    return all(ids.position(cell, any_case=column == table.from_header) >= 0 for cell in table.distinct(column)[1])


def _are_spelt_as_regions(table: Table, column: str, patches: Patches, candidates: list[str]) -> bool:
    """As the state of SAO PAULO may be, beside the patch of São Paulo."""
    if _has_every_id(table, column, patches.strata.patches):
        return False
    return any(_has_every_id(table, column, _regions(patches, each)[1]) for each in candidates)


def _region_columns(table: Table, patches: Patches, taken: list[str]) -> tuple[str, str] | None:
    """The table's column of regions and the patch file's, if the table is not by patch."""
    own, candidates = table.find("patch"), _candidates(table, patches)
    if "level" in table.options:
        return own or table.named(candidates[0]) or table.column("patch"), candidates[0]

    def holds(column: str, ids: Ids) -> list[bool]:
        matcher = table.matcher(ids.known)
        return [matcher.position(cell, any_case=column == table.from_header) >= 0 for cell in table.distinct(column)[1]]

    if own is None:
        shared = [(found, each) for each in candidates if (found := table.named(each)) and found not in taken]
        matching = [(found, each) for found, each in shared if any(holds(found, Ids(_regions(patches, each)[1])))]
        return max(matching, key=lambda pair: len(_regions(patches, pair[1])[1]), default=None)
    if all(holds(own, patches.ids)) and not _are_spelt_as_regions(table, own, patches, candidates):
        return None
    labels = {each: _regions(patches, each)[1] for each in candidates}
    if namesakes := [each for each in candidates if each.lower() == own.lower() != "patch"]:
        return own, namesakes[0]
    matching_all = [each for each, ids in labels.items() if not _are_numbers(ids) and all(holds(own, Ids(ids)))]
    matching_all = [each for each in matching_all if _has_every_id(table, own, labels[each])] or matching_all
    if len(matching_all) > 1:
        cause = f"its ids are in each of the columns {listed(map(quoted, matching_all))} of {patches.source}."
        raise InputError(table.source, cause, f"To choose, {table.how_to_add(f'level: {matching_all[0]}')}.")
    return (own, matching_all[0]) if matching_all else None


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
    strata, columns = patches.strata, _region_columns(table, patches, taken)
    if columns is None or (patches.table is not None and columns[1] == patches.table.find("patch")):
        own = table if columns is None else table.with_role("patch", columns[0])
        per, unit, keys = patches.locate(own)
        return Level(strata, per), unit, keys
    (column, in_patches), (region_of, regions) = columns, _regions(patches, columns[1])
    _refuse_regions_that_split_a_patch(patches, in_patches)
    region = table.lookup(column, regions, f"the column {quoted(in_patches)} of {patches.source}")
    per, unit, keys = patches.locate(table, by_patch=False)
    unit, keys = region * (len((table.bands or patches.groups).names) if per else 1) + unit, {column: region} | keys
    if len(regions) == len(strata.patches):
        table.note(f"its patches are matched by the column {quoted(in_patches)} of {patches.source}.")
        return Level(strata, per | Varies.PATCH), unit, keys
    table.note(f"its values are totals over the patches of each {quoted(in_patches)} in {patches.source}.")
    return Level(strata, per, regions, np.asarray(region_of)), unit, keys
