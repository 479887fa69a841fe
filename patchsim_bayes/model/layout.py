"""The one mapping between named values and the flat vector that engines and samplers use."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from patchsim_bayes.model.expression import Expr, Floats, Integers, Varies, node
from patchsim_bayes.model.strata import Strata


class Layout:
    def __init__(self, strata: Strata, per: Mapping[str, Varies]) -> None:
        self.strata, self.per = strata, dict(per)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for text, varies in per.items():
            self.slices[text] = slice(self.size, self.size + prod(strata.shape(varies)))
            self.size = self.slices[text].stop

    def leaf(self, text: str, op: str = "input") -> Expr:
        return node(op, payload=text, varies=Varies.INPUT | self.per[text])

    def positions(self, text: str) -> Integers:
        """Where each stratum finds its value of a name in the vector."""
        return self.slices[text].start + self.strata.unit_of(self.per[text])

    def given(self, vectors: Any, op: str = "input") -> dict[Expr, Any]:
        """Vectors, as arrays or tensors, as the leaves' values. A shared value keeps a last axis of length 1."""
        return {
            self.leaf(text, op): vectors[..., self.positions(text) if per else self.slices[text]]
            for text, per in self.per.items()
        }

    def from_strata(self, values: Mapping[str, Any], batch: tuple[int, ...]) -> Floats:
        """Vectors from values that are given in every stratum."""
        vectors = np.empty((*batch, self.size))
        for text, per in self.per.items():
            everywhere = np.broadcast_to(values[text], (*batch, self.strata.size))
            vectors[..., self.slices[text]] = everywhere[..., self.strata.first_of(per)]
        return vectors

    def labels(self) -> list[str]:
        """Such as `R0[North]`, for each place in the vector."""
        return [
            f"{text}[{','.join(unit)}]" if unit else text
            for text, per in self.per.items()
            for unit in product(*self.strata.axes(per).values())
        ]

    def unpack(self, vectors: Floats) -> dict[str, Floats]:
        batch = vectors.shape[:-1]
        return {
            text: vectors[..., part].reshape(*batch, *self.strata.shape(self.per[text]))
            for text, part in self.slices.items()
        }

    def pack(self, values: Mapping[str, Floats], batch: tuple[int, ...]) -> Floats:
        return np.concatenate([np.reshape(values[text], (*batch, -1)) for text in self.per], axis=-1)
