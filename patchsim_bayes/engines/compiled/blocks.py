"""Divides a system into the blocks that are generated: preparation, change, readouts and likelihood terms."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.compiled.sweeps import Block, has_fitted_weights
from patchsim_bayes.model.coordinates import Coordinates
from patchsim_bayes.model.derivatives import pull_back
from patchsim_bayes.model.expression import (
    ONE,
    ZERO,
    Expr,
    Floats,
    Integers,
    Varies,
    invariants_of,
    node,
    nodes_of,
    ordered,
    state,
    substitute_all,
)
from patchsim_bayes.model.likelihoods import LIKELIHOODS
from patchsim_bayes.model.system import Readout, System


@dataclass(frozen=True)
class Terms:
    """Terms of one stream's log-likelihood. The block's frame is the outputs gathered for them, then `data`."""

    block: Block
    first_output: int
    gathered: int
    positions: Integers  # of each term's mean among the readout's outputs
    data: Floats


class Blocks:
    def __init__(self, system: System, coordinates: Coordinates | None) -> None:
        self.system = system
        states = [state(index) for index in range(len(system.initial))]
        step, is_gillespie = system.step, system.random and system.model.solver == "gillespie"
        advance = list(step.moved.values()) if is_gillespie else system.advance
        dynamic = [*advance, *step.jump, *step.settle, *(output for each in system.readouts for output in each.outputs)]
        self.invariants = [each for each in invariants_of(dynamic) if each.op != "edges"]
        # Within Gillespie's step, what comes from other strata is held, and so is an input to the propensities.
        couples = {each for each in nodes_of("couple", *advance) if is_gillespie and each.varies & Varies.DYNAMIC}
        held = [each for each in ordered(advance, stop=couples) if each in couples]
        self.hold = Block(held, states, self.invariants) if is_gillespie else None
        self.change = Block(advance, [*states, *step.noise, *held], self.invariants)
        self.jump, self.start, self.settle = (
            Block(each, states, self.invariants) for each in (step.jump, step.start, step.settle)
        )

        values, op = (coordinates.values, "coordinate") if coordinates else ({}, "input")
        log_prior = coordinates.log_prior if coordinates else ZERO
        self.prepare = _preparation([*substitute_all([*self.invariants, *system.initial], values), log_prior], op)
        # Only the network can have weights with parameters. They are a block over its edges rather than strata.
        weighted = [each for each in nodes_of("couple", *dynamic, *system.initial) if has_fitted_weights(each)]
        self.weights = _preparation(substitute_all(weighted[0].args[1].args, values), op) if weighted else None
        self.edges = len(weighted[0].payload.rows) if weighted else 0

        readable = [*states, *system.flows]
        self.sources = [
            [row for row, leaf in enumerate(readable) if leaf in ordered(each.outputs)] for each in system.readouts
        ]
        self.readouts = [
            Block(each.outputs, [readable[row] for row in rows], self.invariants)
            for each, rows in zip(system.readouts, self.sources, strict=True)
        ]
        self.terms = [
            _terms_of(each, system.size) if len(each.stream.values) and not system.random else []
            for each in system.readouts
        ]


def _preparation(outputs: list[Expr], op: str) -> Block:
    """A block whose inputs are parts of the point, and whose fixed rows are constants."""
    within = ordered(outputs, stop=set(nodes_of("edges", *outputs)))
    return Block(
        outputs, [each for each in within if each.op == op], [each for each in within if each.op == "constant"]
    )


def _column(label: str, index: int = 0) -> Expr:
    return node("column", payload=(label, index), varies=Varies.STRATUM)


def scoring_blocks(readout: Readout) -> tuple[Block, Block]:
    """The two parts of a row's log-likelihood, for a particle filter. A frame is the outputs, the value, the trials."""
    likelihood, value, trials = LIKELIHOODS[readout.stream.likelihood], _column("value"), _column("trials")
    mean, *args = gathered = [_column("output", index) for index in range(len(readout.outputs))]
    given, frame = [trials] if likelihood.from_column else args, [*gathered, value, trials]
    return Block([likelihood.with_mean(value, mean, *given)], frame), Block(
        [likelihood.without_mean(value, *given)], frame
    )


def _terms_of(readout: Readout, size: int) -> list[Terms]:
    stream, likelihood = readout.stream, LIKELIHOODS[readout.stream.likelihood]
    value, trials, weight = _column("value"), _column("trials"), _column("weight")
    mean, *args = gathered = [_column("output", index) for index in range(len(readout.outputs))]
    given = [trials] if likelihood.from_column else args
    data = np.array([stream.values, np.zeros(len(stream.values)) if stream.trials is None else stream.trials])
    positions = stream.report * len(gathered) * size + readout.strata[stream.unit]

    # The part without the mean is the same for all rows that share their value and their arguments.
    varies = Varies.NEVER
    for arg in readout.outputs[1:]:
        varies |= arg.varies
    keys = np.vstack([data, stream.report * bool(varies & Varies.DYNAMIC), stream.unit * bool(varies & Varies.STRATUM)])
    _, rows, repeats = np.unique(keys, axis=1, return_index=True, return_counts=True)

    def block(term: Expr, outputs: list[Expr], columns: list[Expr]) -> Block:
        return Block([term, *pull_back([(term, ONE)], outputs)], [*outputs, *columns])

    each_row = block(likelihood.with_mean(value, mean, *given), gathered, [value, trials])
    distinct = block(weight * likelihood.without_mean(value, *given), args, [value, trials, weight])
    return [
        Terms(each_row, 0, len(gathered), positions, data),
        Terms(distinct, 1, len(args), positions[rows], np.vstack([data[:, rows], repeats])),
    ]
