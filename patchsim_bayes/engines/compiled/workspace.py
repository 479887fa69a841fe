"""Lays out all the memory that one thread's solves need, so that a solve allocates nothing."""

from typing import Any

import numpy as np

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks, TermBlock
from patchsim_bayes.engines.compiled.codegen.source import Style, module_source
from patchsim_bayes.engines.compiled.codegen.sweeps import Block
from patchsim_bayes.engines.compiled.random.streams import new_state
from patchsim_bayes.engines.compiled.runtime import records
from patchsim_bayes.engines.compiled.runtime.buffers import (
    Buffers,
    aligned,
    as_floats,
    as_integers,
    with_adjoint,
    zeros,
)
from patchsim_bayes.engines.compiled.runtime.cache import compiled_block
from patchsim_bayes.engines.compiled.runtime.fields import Fields, Memory
from patchsim_bayes.engines.compiled.tables import FittedWeights, tables_of, transfer_fields
from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.limits import check_memory
from patchsim_bayes.model.distributions.terms import Terms
from patchsim_bayes.model.equations.checks import NEGLIGIBLE
from patchsim_bayes.model.equations.measurement import Measurement
from patchsim_bayes.model.expressions.evaluation import tiled_values
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.model.expressions.tiling import Tiling

_STAGES = 4  # of a Runge-Kutta step
_FLOATS_A_LINE = 8  # of the cache


def _compiled(title: str, block: Block, reverse: bool, style: Style) -> Any:
    if (reverse, style) not in block.compiled:
        passes = block.reverse if reverse else block.forward
        block.compiled[reverse, style] = compiled_block(module_source(title, passes, len(block.tape), style))
    return block.compiled[reverse, style]


