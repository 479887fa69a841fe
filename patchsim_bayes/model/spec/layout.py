"""The one mapping between named values and the flat vector that engines and samplers use."""

from collections.abc import Iterable, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers, Varies, node
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.strata import Strata


class Layout:
    """A name with `knots`, such as a walk, has a value in each stratum at each. They are times by their labels."""

    def __init__(
        self, strata: Strata, per: Mapping[str, Varies], knots: Mapping[str, Mapping[str, float]] | None = None
    ) -> None:
        self.strata = strata
        self.per = dict(per)
        self.knots = dict(knots or {})
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name in per:
            self.slices[name] = slice(self.size, self.size + prod(map(len, self.axes(name).values())))
            self.size = self.slices[name].stop

    def axes(self, name: str) -> dict[str, tuple[str, ...]]:
        by_knot = {f"{name}_knot": tuple(self.knots[name])} if name in self.knots else {}
        return by_knot | self.strata.axes(self.per[name])

    def rows(self, name: str) -> int:
        return len(self.knots[name]) if name in self.knots else 1

    def leaf(self, name: str, op: str = "input") -> Expr:
        return node(op, payload=name, varies=Varies.INPUT | self.per[name])

    def positions(self, name: str) -> Integers:
        """Where each stratum, at each knot in turn, finds its value of a name in the vector."""
        part = self.slices[name]
        starts = np.arange(part.start, part.stop, (part.stop - part.start) // self.rows(name))
        return np.add.outer(starts, self.strata.unit_of(self.per[name])).ravel()

    def places(self, names: Iterable[str]) -> Integers:
        """Of every value of each name in turn."""
        return np.concatenate([np.arange(self.size)[self.slices[name]] for name in names])

    def firsts(self, name: str) -> Integers:
        """For each of a name's own values, the first of those places that holds it."""
        return np.add.outer(self.strata.size * np.arange(self.rows(name)), self.strata.first_of(self.per[name])).ravel()

    def given(self, vectors: Any, op: str = "input") -> dict[Expr, Any]:
        """Vectors, as arrays or tensors, as the leaves' values. A shared value keeps a last axis of length 1."""
        leaves = {}
        for name, per in self.per.items():
            is_shared = not per and name not in self.knots
            leaves[self.leaf(name, op)] = vectors[..., self.slices[name] if is_shared else self.positions(name)]
        return leaves

    def from_strata(self, values: Mapping[str, Any], batch: tuple[int, ...]) -> Floats:
        """Vectors from values that are given in every stratum."""
        vectors = np.empty((*batch, self.size))
        for name, part in self.slices.items():
            everywhere = np.broadcast_to(values[name], (*batch, self.rows(name) * self.strata.size))
            vectors[..., part] = everywhere[..., self.firsts(name)]
        return vectors

    def labels(self) -> list[str]:
        """Such as `R0[North]`, for each place in the vector."""
        units = ((name, unit) for name in self.per for unit in product(*self.axes(name).values()))
        return [f"{name}[{','.join(unit)}]" if unit else name for name, unit in units]

    def unpack(self, vectors: Floats) -> dict[str, Floats]:
        batch = vectors.shape[:-1]
        shapes = {name: (*batch, *map(len, self.axes(name).values())) for name in self.slices}
        return {name: vectors[..., part].reshape(shapes[name]) for name, part in self.slices.items()}

    def pack(self, values: Mapping[str, Floats], batch: tuple[int, ...]) -> Floats:
        return np.concatenate([np.reshape(values[name], (*batch, -1)) for name in self.per], axis=-1)


def layout_of(model: Model, times: ArrayLike = ()) -> Layout:
    """For a run that reaches these times and the streams' ends."""
    ends = [max(stream.end - 1e-6, stream.held.max()) for stream in model.streams]
    end = max([np.max(times, initial=0), *ends])
    knots = {name: prior.structure.knots(end, model.start) for name, prior in model.priors.items()}
    per = {name: prior.per for name, prior in model.priors.items()}
    return Layout(model.strata, per, {name: times for name, times in knots.items() if times})
