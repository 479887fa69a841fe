"""The patches and groups that a population is divided into."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies


@dataclass(frozen=True)
class Strata:
    """Stratum `p * len(groups) + g` is group g of patch p. Without groups, a stratum is a patch.

    A quantity's `per` says which of the two it differs by, and a unit is one of its own values.
    """

    patches: tuple[str, ...]
    groups: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.patches) * max(len(self.groups), 1)

    def axes(self, per: Varies = Varies.STRATUM) -> dict[str, tuple[str, ...]]:
        both = (("patch", Varies.PATCH, self.patches), ("group", Varies.GROUP, self.groups))
        return {axis: labels for axis, flag, labels in both if per & flag and labels}

    def shape(self, per: Varies = Varies.STRATUM) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes(per).values())

    def unit_of(self, per: Varies) -> Integers:
        """Each stratum's unit."""
        groups = max(len(self.groups), 1)
        patch, group = np.divmod(np.arange(self.size), groups)
        if per & Varies.PATCH:
            return np.arange(self.size) if per & Varies.GROUP else patch
        return group if per & Varies.GROUP else np.zeros(self.size, dtype=np.intp)

    def first_of(self, per: Varies) -> Integers:
        """Each unit's first stratum."""
        return np.unique(self.unit_of(per), return_index=True)[1]

    def label(self, stratum: int) -> str:
        patch, group = divmod(int(stratum), max(len(self.groups), 1))
        return self.patches[patch] + (f", {self.groups[group]}" if self.groups else "")

    def inside(self, stratum: int, word: str = "in") -> str:
        """The end of a message that says where, if there is a choice."""
        return f" {word} patch {quoted(self.label(stratum))}" if self.size > 1 else ""


@dataclass(frozen=True, eq=False)
class Level:
    """The units that a stream tells apart. It gives totals over the rest."""

    strata: Strata
    per: Varies  # what it tells apart in full
    regions: tuple[str, ...] = ()  # in place of the patches
    region_of: Integers | None = None  # (patch,)
    categories: tuple[str, ...] = ()  # the values of an index, for each of which a place has a unit
    bands: tuple[str, ...] = ()  # in place of the groups, where an age band spans several
    band_of: Integers | None = None  # (group,)

    @property
    def group_count(self) -> int:
        """The groups or bands that it tells apart in each place."""
        return len(self.bands) or (len(self.strata.groups) if self.per & Varies.GROUP else 0)

    @cached_property
    def places(self) -> "Level":
        return replace(self, categories=()) if self.categories else self

    def summed(self, values: Floats) -> Floats:
        """From each stratum to each unit."""
        sums = np.bincount(self.unit_of, np.broadcast_to(values, self.strata.size))
        return sums.astype(float).repeat(len(self.categories) or 1)

    @cached_property
    def unit_of(self) -> Integers:
        """Each stratum's unit among `places`."""
        within = self.strata.unit_of(self.per)
        if self.band_of is not None:
            within = within * len(self.bands) + self.band_of[self.strata.unit_of(Varies.GROUP)]
        if self.region_of is None:
            return within
        return self.region_of[self.strata.unit_of(Varies.PATCH)] * (within.max() + 1) + within

    @cached_property
    def first(self) -> Integers:
        """Each unit's first stratum."""
        return np.unique(self.unit_of, return_index=True)[1].repeat(len(self.categories) or 1)

    def labels(self, total: str) -> dict[str, np.ndarray]:
        """The patch and group of each unit, with `total` for what it adds up."""
        by_axis = {}
        for axis, labels in self.strata.axes().items():
            flag = Varies[axis.upper()]
            positions = self.strata.unit_of(flag)[self.first]
            if axis == "patch" and self.region_of is not None:
                labels, positions = self.regions, self.region_of[positions]
            elif axis == "group" and self.band_of is not None:
                labels, positions = self.bands, self.band_of[positions]
            elif not self.per & flag and len(labels) > 1:
                labels, positions = (total,), 0 * positions
            by_axis[axis] = np.array(labels, dtype=object)[positions]
        if self.categories:  # results show a category as they do a group
            categories = np.resize(np.array(self.categories, dtype=object), len(self.first))
            by_axis["group"] = by_axis["group"] + ", " + categories if self.group_count else categories
        return by_axis