class Workspace:
    """Kernels are given `address`, that of its plan. They leave their results in `states`, `flows` and `outputs`."""

    def __init__(self, blocks: Blocks, steps: Integers | Tolerance, gradients: bool, lanes: int = 1) -> None:
        """`lanes` is the number of particles in a pack."""
        self._blocks, self._gradients, self._lanes = blocks, gradients, lanes
        self._system = blocks.system
        self._cells = self._system.size * lanes
        self._memory = Memory()
        self.steps = self._grid(steps)
        self._allocate_shared()
        fields = {"size": self._cells, "lanes": lanes, "live": lanes, "random": self._random}
        fields |= self._preparations() | self._correlation() | self._dynamics() | self._error_control(steps)
        fields |= self._events() | self._stochastic_steps() | self._gillespie_events() | self._observation()
        self.plan = self._memory.records(records.PLAN, [fields])
        self.address: int = self.plan.ctypes.data
        self.point_address: int = self._point.ctypes.data

    def set_point(self, point: Floats) -> None:
        """Puts it at `point_address`. Any noise that is left off is 0."""
        self._point[: len(point)] = point
        self._point[len(point) :] = 0

    def _grid(self, steps: Integers | Tolerance) -> Integers:
        """The number of steps in each interval, which error control overwrites."""
        intervals = 0 if self._system.random else len(self._system.stops) - 1  # a particle keeps no past here
        grid = zeros(intervals, dtype=np.intp)
        if isinstance(steps, Tolerance) or self._system.stepwise:
            grid[:] = 1
        else:
            assert np.shape(steps) == grid.shape
            grid[:] = steps
        assert grid.min(initial=1) >= 1
        return grid

    def _taped_stages(self) -> int:
        if not self._gradients:
            return 1
        return int(self.steps.sum()) * (1 if self._system.stepwise else _STAGES)

    def _allocate_shared(self) -> None:
        """The arrays that Python reads, or that several records point to."""
        blocks, system, cells, intervals = self._blocks, self._system, self._cells, len(self.steps)
        rows = self._taped_stages() * len(blocks.change.tape) + 2 * (intervals + 1) * len(blocks.change.outputs)
        check_memory(cells * rows, "a solve")
        self.states = zeros(intervals + 1, len(system.initial), cells)
        self.flows = zeros(intervals, len(system.flows), cells)
        self.outputs = []
        for measurement in system.measurements:
            reports = 1 if system.random else len(measurement.at)  # a particle filter holds one at a time
            self.outputs.append(zeros(reports, len(measurement.by_output), measurement.categories * cells))
        self._point = zeros(system.layout.size + system.noise_size)
        self._random = new_state(cells)
        self._fixed = with_adjoint(len(blocks.prepare.outputs), cells)
        self._weights = FittedWeights(blocks.network, self._lanes) if blocks.network else None
        self._levels = {name: with_adjoint(system.layout.rows(name) + 1, cells) for name in blocks.walks}
        self._tilings = {tiling: with_adjoint(tiling.rows, self._width(tiling)) for tiling in blocks.tilings}

    def _block(self, title: str, block: Block, size: int, fixed: Floats | None = None, reverse: bool = True) -> Any:
        style = Style(self._blocks.by_particle, in_packs=self._lanes > 1 and size % self._lanes == 0)
        tables = tables_of(block, self._weights, self._levels, self._lanes)
        fields = {
            "forward": _compiled(title, block, False, style),
            "size": size,
            "frame_size": block.frame_rows * size,
            "out_size": len(block.outputs) * size,
            "fixed": self._fixed.values if fixed is None else fixed,
            "fixed_bar": self._fixed.bar,
            "tables": self._memory.records(records.TABLE, [table | {"random": self._random} for table in tables]),
        }
        if reverse and self._gradients:
            fields["reverse"] = _compiled(f"{title}, in reverse", block, True, style)
        return self._memory.records(records.BLOCK, [fields])

    def _preparations(self) -> Fields:
        """In the order in which they run."""
        blocks, preparations = self._blocks, []
        if blocks.weights and self._weights:
            preparations.append(self._weights_preparation(blocks.weights, self._weights))
        title = "what holds still during a solve"
        preparations.append(self._preparation(title, blocks.prepare, self._cells, self._lanes, self._fixed))
        preparations += [self._walk_preparation(name, block) for name, block in blocks.walks.items()]
        preparations += [self._tiling_preparation(tiling, block) for tiling, block in blocks.tilings.items()]
        return {
            "point_size": self._system.layout.size,
            "preparation_count": len(preparations),
            "preparations": self._memory.records(records.PREPARATION, preparations),
            "fixed": self._fixed.values,
            "fixed_bar": self._fixed.bar,
            "initial_row": len(blocks.invariants),
        }

    def _weights_preparation(self, block: Block, weights: FittedWeights) -> Fields:
        fields = self._preparation("the network's weights, with i an edge", block, weights.count, 1, weights.by_edge)
        return fields | {"packed_count": len(weights.edges), "packed_edges": weights.edges, "packed": weights.packed}

    def _walk_preparation(self, name: str, block: Block) -> Fields:
        size, levels = self._system.layout.rows(name) * self._cells, self._levels[name]
        title = "a walk's steps, with i a knot and a stratum"
        fields = self._preparation(title, block, size, self._lanes, with_adjoint(len(block.outputs), size))
        return fields | {"levels": levels.values, "levels_bar": levels.bar}

    def _tiling_preparation(self, tiling: Tiling, block: Block) -> Fields:
        title, out = "a stream's weights, with i a lag or a report, and a stratum", self._tilings[tiling]
        return self._preparation(title, block, out.values.size, self._width(tiling) // tiling.width, out)

    def _preparation(self, title: str, block: Block, size: int, lanes: int, out: Buffers) -> Fields:
        def row_of(values: Any) -> np.ndarray:
            return np.resize(values, size // lanes).repeat(lanes)

        constants = as_floats([row_of(leaf.payload) for leaf in block.fixed])
        positions = as_integers([row_of(self._system.layout.positions(leaf.payload)) for leaf in block.inputs])
        positions = positions.reshape(-1, size)
        if self._blocks.by_particle:  # a pack's points are side by side in each coordinate
            positions = positions * lanes + np.arange(size) % lanes
        return {
            "block": self._block(title, block, size, constants),
            "count": len(block.inputs) * size,
            "positions": positions,
            "inputs": zeros(block.frame_rows, size),
            "inputs_bar": zeros(block.frame_rows, size),
            "out": out.values,
            "out_bar": out.bar,
        }

    def _correlation(self) -> Fields:
        correlation = self._blocks.correlation
        if correlation is None:
            return {}
        places = as_integers(self._system.layout.places(correlation.names))
        return {
            "correlated_count": len(places),
            "correlated": places,
            "excess_precision": as_floats(correlation.excess_precision),
            "pull": zeros(len(places)),
            "log_normaliser": float(correlation.log_normaliser),
        }

    def _dynamics(self) -> Fields:
        blocks, system, change, cells = self._blocks, self._system, self._blocks.change, self._cells
        rows = max(len(system.advance), change.frame_rows, blocks.settle.frame_rows, (blocks.hold or change).frame_rows)
        stride = -(-cells * rows // _FLOATS_A_LINE) * _FLOATS_A_LINE
        reads_states = any(row < len(system.initial) for sources in blocks.sources for row in sources)
        return {
            "change": self._block("the state's rates of change or next values, then flows", change, cells),
            "stepwise": system.stepwise,
            "people_size": len(system.model.compartments) * cells,
            "state_size": len(system.initial) * cells,
            "flow_size": len(system.flows) * cells,
            "noise_size": len(system.step.noise) * cells,
            "negative": -NEGLIGIBLE * system.people,
            "intervals": len(self.steps),
            "stops": as_floats(system.stops),
            "steps": self.steps,
            "keeps_states": reads_states or not self._gradients,
            "states": self.states,
            "states_bar": zeros(*self.states.shape),
            "flows": self.flows,
            "flows_bar": zeros(*self.flows.shape),
            "tape": zeros(self._taped_stages(), len(change.tape), cells),
            "tape_stride": len(change.tape) * cells if self._gradients else 0,
            "stride": stride,
            **{field: aligned(np.zeros((_STAGES, stride))) for field in ("frames", "slopes", "stage_bars", "spare")},
        }

    def _error_control(self, steps: Integers | Tolerance) -> Fields:
        system = self._system
        if system.stepwise or not isinstance(steps, Tolerance):
            return {}
        return {
            "tolerance": steps.relative,
            "floors": np.repeat(steps.floor * system.scales, self._cells),
            "longest_step": system.longest_step,
            "most_steps": steps.most_steps_a_day * max(system.stops[-1], 10) + len(self.steps),
        }

    def _events(self) -> Fields:
        system, cells = self._system, self._cells
        jump_of = np.full(len(system.stops), -1, dtype=np.intp)
        jump_of[system.event_stops] = np.arange(len(system.event_stops))
        kept_frames = len(system.event_stops) if self._gradients else 1
        jumps = []
        for jump, block in zip(system.step.jumps, self._blocks.jumps, strict=True):
            fields = {
                "block": self._block("the state after events", block, cells),
                "frames": zeros(kept_frames, block.frame_rows, cells),
                "frame_stride": block.frame_rows * cells if self._gradients else 0,
                "frame_bar": zeros(block.frame_rows, cells),
                "out": zeros(len(block.outputs), cells),
                "out_bar": zeros(len(block.outputs), cells),
            }
            if jump.transfer:
                fields |= transfer_fields(system, jump.transfer, self._gradients)
            jumps.append(fields)
        return {"jump_count": len(jumps), "jumps": self._memory.records(records.JUMP, jumps), "jump_of": jump_of}

    def _stochastic_steps(self) -> Fields:
        blocks, fields = self._blocks, {}
        if blocks.start.outputs:
            fields["start"] = self._block("the initial state in whole people", blocks.start, self._cells)
        if blocks.settle.outputs:
            fields["settle"] = self._block("the continuous variables' step", blocks.settle, self._cells)
        return fields

    def _gillespie_events(self) -> Fields:
        blocks, system = self._blocks, self._system
        if blocks.hold is None or blocks.propensities is None:
            return {}
        row_of: dict[str | None, int] = {name: row for row, name in enumerate(system.model.compartments)}
        moves = []
        for transition in system.step.moved:
            # Those who go to another stratum arrive only at the step's end.
            target = transition.target if transition.local else None
            moves.append((row_of.get(transition.source, -1), row_of.get(target, -1)))
        return {
            "hold": self._block("what is held over a step", blocks.hold, self._cells),
            "propensities": self._block("the rates of Gillespie's events", blocks.propensities, self._cells),
            "time_step": system.model.time_step,
            "move_count": len(moves),
            "moves": as_integers(moves),
            "rates": zeros(len(moves), self._cells),
        }

    def _observation(self) -> Fields:
        measurements: list[Fields] = []
        terms: list[Fields] = []
        for index, measurement in enumerate(self._system.measurements):
            outputs = Buffers(self.outputs[index], zeros(*self.outputs[index].shape))
            first_terms = len(terms)
            terms += [self._terms(scored, measurement, outputs) for scored in self._blocks.terms[index]]
            fields = self._measurement(index, measurement, outputs)
            measurements.append(fields | {"first_terms": first_terms, "last_terms": len(terms)})
        return {
            "measurement_count": len(measurements),
            "measurements": self._memory.records(records.MEASUREMENT, measurements),
            "terms_count": len(terms),
            "terms": self._memory.records(records.TERMS, terms),
        }

    def _measurement(self, index: int, measurement: Measurement, outputs: Buffers) -> Fields:
        block, sources, reports = self._blocks.measurements[index], self._blocks.sources[index], len(outputs.values)
        fields = {
            "block": self._block("a stream's mean and arguments", block, self._cells),
            "reports": reports,
            "times": as_floats(measurement.stream.times),
            "held": as_floats(measurement.stream.held),
            "lags": measurement.shares.rows,
            "windows": as_integers(np.stack([measurement.first, measurement.last, measurement.at], axis=-1)),
            **self._tiling("shares", measurement.shares),
            "source_count": len(sources),
            "sources": as_integers(sources),
            "frames": zeros(reports, block.frame_rows, self._cells),
            "frame_bar": zeros(block.frame_rows, self._cells),
            "outputs": outputs.values,
            "outputs_bar": outputs.bar,
        }
        if measurement.scale:
            fields |= self._tiling("scale", measurement.scale)
        if measurement.lengths is not None:
            fields["lengths"] = as_floats(measurement.lengths)
        return fields

    def _tiling(self, field: str, tiling: Tiling) -> Fields:
        width = self._width(tiling)
        if fitted := self._tilings.get(tiling):
            return {field: fitted.values, f"{field}_bar": fitted.bar, f"{field}_width": width}
        values = tiled_values(tiling, {}).repeat(width // tiling.width, axis=-1)
        return {field: as_floats(values), f"{field}_width": width}

    def _width(self, tiling: Tiling) -> int:
        return 1 if tiling.width == 1 else self._cells

    def _terms(self, scored: TermBlock, measurement: Measurement, outputs: Buffers) -> Fields:
        terms, stream = scored.terms, measurement.stream
        count, gathered = terms.rows.shape[1], [leaf.payload for leaf in terms.outputs]
        positions = measurement.strata[stream.unit[terms.rows]]
        if self._system.random:
            fields = self._terms_by_report(terms, measurement)
        else:
            positions = positions + stream.report[terms.rows] * outputs.values[0].size
            fields = {"frame": zeros(len(gathered) + len(terms.data), count)}
            fields["frame"][len(gathered) :] = terms.data
        size, output_size = fields["frame"].shape[1], outputs.values.shape[-1]
        return fields | {
            "block": self._block("log-likelihood terms", scored.block, size, reverse=False),
            "gathered": len(gathered),
            "sources": as_integers([(output * output_size, member * count) for output, member in gathered]),
            "positions": as_integers(positions),
            "outputs": outputs.values,
            "outputs_bar": outputs.bar,
            "out": zeros(len(scored.block.outputs), size),
        }

    def _terms_by_report(self, terms: Terms, measurement: Measurement) -> Fields:
        """A particle filter holds the terms of one report at a time."""
        starts = np.searchsorted(measurement.stream.report[terms.rows[0]], np.arange(len(measurement.at) + 1))
        by_particle = Varies.STATE | Varies.INPUT if self._blocks.by_particle else Varies.STATE
        read = [output for leaf in terms.outputs for output in measurement.by_output[leaf.payload[0]]]
        return {
            "frame": zeros(len(terms.leaves), np.diff(starts).max() * self._lanes),
            "starts": starts,
            "count": terms.rows.shape[1],
            "data_rows": len(terms.data),
            "data": as_floats(terms.data),
            "is_constant": not any(output.varies & by_particle for output in read),
        }
