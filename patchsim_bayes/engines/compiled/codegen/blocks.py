"""Divides a system into the blocks that are generated: preparation, change, measurements and likelihood terms."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.compiled.codegen.sweeps import Block, has_fitted_weights
from patchsim_bayes.model.distributions.terms import Terms, datum
from patchsim_bayes.model.equations.measurement import SCALE, Measurement
from patchsim_bayes.model.equations.resolver import LENGTH
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, Varies, apply, node, state, where
from patchsim_bayes.model.expressions.tiling import untiled
from patchsim_bayes.model.expressions.traversal import invariants_of, nodes_of, ordered, rebuilt, substitute_all


@dataclass(frozen=True)
class TermBlock:
    """Terms of one stream's log-likelihood, with a block whose frame is their leaves."""

    block: Block
    terms: Terms


class Blocks:
    def __init__(self, system: System, coordinates: Coordinates | None, by_particle: bool = False) -> None:
        """With `by_particle`, each particle has a point of its own, and the prior is left out."""
        self.system, self.by_particle = system, by_particle
        states = [state(index) for index in range(len(system.initial))]
        step, advance = system.step, _with_odds(system.advance)
        outputs = [output for each in step.jumps for output in each.outputs]
        outputs += [output for each in system.measurements for output in each.outputs]
        dynamic = [*advance, *step.propensities, *step.settle, *outputs]
        self.invariants = [each for each in invariants_of(dynamic) if each.op not in ("edges", "levels")]
        self.change = Block(advance, [*states, *step.noise], self.invariants, taped=not system.random)
        self.hold = self.propensities = None
        if system.random and system.model.solver.event_driven:
            # Within its step, noise and what comes from other strata are held, and so are inputs to the other blocks.
            ends = {*nodes_of("couple", *step.propensities), *nodes_of("gamma", *step.propensities)}
            ends = {each for each in (*ends, *system.integrals.values()) if each.varies & Varies.DYNAMIC}
            held = [each for each in ordered([*step.propensities, *system.integrals.values()], ends) if each in ends]
            self.hold = Block(held, states, self.invariants)
            self.propensities = Block(step.propensities, [*states, *held], self.invariants)
            self.change = Block(advance, [*states, *held, *step.moved.values()], self.invariants)
        self.start, self.settle = (Block(each, states, self.invariants) for each in (step.start, step.settle))
        self.jumps = [Block(each.outputs, states, self.invariants) for each in step.jumps]
        values, op = (coordinates.values, "coordinate") if coordinates else ({}, "input")
        log_prior = coordinates.log_prior if coordinates and not by_particle else {}
        self.correlation = coordinates.correlation if coordinates and log_prior else None
        self.prepare = _preparation(
            [*substitute_all([*self.invariants, *system.initial], values), log_prior.get("", ZERO)], op
        )
        # Only the network can have weights with parameters. They are a block over its edges rather than strata.
        weighted = [each for each in nodes_of("couple", *dynamic, *system.initial) if has_fitted_weights(each)]
        self.weights = _preparation(substitute_all(weighted[0].args[1].args, values), op) if weighted else None
        self.network = weighted[0].payload if weighted else None
        self.walks = {}
        for text in system.layout.knots:
            outputs = [*substitute_all(system.reported[text].args, values), log_prior.get(text, ZERO)]
            self.walks[text] = _by_row(outputs, op, system.layout.leaf(text, op))
        tilings = [tiling for each in system.measurements for tiling in (each.shares, each.scale) if tiling]
        fitted = [each for each in tilings if each.value.varies & Varies.INPUT]
        self.tilings = {each: _by_row(substitute_all([each.value], values), op) for each in fitted}

        readable = [*states, *system.flows]
        self.sources = [
            [row for row, leaf in enumerate(readable) if leaf in ordered(each.outputs)] for each in system.measurements
        ]
        self.measurements = [
            Block(each.outputs, [readable[row] for row in rows] + _by_report(each), self.invariants)
            for each, rows in zip(system.measurements, self.sources, strict=True)
        ]
        term_block = _for_filter if system.random else _with_derivatives
        self.terms = [[term_block(each, own) for own in each.stream.terms] for each in system.measurements]


def _with_odds(roots: list[Expr]) -> list[Expr]:
    """The sampler of a binomial draw takes its hazard as odds, from which that hazard may have come."""

    def odds(hazard: Expr) -> Expr:
        if hazard.op == "where":
            return where(hazard.args[0], *map(odds, hazard.args[1:]))
        return hazard.args[0] if hazard.op == "log1p" else apply("expm1", hazard)

    done: dict[Expr, Expr] = {}
    for each in ordered(roots):
        args = tuple(done[arg] for arg in each.args)
        done[each] = rebuilt(each, (args[0], odds(args[1])) if each.op == "binomial" else args)
    return [done[root] for root in roots]


def _by_report(measurement: Measurement) -> list[Expr]:
    return ([SCALE] if measurement.scale else []) + ([] if measurement.lengths is None else [LENGTH])


def _preparation(outputs: list[Expr], op: str) -> Block:
    """A block whose inputs are parts of the point, and whose fixed rows are constants."""
    within = ordered(outputs, stop=set(nodes_of("edges", *outputs)))
    inputs, fixed = ([each for each in within if each.op == kind] for kind in (op, "constant"))
    return Block(outputs, inputs, fixed)


def _by_row(outputs: list[Expr], op: str, *steps: Expr) -> Block:
    """A preparation whose loop runs over the rows of a tiling too, along which even a shared walk's steps differ."""
    in_loop = {each: node(op, payload=each.payload, varies=each.varies | Varies.STRATUM) for each in steps}
    return _preparation(substitute_all([*map(untiled, outputs)], in_loop), op)


def _for_filter(measurement: Measurement, terms: Terms) -> TermBlock:
    """In order of report."""
    order = np.argsort(measurement.stream.report[terms.rows[0]], kind="stable")
    return TermBlock(
        Block([terms.formula], terms.leaves), Terms(terms.formula, terms.rows.take(order, 1), terms.data.take(order, 1))
    )


def _with_derivatives(measurement: Measurement, terms: Terms) -> TermBlock:
    """Terms that do not read the mean are often equal, and then one is computed, with a weight."""
    if all(leaf.payload[0] for leaf in terms.outputs):
        stream, varies = measurement.stream, [arg.varies for arg in measurement.outputs[measurement.categories :]]
        apart = ((stream.report, Varies.DYNAMIC), (stream.unit, Varies.STRATUM))
        varies += [Varies.STRATUM] if measurement.categories > 1 else []
        keys = [terms.data, *(each[terms.rows] for each, flag in apart if any(own & flag for own in varies))]
        _, kept, repeats = np.unique(np.vstack(keys), axis=1, return_index=True, return_counts=True)
        terms = Terms(
            datum(len(terms.data)) * terms.formula, terms.rows[:, kept], np.vstack([terms.data[:, kept], repeats])
        )
    return TermBlock(Block([terms.formula, *pull_back([(terms.formula, ONE)], terms.outputs)], terms.leaves), terms)
