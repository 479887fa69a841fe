"""From the trajectory to each report's outputs and to the terms of the log-likelihood, and back."""

from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import add_products, add_weighted, copy, fill, run, run_back, run_on
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import block_at


@helper
def finish_report(plan: Record, measurement: Record, report: int, frame: Pointer, outputs: Pointer) -> None:
    """From a frame that holds the report's sizes and flows."""
    row = at(frame, measurement.source_count * plan.size)
    if measurement.lengths:
        length_row = at(row, plan.size) if measurement.scale else row
        fill(length_row, plan.size, floats(measurement.lengths)[report])
    if measurement.scale:
        scale = at(floats(measurement.scale), report * measurement.scale_width)
        for i in range(plan.size):
            row[i] = scale[i if measurement.scale_width > 1 else 0]
    t, held = floats(measurement.times)[report], floats(measurement.held)[report]
    run(block_at(measurement.block, 0), t, held, frame, outputs)


@helper
def _span(plan: Record, measurement: Record, report: int, lag: int, row: int) -> tuple:
    """Where a source is read: whether among the states, and the start, end and stride of its rows."""
    window = at(integers(measurement.windows), 3 * (report * measurement.lags + lag))
    first, last, read_at = window[0], window[1], window[2]
    offset = integers(measurement.sources)[row] * plan.size
    if offset < plan.state_size:
        start = read_at * plan.state_size + offset
        return True, start, start + plan.state_size, plan.state_size
    # Flows are summed from the intervals: a difference of running totals would lose a late, small one.
    offset -= plan.state_size
    return False, first * plan.flow_size + offset, last * plan.flow_size + offset, plan.flow_size


@helper
def measure(plan: Record, measurement: Record) -> None:
    block, n, width = block_at(measurement.block, 0), plan.size, measurement.shares_width
    for report in range(measurement.reports):
        frame = at(floats(measurement.frames), report * block.frame_size)
        fill(frame, measurement.source_count * n, 0.0)
        for row in range(measurement.source_count):
            for lag in range(measurement.lags):
                is_state, offset, end, stride = _span(plan, measurement, report, lag, row)
                values = floats(plan.states if is_state else plan.flows)
                share = at(floats(measurement.shares), lag * width)
                while offset < end:
                    add_weighted(at(frame, row * n), at(values, offset), n, share, width, 1.0)
                    offset += stride
        finish_report(plan, measurement, report, frame, at(floats(measurement.outputs), report * block.out_size))


@helper
def measure_back(plan: Record, measurement: Record) -> None:
    block = block_at(measurement.block, 0)
    n = plan.size
    width = measurement.shares_width
    frame_bar = floats(measurement.frame_bar)
    for report in range(measurement.reports):
        frame = at(floats(measurement.frames), report * block.frame_size)
        outputs_bar = at(floats(measurement.outputs_bar), report * block.out_size)
        t, held = floats(measurement.times)[report], floats(measurement.held)[report]
        run_back(block, t, held, frame, outputs_bar, frame_bar)
        fill(outputs_bar, block.out_size, 0.0)
        if measurement.scale_bar:
            bar = at(floats(measurement.scale_bar), report * measurement.scale_width)
            for i in range(n):
                bar[i if measurement.scale_width > 1 else 0] += frame_bar[measurement.source_count * n + i]
        for row in range(measurement.source_count):
            bar = at(frame_bar, row * n)
            for lag in range(measurement.lags):
                is_state, offset, end, stride = _span(plan, measurement, report, lag, row)
                values = floats(plan.states if is_state else plan.flows)
                bars = floats(plan.states_bar if is_state else plan.flows_bar)
                share = at(floats(measurement.shares), lag * width)
                while offset < end:
                    add_weighted(at(bars, offset), bar, n, share, width, 1.0)
                    if measurement.shares_bar:
                        add_products(at(floats(measurement.shares_bar), lag * width), width, bar, at(values, offset), n)
                    offset += stride


@helper
def score(terms: Record) -> None:
    """Sets the terms, from the outputs."""
    block, frame, sources = block_at(terms.block, 0), floats(terms.frame), integers(terms.sources)
    for row in range(terms.gathered):
        outputs = at(floats(terms.outputs), sources[2 * row])
        positions = at(integers(terms.positions), sources[2 * row + 1])
        target = at(frame, row * block.size)
        for j in range(block.size):
            target[j] = outputs[positions[j]]
    run(block, 0.0, 0.0, frame, floats(terms.out))


@helper
def score_pack(terms: Record, first: int, last: int, lanes: int) -> None:
    """Sets one report's terms for each particle of a pack, from the start of `out`."""
    block, frame, sources = block_at(terms.block, 0), floats(terms.frame), integers(terms.sources)
    for j in range(first, last):
        target = at(frame, (j - first) * lanes)
        for row in range(terms.gathered):
            place = sources[2 * row] + integers(terms.positions)[sources[2 * row + 1] + j] * lanes
            copy(at(target, row * block.size), at(floats(terms.outputs), place), lanes)
        for row in range(terms.data_rows):
            fill(at(target, (terms.gathered + row) * block.size), lanes, floats(terms.data)[row * terms.count + j])
    run_on(block, 0, (last - first) * lanes, 0.0, 0.0, frame, floats(terms.out))


@helper
def score_back(terms: Record) -> None:
    count, sources = block_at(terms.block, 0).size, integers(terms.sources)
    for row in range(terms.gathered):
        bar = at(floats(terms.outputs_bar), sources[2 * row])
        positions = at(integers(terms.positions), sources[2 * row + 1])
        partials = at(floats(terms.out), (row + 1) * count)
        for j in range(count):
            bar[positions[j]] += partials[j]
