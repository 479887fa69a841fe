"""Plans a block of expressions as loops over strata, with matrix products and draws between them, and in reverse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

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


Pass = Sweep | Product | Draw


def has_fitted_weights(couple: Expr) -> bool:
    return any(weights.varies & Varies.INPUT for weights in couple.args[1:])


def _batches(couples: Sequence[Expr]) -> list[list[Expr]]:
    """Those that share a sparse matrix, such as the compartments of one movement, are multiplied together."""
    alike: dict[object, list[Expr]] = {}
    for couple in couples:
        stays_alone = is_scatter(couple) or has_fitted_weights(couple) or not couple.varies & Varies.STATE
        key = couple if stays_alone else (couple.payload, couple.args[1:])
        alike.setdefault(key, []).append(couple)
    batches = []
    for group in alike.values():
        matrix = group[0].payload
        for first in range(0, len(group), BATCH):
            batch = group[first : first + BATCH]
            if pays_to_batch(matrix.size, len(matrix.rows), len(batch)):
                batches.append(batch)
    batched = {couple for batch in batches for couple in batch}
    return [[couple] for couple in couples if couple not in batched] + batches


class Block:
    """Computes `outputs` from `inputs`, which are the first rows of a frame, and from the rows of `fixed`.

    The reverse reads the frame; or, if the block is `taped`, a tape to which only the rows that it needs were copied.
    """

    def __init__(
        self, outputs: Sequence[Expr], inputs: Sequence[Expr], fixed: Sequence[Expr] = (), taped: bool = False
    ) -> None:
        self.outputs, self.inputs, self.fixed = outputs, inputs, fixed
        self.compiled: dict[tuple, Any] = {}  # its code, by whether that is the reverse and by style
        self._taped = taped
        self._loads = {leaf: Row("fixed", row) for row, leaf in enumerate(fixed)}
        self._loads |= {leaf: Row("frame", row) for row, leaf in enumerate(inputs)}
        self._find_phases()
        self._lay_out_frame()
        # Its tables are each couple's matrix and its transpose, then the schedules and walks, then the samplers.
        for table, schedule in enumerate(self.schedules, start=2 * len(self.couples)):
            self._loads[schedule] = Row(f"table{table}", 0)

    def _find_phases(self) -> None:
        """A product or a draw needs whole rows, and so ends a loop. A node's depth is how many must come before it."""
        self.couples: list[Expr] = []
        self.schedules: list[Expr] = []
        self.draws: list[Expr] = []
        given = {*self._loads, *nodes_of("edges", *self.outputs), *nodes_of("levels", *self.outputs)}
        depth: dict[Expr, int] = {}
        for current in ordered(self.outputs, stop=given):
            if current in given:
                depth[current] = 0
                continue
            depth[current] = max((depth[arg] for arg in current.args), default=0)
            if current.op in ("schedule", "walk"):
                self.schedules.append(current)
            elif current.op == "couple":
                depth[current] += 1
                self.couples.append(current)
            elif current.op in DRAWS:
                depth[current] += 1
                self.draws.append(current)
        self._depth = depth
        levels = range(1, max(depth.values(), default=0) + 1)
        self._phases = [_batches([couple for couple in self.couples if depth[couple] == level]) for level in levels]

    def _lay_out_frame(self) -> None:
        """A couple has a row for its argument, and one for its result. A batch has room to work after each."""
        self.frame_rows = len(self.inputs)
        self.batched: set[Expr] = set()
        self._arguments: dict[Expr, int] = {}
        for batch in chain.from_iterable(self._phases):
            height = 1
            if len(batch) > 1:
                height = 2 * BATCH
                self.batched.update(batch)
            for row, couple in enumerate(batch, start=self.frame_rows):
                self._arguments[couple] = row
                self._loads[couple] = Row("frame", row + height)
            self.frame_rows += 2 * height
        for draw in self.draws:
            self._loads[draw] = Row("frame", self.frame_rows)
            self.frame_rows += 1 + len(draw.args)

    @cached_property
    def forward(self) -> list[Pass]:
        passes: list[Pass] = []
        for level, phase in enumerate(self._phases):
            passes.append(Sweep(self._loads, self._arguments_at(level)))
            for couple, *_ in phase:
                argument, result = self._ends(couple)
                passes.append(Product(2 * self.couples.index(couple), "frame", argument, result))
            for table, draw in enumerate(self.draws, start=2 * len(self.couples) + len(self.schedules)):
                if self._depth[draw] == level + 1:
                    passes.append(Draw(table, self._loads[draw].number))
        stores = [Store(Row("out", row), output) for row, output in enumerate(self.outputs)]
        stores += [Store(row, value) for value, row in self.tape.items()]
        return [*passes, Sweep(self._loads, stores)]

    def _arguments_at(self, level: int) -> list[Store]:
        """A draw's are stored as early as they can be, since arguments tend to share their work."""
        couples = chain.from_iterable(self._phases[level])
        stores = [Store(Row("frame", self._arguments[couple]), couple.args[0]) for couple in couples]
        for draw in self.draws:
            for row, arg in enumerate(draw.args, start=self._loads[draw].number + 1):
                if self._depth[arg] == level:
                    stores.append(Store(Row("frame", row), arg))
        return stores

    @cached_property
    def tape(self) -> dict[Expr, Row]:
        if not self._taped:
            return {}
        sweeps = [sweep for sweep in self._reverse({}) if isinstance(sweep, Sweep)]
        needed = ordered([store.value for sweep in sweeps for store in sweep.stores], self._loads)
        read = [value for value in needed if value in self._loads and self._loads[value].array == "frame"]
        read += [couple.args[0] for couple in self.couples if has_fitted_weights(couple)]
        return {value: Row("tape", row) for row, value in enumerate(dict.fromkeys(read))}

    @cached_property
    def reverse(self) -> list[Pass]:
        """Here `out` holds the outputs' adjoints. Each sweep recomputes what it needs."""
        return self._reverse(self.tape)

    def _reverse(self, tape: Mapping[Expr, Row]) -> list[Pass]:
        active = [leaf for leaf in self._loads if leaf.varies & (Varies.STATE | Varies.INPUT)]
        seeds = [(output, Row("out", row)) for row, output in enumerate(self.outputs)]
        passes: list[Pass] = [self._pulled_back(seeds, active, tape, is_first=True)]
        for phase in reversed(self._phases):
            passes += [self._product_back(couple, tape) for couple, *_ in phase if couple in active]
            couples = [couple for couple in chain.from_iterable(phase) if couple in active]
            seeds = [(couple.args[0], Row("frame_bar", self._arguments[couple])) for couple in couples]
            passes.append(self._pulled_back(seeds, active, tape, is_first=False))
        return passes

    def _product_back(self, couple: Expr, tape: Mapping[Expr, Row]) -> Product:
        argument, result = self._ends(couple)
        multiplied = tape.get(couple.args[0], Row("frame", argument)) if has_fitted_weights(couple) else None
        return Product(2 * self.couples.index(couple) + 1, "frame_bar", result, argument, multiplied)

    def _ends(self, couple: Expr) -> tuple[int, int]:
        """The rows of its argument and of its result."""
        return self._arguments[couple], self._loads[couple].number

    def _pulled_back(
        self, seeds: list[tuple[Expr, Row]], leaves: list[Expr], tape: Mapping[Expr, Row], is_first: bool
    ) -> Sweep:
        bars = {node("adjoint", payload=row, varies=Varies.STRATUM): row for _, row in seeds}
        adjoints = pull_back(zip((output for output, _ in seeds), bars, strict=True), leaves)
        stores = []
        for leaf, adjoint in zip(leaves, adjoints, strict=True):
            array, number = self._loads[leaf]
            sets = is_first and array == "frame"
            if sets or adjoint is not ZERO:
                stores.append(Store(Row(f"{array}_bar", number), adjoint, adds=not sets))
        return Sweep({**self._loads, **bars, **tape}, stores)
