"""Plans a block of expressions as loops over strata, with matrix products and draws between them, and in reverse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from patchsim_bayes.engines.compiled.simd.costs import BATCH, pays_to_batch
from patchsim_bayes.model.expressions.coupling import is_scatter
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Varies, node
from patchsim_bayes.model.expressions.random_draws import DRAWS
from patchsim_bayes.model.expressions.traversal import nodes_of, ordered


class Row(NamedTuple):
    array: str
    number: int


class Store(NamedTuple):
    row: Row
    value: Expr
    adds: bool = False


@dataclass(frozen=True)
class Sweep:
    """One loop over strata, in which the expressions in `loads` are read from rows rather than computed."""

    loads: Mapping[Expr, Row]
    stores: Sequence[Store]


@dataclass(frozen=True)
class Product:
    table: int
    array: str
    source: int
    target: int
    argument: Row | None = None  # in reverse, if the weights have an adjoint too: what they multiplied


@dataclass(frozen=True)
class Draw:
    table: int
    row: int  # of the frame, for its result. Its arguments follow


def has_fitted_weights(couple: Expr) -> bool:
    return any(weights.varies & Varies.INPUT for weights in couple.args[1:])


def _batches(couples: Sequence[Expr]) -> list[list[Expr]]:
    """Those that share a sparse matrix, such as the compartments of one movement, are multiplied together."""
    alike: dict[object, list[Expr]] = {}
    for each in couples:
        apart = is_scatter(each) or has_fitted_weights(each) or not each.varies & Varies.STATE
        alike.setdefault(each if apart else (each.payload, each.args[1:]), []).append(each)
    parts = [own[first : first + BATCH] for own in alike.values() for first in range(0, len(own), BATCH)]
    parts = [own for own in parts if pays_to_batch(own[0].payload.size, len(own[0].payload.rows), len(own))]
    together = {each for part in parts for each in part}
    return [[each] for each in couples if each not in together] + parts


class Block:
    """Computes `outputs` from `inputs`, which are the first rows of a frame, and from the rows of `fixed`.

    The reverse reads the frame; or, if the block is `taped`, a tape to which only the rows that it needs were copied.
    """

    def __init__(
        self, outputs: Sequence[Expr], inputs: Sequence[Expr], fixed: Sequence[Expr] = (), taped: bool = False
    ) -> None:
        self._taped = taped
        self.outputs, self.inputs, self.fixed = outputs, inputs, fixed
        self._loads = {each: Row("fixed", row) for row, each in enumerate(fixed)}
        self._loads |= {each: Row("frame", row) for row, each in enumerate(inputs)}
        self.addresses: dict[tuple, int] = {}  # of its compiled code, by whether that is the reverse and by style
        depth: dict[Expr, int] = {}
        self.couples: list[Expr] = []
        self.schedules: list[Expr] = []
        self.draws: list[Expr] = []
        ends = {*self._loads, *nodes_of("edges", *outputs), *nodes_of("levels", *outputs)}
        for current in ordered(outputs, stop=ends):
            computed = current not in ends
            if computed and current.op in ("schedule", "walk"):
                self.schedules.append(current)
            depth[current] = max((depth[arg] for arg in current.args if computed), default=0)
            if computed and (current.op == "couple" or current.op in DRAWS):
                depth[current] += 1
                (self.couples if current.op == "couple" else self.draws).append(current)
        self._depth, levels = depth, range(1, max(depth.values(), default=0) + 1)
        self._phases = [_batches([each for each in self.couples if depth[each] == level]) for level in levels]
        self.batched = {each for phase in self._phases for batch in phase if len(batch) > 1 for each in batch}
        # A couple has a row of the frame for its argument, and one for its result. A batch has room to work after each.
        self._arguments: dict[Expr, int] = {}
        self.frame_rows = len(inputs)
        for batch in (each for phase in self._phases for each in phase):
            height = 2 * BATCH if len(batch) > 1 else 1
            for row, each in enumerate(batch, self.frame_rows):
                self._arguments[each], self._loads[each] = row, Row("frame", row + height)
            self.frame_rows += 2 * height
        for each in self.draws:
            self._loads[each] = Row("frame", self.frame_rows)
            self.frame_rows += 1 + len(each.args)
        # Its tables are each couple's matrix and its transpose, then the schedules and walks, then the samplers.
        self._loads |= {each: Row(f"table{2 * len(self.couples) + i}", 0) for i, each in enumerate(self.schedules)}

    @cached_property
    def forward(self) -> list[Sweep | Product | Draw]:
        passes: list[Sweep | Product | Draw] = []
        for level, phase in enumerate(self._phases):
            stores = [Store(Row("frame", self._arguments[each]), each.args[0]) for batch in phase for each in batch]
            for each in self.draws:  # each argument as early as it can be, since arguments tend to share their work
                for row, arg in enumerate(each.args, 1):
                    if self._depth[arg] == level:
                        stores.append(Store(Row("frame", self._loads[each].number + row), arg))
            passes.append(Sweep(self._loads, stores))
            passes += [Product(2 * self.couples.index(first), "frame", *self._ends(first)) for first, *_ in phase]
            for table, each in enumerate(self.draws, 2 * len(self.couples) + len(self.schedules)):
                passes += [Draw(table, self._loads[each].number)] if self._depth[each] == level + 1 else []
        stores = [Store(Row("out", row), each) for row, each in enumerate(self.outputs)]
        return [*passes, Sweep(self._loads, stores + [Store(row, each) for each, row in self.tape.items()])]

    @cached_property
    def tape(self) -> dict[Expr, Row]:
        if not self._taped:
            return {}
        values = [store.value for each in self._reverse({}) if isinstance(each, Sweep) for store in each.stores]
        read = [each for each in ordered(values, self._loads) if self._loads.get(each, ("",))[0] == "frame"]
        read += [each.args[0] for each in self.couples if has_fitted_weights(each)]
        return {each: Row("tape", row) for row, each in enumerate(dict.fromkeys(read))}

    @cached_property
    def reverse(self) -> list[Sweep | Product]:
        """Here `out` holds the outputs' adjoints. Each sweep recomputes what it needs."""
        return self._reverse(self.tape)

    def _reverse(self, tape: Mapping[Expr, Row]) -> list[Sweep | Product]:
        active = [each for each in self._loads if each.varies & (Varies.STATE | Varies.INPUT)]
        first = self._pulled_back([(each, Row("out", row)) for row, each in enumerate(self.outputs)], active, True)
        passes: list[Sweep | Product] = [first]
        for phase in reversed(self._phases):
            couples = [each for batch in phase for each in batch if each in active]
            for each in (batch[0] for batch in phase if batch[0] in active):
                argument, result = self._ends(each)
                multiplied = tape.get(each.args[0], Row("frame", argument)) if has_fitted_weights(each) else None
                passes.append(Product(2 * self.couples.index(each) + 1, "frame_bar", result, argument, multiplied))
            seeds = [(each.args[0], Row("frame_bar", self._arguments[each])) for each in couples]
            passes.append(self._pulled_back(seeds, active, False))
        return [Sweep({**each.loads, **tape}, each.stores) if isinstance(each, Sweep) else each for each in passes]

    def _ends(self, couple: Expr) -> tuple[int, int]:
        return self._arguments[couple], self._loads[couple].number

    def _pulled_back(self, seeds: list[tuple[Expr, Row]], leaves: list[Expr], is_first: bool) -> Sweep:
        bars = {node("adjoint", payload=row, varies=Varies.STRATUM): row for _, row in seeds}
        adjoints = pull_back(zip((output for output, _ in seeds), bars, strict=True), leaves)
        stores = []
        for leaf, adjoint in zip(leaves, adjoints, strict=True):
            array, number = self._loads[leaf]
            sets = is_first and array == "frame"
            if sets or adjoint is not ZERO:
                stores.append(Store(Row(f"{array}_bar", number), adjoint, adds=not sets))
        return Sweep(self._loads | bars, stores)
