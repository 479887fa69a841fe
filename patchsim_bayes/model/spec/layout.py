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
        self.strata, self.per, self.knots = strata, dict(per), dict(knots or {})
        self.slices: dict[str, slice] = {}
        self.size = 0
        for text in per:
            self.slices[text] = slice(self.size, self.size + prod(map(len, self.axes(text).values())))
            self.size = self.slices[text].stop

    def axes(self, text: str) -> dict[str, tuple[str, ...]]:
        by_knot = {f"{text}_knot": tuple(self.knots[text])} if text in self.knots else {}
        return by_knot | self.strata.axes(self.per[text])

    def rows(self, text: str) -> int:
        return len(self.knots[text]) if text in self.knots else 1

    def leaf(self, text: str, op: str = "input") -> Expr:
        return node(op, payload=text, varies=Varies.INPUT | self.per[text])

    def positions(self, text: str) -> Integers:
        """Where each stratum, at each knot in turn, finds its value of a name in the vector."""
        part = self.slices[text]
        starts = np.arange(part.start, part.stop, (part.stop - part.start) // self.rows(text))
        return np.add.outer(starts, self.strata.unit_of(self.per[text])).ravel()

    def places(self, names: Iterable[str]) -> Integers:
        """Of every value of each name in turn."""
        return np.concatenate([np.arange(self.size)[self.slices[text]] for text in names])

    def firsts(self, text: str) -> Integers:
        """For each of a name's own values, the first of those places that holds it."""
        return np.add.outer(self.strata.size * np.arange(self.rows(text)), self.strata.first_of(self.per[text])).ravel()

    def given(self, vectors: Any, op: str = "input") -> dict[Expr, Any]:
        """Vectors, as arrays or tensors, as the leaves' values. A shared value keeps a last axis of length 1."""
        return {
            self.leaf(text, op): vectors[..., self.positions(text) if per or text in self.knots else self.slices[text]]
            for text, per in self.per.items()
        }

    def from_strata(self, values: Mapping[str, Any], batch: tuple[int, ...]) -> Floats:
        """Vectors from values that are given in every stratum."""
        vectors = np.empty((*batch, self.size))
        for text, part in self.slices.items():
            everywhere = np.broadcast_to(values[text], (*batch, self.rows(text) * self.strata.size))
            vectors[..., part] = everywhere[..., self.firsts(text)]
        return vectors

    def labels(self) -> list[str]:
        """Such as `R0[North]`, for each place in the vector."""
        units = ((text, unit) for text in self.per for unit in product(*self.axes(text).values()))
        return [f"{text}[{','.join(unit)}]" if unit else text for text, unit in units]

    def unpack(self, vectors: Floats) -> dict[str, Floats]:
        batch = vectors.shape[:-1]
        shapes = {text: (*batch, *map(len, self.axes(text).values())) for text in self.slices}
        return {text: vectors[..., part].reshape(shapes[text]) for text, part in self.slices.items()}

    def pack(self, values: Mapping[str, Floats], batch: tuple[int, ...]) -> Floats:
        return np.concatenate([np.reshape(values[text], (*batch, -1)) for text in self.per], axis=-1)


def layout_of(model: Model, times: ArrayLike = ()) -> Layout:
    """For a run that reaches these times and the streams' ends."""
    ends = [max(stream.end - 1e-6, stream.held.max()) for stream in model.streams]
    end = max([np.max(times, initial=0), *ends])
    knots = {name: prior.structure.knots(end, model.start) for name, prior in model.priors.items()}
    per = {name: prior.per for name, prior in model.priors.items()}
    return Layout(model.strata, per, {name: times for name, times in knots.items() if times})
