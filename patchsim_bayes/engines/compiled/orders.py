"""What a particle does at each stop to build its reports, and when each is scored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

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


class _Order(NamedTuple):
    stop: int
    action: int
    stream: int
    row: int  # of the particle
    subject: int  # the row that is added or subtracted, or the report that is scored
    lag: int = 0


def plan_orders(blocks: Blocks) -> Orders:
    """A slot is used again once its report is scored, so a particle's size does not grow with the days."""
    system = blocks.system
    rows = len(system.initial) + len(system.flows)
    orders: list[_Order] = []
    for stream, measurement in enumerate(system.measurements):
        busy_until: dict[int, int] = {}
        for report in np.unique(measurement.stream.report).tolist():
            windows = np.column_stack([measurement.first[report], measurement.last[report], measurement.at[report]])
            first_stop, last_stop = windows.min(), windows.max()
            slot = next((slot for slot, until in busy_until.items() if until <= first_stop), None)
            if slot is None:
                slot = rows
                rows += len(blocks.sources[stream])
            busy_until[slot] = last_stop
            orders += _building(blocks, stream, slot, windows)
            orders.append(_Order(last_stop, SCORE, stream, slot, report))
    orders.sort(key=lambda order: order.stop)
    table = np.array(orders, dtype=np.intp).reshape(-1, len(_Order._fields))
    stops, actions = table[:, 0], table[:, 1]
    starts = np.searchsorted(stops, np.arange(len(system.stops) + 1))
    stage_ends = np.union1d(stops[actions == SCORE], [len(system.stops) - 1])
    return Orders(np.ascontiguousarray(table[:, 1:]), starts, stage_ends, rows)


def _building(blocks: Blocks, stream: int, slot: int, windows: Integers) -> Iterator[_Order]:
    """A size is read at one stop, and a flow is the difference of its running totals at two."""
    for row, source in enumerate(blocks.sources[stream], start=slot):
        for lag, (first, last, at) in enumerate(windows.tolist()):
            if source < len(blocks.system.initial):
                yield _Order(at, ADD, stream, row, source, lag)
            elif first < last:
                yield _Order(first, SUBTRACT, stream, row, source, lag)
                yield _Order(last, ADD, stream, row, source, lag)
