"""A stream whose age bands are not the model's groups: which bands are read, and which groups each stands for."""

from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.formats.ages import AgeRange, Bands, overlapping_pairs
from patchsim_bayes.inputs.tables.groups import GroupLabels, group_labels
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.table import Mask, Table
from patchsim_bayes.inputs.tables.timestamps import Stamps
from patchsim_bayes.inputs.tables.vintages import fitted_range, vintage_column


def with_age_bands(stamps: Stamps, patches: Patches) -> Stamps:
    """This is settled once for all the dates that are fitted, so that every origin of a backtest has the same bands."""
    table, groups = stamps.table, patches.groups
    if patches.group_table is None:
        return stamps
    column = table.find("group")
    if column is None:
        return stamps
    home = patches.group_table.source
    labels = group_labels(table, column, groups, home)
    if not labels.ranges:
        return stamps
    # Ages that the model lacks are refused later, as any unknown id is.
    labels = replace(labels, ranges=[ages if groups.spanned_by(ages) else None for ages in labels.ranges])
    since, until = fitted_range(stamps)
    is_fitted = ((stamps.distinct >= since) & (stamps.distinct <= until))[stamps.codes]
    twice = _counted_twice(stamps, labels, groups)
    _warn_of_overlap(table, column, twice & is_fitted)
    used = np.unique(labels.codes[is_fitted & ~twice])
    ranges = {labels.cells[cell]: ages for cell in used if (ages := labels.ranges[cell])}
    bands = _bands_for(table, ranges, groups, home)
    _refuse_bands_with_gaps(table, ranges, bands, home)
    stamps = stamps.without(twice, "their ages overlap those of other rows")
    return stamps if bands == groups else replace(stamps, table=replace(stamps.table, bands=bands))


def _counted_twice(stamps: Stamps, labels: GroupLabels, groups: Bands) -> Mask:
    """The rows that share ages with a more useful row of the same place and date.

    The most useful is a group itself, or else the widest part of one, and then the narrowest band that spans several.
    """
    table = stamps.table
    dropped = np.zeros(len(table), dtype=bool)
    distinct = list(dict.fromkeys(filter(None, labels.ranges)))
    if not overlapping_pairs(distinct):
        return dropped
    columns = filter(None, [table.find("patch"), vintage_column(table)])
    keys = {"(stamp)": stamps.codes} | {column: table.factorized(column)[0] for column in columns}
    report = pd.DataFrame(keys).groupby(list(keys)).ngroup().to_numpy()

    def usefulness(ages: AgeRange) -> tuple[int, float]:
        return len(groups.spanned_by(ages)), -AgeRange(0, np.inf).share_in([ages])

    reports_with: dict[AgeRange, Mask] = {}
    for ages in sorted(distinct, key=usefulness):
        rows = np.array([other == ages for other in labels.ranges])[labels.codes]
        clashes = np.zeros(len(rows), dtype=bool)
        for other in filter(ages.overlaps, reports_with):
            clashes |= rows & reports_with[other][report]
        # To keep a total for the odd date that has nothing else would cost every date its ages.
        dropped |= rows if clashes.any() and groups.holding(ages) < 0 else clashes
        reports_with[ages] = np.bincount(report, rows & ~dropped) > 0
    return dropped


def _warn_of_overlap(table: Table, column: str, twice: Mask) -> None:
    if twice.any():
        table.notices.warn(
            f"{table.place_of(twice)}: the ages {listed(map(quoted, table.cells[column][twice].unique()))} overlap "
            "other bands of the same date, so they are left out, lest people be counted twice. To choose the bands "
            "yourself, list them under `where`."
        )


def _bands_for(table: Table, ranges: dict[str, AgeRange], groups: Bands, home: str) -> Bands:
    bands = groups
    for label, ages in ranges.items():
        bands = bands.joined_for(ages, label)
    for band, name in enumerate(bands.names):
        members = [
            quoted(group) for group, its_band in zip(groups.names, bands.band_of, strict=True) if its_band == band
        ]
        if len(members) > 1:
            table.note(f"the ages {quoted(name)} are the sum of the groups {listed(members)}.")
    for label, ages in ranges.items():
        spanned = groups.spanned_by(ages)
        if len(spanned) > 1 and not all(map(ages.holds, spanned.values())):
            table.notices.warn(
                f"{table.source}: the band {quoted(label)} overlaps only part of a group of {home}, so the ages "
                f"{quoted(bands.names[bands.holding(ages)])} can be fitted only as a whole. To tell them apart, "
                "give the model groups that begin where the file's bands do."
            )
    return bands


def _refuse_bands_with_gaps(table: Table, ranges: dict[str, AgeRange], bands: Bands, home: str) -> None:
    """Where a row that is left out means no cases, so may a band that never occurs."""
    if table.flag("line_list") or table.choice("absent") == "zero":
        return
    for name, whole in zip(bands.names, bands.ranges, strict=True):
        parts = {label: ages for label, ages in ranges.items() if whole and whole.holds(ages)}
        if whole and parts and whole.share_in(set(parts.values())) < 1:
            cause = f"{table.source} has only {listed(map(quoted, parts))} of the ages {quoted(name)}."
            remedy = f"Split that group in {home}, or leave these rows out with `where`. If the other ages had no "
            table.setting.fail(cause, f"{remedy}cases, {table.how_to_add('absent: zero')}.")
