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
from patchsim_bayes.model.expressions.tiling import Tiling, untiled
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
        self._states = [state(index) for index in range(len(system.initial))]
        advance = _with_odds(system.advance)
        dynamic = [*advance, *system.step.propensities, *system.step.settle]
        dynamic += [output for jump in system.step.jumps for output in jump.outputs]
        dynamic += [output for measurement in system.measurements for output in measurement.outputs]
        self.invariants = [invariant for invariant in invariants_of(dynamic) if invariant.op not in ("edges", "levels")]
        self._divide_dynamics(advance)
        self._divide_preparation(coordinates, dynamic)
        self._divide_observation()

    def _divide_dynamics(self, advance: list[Expr]) -> None:
        system, step, states = self.system, self.system.step, self._states
        self.hold = self.propensities = None
        if system.random and system.model.solver.event_driven:
            held = _held_over_a_step(system)
            self.hold = Block(held, states, self.invariants)
            self.propensities = Block(step.propensities, [*states, *held], self.invariants)
            self.change = Block(advance, [*states, *held, *step.moved.values()], self.invariants)
        else:
            self.change = Block(advance, [*states, *step.noise], self.invariants, taped=not system.random)
        self.start = Block(step.start, states, self.invariants)
        self.settle = Block(step.settle, states, self.invariants)
        self.jumps = [Block(jump.outputs, states, self.invariants) for jump in step.jumps]

    def _divide_preparation(self, coordinates: Coordinates | None, dynamic: list[Expr]) -> None:
        system = self.system
        values = coordinates.values if coordinates else {}
        op = "coordinate" if coordinates else "input"  # of the leaves that read the point
        log_prior = coordinates.log_prior if coordinates and not self.by_particle else {}
        self.correlation = coordinates.correlation if coordinates and log_prior else None
        fixed = substitute_all([*self.invariants, *system.initial], values)
        self.prepare = _preparation([*fixed, log_prior.get("", ZERO)], op)

        # Only the network can have weights with parameters. They are a block over its edges rather than strata.
        weighted = [couple for couple in nodes_of("couple", *dynamic, *system.initial) if has_fitted_weights(couple)]
        self.weights = _preparation(substitute_all(weighted[0].args[1].args, values), op) if weighted else None
        self.network = weighted[0].payload if weighted else None

        self.walks: dict[str, Block] = {}
        for name in system.layout.knots:
            outputs = [*substitute_all(system.reported[name].args, values), log_prior.get(name, ZERO)]
            self.walks[name] = _by_row(outputs, op, system.layout.leaf(name, op))

        self.tilings: dict[Tiling, Block] = {}
        for measurement in system.measurements:
            for tiling in (measurement.shares, measurement.scale):
                if tiling and tiling.value.varies & Varies.INPUT:
                    self.tilings[tiling] = _by_row(substitute_all([tiling.value], values), op)

    def _divide_observation(self) -> None:
        readable = [*self._states, *self.system.flows]
        term_block = _for_filter if self.system.random else _with_derivatives
        self.sources: list[list[int]] = []  # for each stream, its rows among the states and flows
        self.measurements: list[Block] = []
        self.terms: list[list[TermBlock]] = []
        for measurement in self.system.measurements:
            read = set(ordered(measurement.outputs))
            sources = [row for row, leaf in enumerate(readable) if leaf in read]
            inputs = [readable[row] for row in sources] + _by_report(measurement)
            self.sources.append(sources)
            self.measurements.append(Block(measurement.outputs, inputs, self.invariants))
            self.terms.append([term_block(measurement, terms) for terms in measurement.stream.terms])


def _held_over_a_step(system: System) -> list[Expr]:
    """Between Gillespie's events: noise, what comes from other strata, and what `average` adds up."""
    propensities, integrals = system.step.propensities, list(system.integrals.values())
    candidates = [*nodes_of("couple", *propensities), *nodes_of("gamma", *propensities), *integrals]
    held = {candidate for candidate in candidates if candidate.varies & Varies.DYNAMIC}
    return [current for current in ordered([*propensities, *integrals], held) if current in held]


def _with_odds(roots: list[Expr]) -> list[Expr]:
    """The sampler of a binomial draw takes its hazard as odds, from which that hazard may have come."""

    def odds(hazard: Expr) -> Expr:
        if hazard.op == "where":
            return where(hazard.args[0], *map(odds, hazard.args[1:]))
        return hazard.args[0] if hazard.op == "log1p" else apply("expm1", hazard)

    done: dict[Expr, Expr] = {}
    for current in ordered(roots):
        args = tuple(done[arg] for arg in current.args)
        if current.op == "binomial":
            args = (args[0], odds(args[1]))
        done[current] = rebuilt(current, args)
    return [done[root] for root in roots]


def _by_report(measurement: Measurement) -> list[Expr]:
    leaves = [SCALE] if measurement.scale else []
    if measurement.lengths is not None:
        leaves.append(LENGTH)
    return leaves


def _preparation(outputs: list[Expr], op: str) -> Block:
    """A block whose inputs are parts of the point, and whose fixed rows are constants."""
    within = ordered(outputs, stop=set(nodes_of("edges", *outputs)))
    inputs = [leaf for leaf in within if leaf.op == op]
    constants = [leaf for leaf in within if leaf.op == "constant"]
    return Block(outputs, inputs, constants)


def _by_row(outputs: list[Expr], op: str, *steps: Expr) -> Block:
    """A preparation whose loop runs over the rows of a tiling too, along which even a shared walk's steps differ."""
    in_loop = {leaf: node(op, payload=leaf.payload, varies=leaf.varies | Varies.STRATUM) for leaf in steps}
    return _preparation(substitute_all([*map(untiled, outputs)], in_loop), op)


def _for_filter(measurement: Measurement, terms: Terms) -> TermBlock:
    """In order of report."""
    order = np.argsort(measurement.stream.report[terms.rows[0]], kind="stable")
    by_report = Terms(terms.formula, terms.rows.take(order, 1), terms.data.take(order, 1))
    return TermBlock(Block([terms.formula], terms.leaves), by_report)


def _with_derivatives(measurement: Measurement, terms: Terms) -> TermBlock:
    reads_mean = any(leaf.payload[0] == 0 for leaf in terms.outputs)
    if not reads_mean:
        terms = _distinct(measurement, terms)
    derivatives = pull_back([(terms.formula, ONE)], terms.outputs)
    return TermBlock(Block([terms.formula, *derivatives], terms.leaves), terms)


def _distinct(measurement: Measurement, terms: Terms) -> Terms:
    """Terms that do not read the mean are often equal, and then one is computed, with a weight."""
    arguments = measurement.outputs[measurement.categories :]
    keys: list[np.ndarray] = [terms.data]
    if any(argument.varies & Varies.DYNAMIC for argument in arguments):
        keys.append(measurement.stream.report[terms.rows])
    if measurement.categories > 1 or any(argument.varies & Varies.STRATUM for argument in arguments):
        keys.append(measurement.stream.unit[terms.rows])
    _, kept, repeats = np.unique(np.vstack(keys), axis=1, return_index=True, return_counts=True)
    weighted = datum(len(terms.data)) * terms.formula
    return Terms(weighted, terms.rows[:, kept], np.vstack([terms.data[:, kept], repeats]))
