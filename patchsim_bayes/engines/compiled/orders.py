"""What a particle does at each stop to build its reports, and when each is scored."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
from patchsim_bayes.engines.compiled.kernels.particle_filter import ADD, SCORE, SUBTRACT
from patchsim_bayes.model.expressions.graph import Integers


@dataclass(frozen=True)
class Orders:
    orders: Integers  # (order, 5)
    starts: Integers  # (stop + 1,)
    stage_ends: Integers  # the stops at which something is scored, and the last
    rows: int  # of a particle


def plan_orders(blocks: Blocks) -> Orders:
    """A slot is used again once its report is scored, so a particle's size does not grow with the days."""
    system = blocks.system
    rows = len(system.initial) + len(system.flows)
    timed: list[tuple[int, ...]] = []
    for stream, (measurement, sources) in enumerate(zip(system.measurements, blocks.sources, strict=True)):
        busy_until: dict[int, int] = {}
        for report in np.unique(measurement.stream.report).tolist():
            windows = np.column_stack([measurement.first[report], measurement.last[report], measurement.at[report]])
            slot = next((each for each, until in busy_until.items() if until <= windows.min()), None)
            if slot is None:
                slot, rows = rows, rows + len(sources)
            busy_until[slot] = windows.max()
            for row, source in enumerate(sources, start=slot):
                for lag, (first, last, at) in enumerate(windows.tolist()):
                    if source < len(system.initial):
                        timed.append((at, ADD, stream, row, source, lag))
                    elif first < last:
                        timed += [(first, SUBTRACT, stream, row, source, lag), (last, ADD, stream, row, source, lag)]
            timed.append((windows.max(), SCORE, stream, slot, report, 0))
    table = np.array(sorted(timed, key=lambda order: order[0]), dtype=np.intp).reshape(-1, 6)
    starts = np.searchsorted(table[:, 0], np.arange(len(system.stops) + 1))
    stage_ends = np.union1d(table[table[:, 1] == SCORE, 0], [len(system.stops) - 1])
    return Orders(np.ascontiguousarray(table[:, 1:]), starts, stage_ends, rows)
