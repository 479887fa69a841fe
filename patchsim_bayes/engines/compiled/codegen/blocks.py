"""Divides a system into the blocks that are generated: preparation, change, measurements and likelihood terms."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.compiled.codegen.sweeps import Block, has_fitted_weights
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.equations.measurement import SCALE, Measurement
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Floats,
    Integers,
    Varies,
    invariants_of,
    less,
    node,
    nodes_of,
    ordered,
    state,
    substitute_all,
    where,
)
from patchsim_bayes.model.expressions.tiling import untiled


@dataclass(frozen=True)
class Terms:
    """Terms of one stream's log-likelihood. The block's frame is the outputs gathered for them, then `data`."""

    block: Block
    first_output: int
    gathered: int
    positions: Integers  # of each term's mean among the measurement's outputs
    data: Floats


class Blocks:
    def __init__(self, system: System, coordinates: Coordinates | None) -> None:
        self.system = system
        states = [state(index) for index in range(len(system.initial))]
        step, is_gillespie = system.step, system.random and system.model.solver == "gillespie"
        advance = list(step.moved.values()) if is_gillespie else system.advance
        dynamic = [
            *advance,
            *step.jump,
            *step.settle,
            *(output for each in system.measurements for output in each.outputs),
        ]
        self.invariants = [each for each in invariants_of(dynamic) if each.op not in ("edges", "levels")]
        # Within Gillespie's step, what comes from other strata is held, and so is an input to the propensities.
        couples = {each for each in nodes_of("couple", *advance) if is_gillespie and each.varies & Varies.DYNAMIC}
        held = [each for each in ordered(advance, stop=couples) if each in couples]
        self.hold = Block(held, states, self.invariants) if is_gillespie else None
        self.change = Block(advance, [*states, *step.noise, *held], self.invariants, taped=not system.random)
        self.jump, self.start, self.settle = (
            Block(each, states, self.invariants) for each in (step.jump, step.start, step.settle)
        )

        values, op = (coordinates.values, "coordinate") if coordinates else ({}, "input")
        log_prior = coordinates.log_prior if coordinates else {}
        self.prepare = _preparation(
            [*substitute_all([*self.invariants, *system.initial], values), log_prior.get("", ZERO)], op
        )
        # Only the network can have weights with parameters. They are a block over its edges rather than strata.
        weighted = [each for each in nodes_of("couple", *dynamic, *system.initial) if has_fitted_weights(each)]
        self.weights = _preparation(substitute_all(weighted[0].args[1].args, values), op) if weighted else None
        self.network = weighted[0].payload if weighted else None
        self.walks = {
            text: _by_row(
                [*substitute_all(system.reported[text].args, values), log_prior.get(text, ZERO)],
                op,
                system.layout.leaf(text, op),
            )
            for text in system.layout.knots
        }
        tilings = [tiling for each in system.measurements for tiling in (each.shares, each.scale) if tiling]
        self.tilings = {
            each: _by_row(substitute_all([each.value], values), op)
            for each in tilings
            if each.value.varies & Varies.INPUT
        }

        readable = [*states, *system.flows]
        self.sources = [
            [row for row, leaf in enumerate(readable) if leaf in ordered(each.outputs)] for each in system.measurements
        ]
        self.measurements = [
            Block(each.outputs, [readable[row] for row in rows] + [SCALE] * bool(each.scale), self.invariants)
            for each, rows in zip(system.measurements, self.sources, strict=True)
        ]
        self.terms = [
            _terms_of(each, system.size) if len(each.stream.values) and not system.random else []
            for each in system.measurements
        ]


def _preparation(outputs: list[Expr], op: str) -> Block:
    """A block whose inputs are parts of the point, and whose fixed rows are constants."""
    within = ordered(outputs, stop=set(nodes_of("edges", *outputs)))
    return Block(
        outputs, [each for each in within if each.op == op], [each for each in within if each.op == "constant"]
    )


def _by_row(outputs: list[Expr], op: str, *steps: Expr) -> Block:
    """A preparation whose loop runs over the rows of a tiling too, along which even a shared walk's steps differ."""
    in_loop = {each: node(op, payload=each.payload, varies=each.varies | Varies.STRATUM) for each in steps}
    return _preparation(substitute_all([*map(untiled, outputs)], in_loop), op)


def _column(label: str, index: int = 0) -> Expr:
    return node("column", payload=(label, index), varies=Varies.STRATUM)


def data_of(measurement: Measurement) -> Floats:
    """(3, row): the value, the trials, and the upper end of an interval."""
    stream = measurement.stream
    return np.array(
        [stream.values, np.zeros(len(stream.values)) if stream.trials is None else stream.trials, stream.highest]
    )


def _leaves(measurement: Measurement) -> tuple[list[Expr], list[Expr], list[Expr]]:
    """The outputs gathered for a row, its data, and the likelihood's arguments among those."""
    gathered = [_column("output", index) for index in range(len(measurement.outputs))]
    data = [_column("data", index) for index in range(3)]
    return gathered, data, [data[1]] if LIKELIHOODS[measurement.stream.likelihood].from_column else gathered[1:]


def scoring_blocks(measurement: Measurement) -> tuple[Block, Block]:
    """The two parts of a row's log-likelihood, for a particle filter. A frame is the outputs, then the data."""
    likelihood, (gathered, data, given) = LIKELIHOODS[measurement.stream.likelihood], _leaves(measurement)
    value, mean = data[0], gathered[0]
    with_mean, without_mean = likelihood.with_mean(value, mean, *given), likelihood.without_mean(value, *given)
    if not measurement.stream.exact.all():
        with_mean = where(less(value, data[2]), likelihood.log_within(value, data[2], mean, *given), with_mean)
        without_mean = where(less(value, data[2]), 0, without_mean)
    return Block([with_mean], [*gathered, *data]), Block([without_mean], [*gathered, *data])


def _terms_of(measurement: Measurement, size: int) -> list[Terms]:
    stream, likelihood, (gathered, columns, given) = (
        measurement.stream,
        LIKELIHOODS[measurement.stream.likelihood],
        _leaves(measurement),
    )
    (value, _, highest), weight, exact, data = columns, _column("weight"), stream.exact, data_of(measurement)
    positions = stream.report * len(gathered) * size + measurement.strata[stream.unit]

    # The part without the mean is the same for all rows that share their value and their arguments.
    varies = Varies.NEVER
    for arg in measurement.outputs[1:]:
        varies |= arg.varies
    keys = np.vstack([data, stream.report * bool(varies & Varies.DYNAMIC), stream.unit * bool(varies & Varies.STRATUM)])
    _, rows, repeats = np.unique(keys[:, exact], axis=1, return_index=True, return_counts=True)

    def terms(term: Expr, first: int, rows: Integers, *weights: Integers) -> Terms:
        outputs = gathered[first:]
        block = Block([term, *pull_back([(term, ONE)], outputs)], [*outputs, *columns, weight])
        return Terms(block, first, len(outputs), positions[rows], np.vstack([data[:, rows], *weights]))

    found = [
        terms(likelihood.with_mean(value, gathered[0], *given), 0, np.flatnonzero(exact)),
        terms(weight * likelihood.without_mean(value, *given), 1, np.flatnonzero(exact)[rows], repeats),
    ]
    if not exact.all():
        found.append(terms(likelihood.log_within(value, highest, gathered[0], *given), 0, np.flatnonzero(~exact)))
    return [each for each in found if len(each.positions)]
