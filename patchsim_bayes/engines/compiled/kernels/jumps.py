"""The events of one instant, and their adjoint."""

from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import copy, fill, run, run_back
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, call, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import block_at, jump_at


@helper
def _run(plan: Record, index: int, stop: int) -> None:
    """From the jump's frame to its `out`."""
    jump = jump_at(plan.jumps, index)
    t, place = floats(plan.stops)[stop], integers(plan.jump_of)[stop]
    run(block_at(jump.block, 0), t, t, at(floats(jump.frames), place * jump.frame_stride), floats(jump.out))
    if jump.transfer:
        call(jump.transfer, (plan, index, place))


@helper
def apply_events(plan: Record, stop: int, state: Pointer) -> None:
    for index in range(plan.jump_count):
        jump = jump_at(plan.jumps, index)
        copy(at(floats(jump.frames), integers(plan.jump_of)[stop] * jump.frame_stride), state, plan.state_size)
        _run(plan, index, stop)
        copy(state, floats(jump.out), plan.state_size)
        shortfall_row = plan.state_size + plan.size
        for first in range(shortfall_row, shortfall_row + plan.size, plan.lanes):
            for lane in range(plan.live):
                plan.shortfalls += floats(jump.out)[first + lane]


@helper
def apply_events_back(plan: Record, stop: int, bar: Pointer) -> None:
    t, place = floats(plan.stops)[stop], integers(plan.jump_of)[stop]
    for index in range(plan.jump_count - 1, -1, -1):
        jump = jump_at(plan.jumps, index)
        copy(floats(jump.out_bar), bar, plan.state_size)
        fill(at(floats(jump.out_bar), plan.state_size), plan.size, 0.0)
        if jump.transfer:
            _run(plan, index, stop)  # again, for its tape
            call(jump.transfer_back, (plan, index, place))
        frame = at(floats(jump.frames), place * jump.frame_stride)
        run_back(block_at(jump.block, 0), t, t, frame, floats(jump.out_bar), floats(jump.frame_bar))
        copy(bar, floats(jump.frame_bar), plan.state_size)
