"""The events of one instant, and their adjoint."""

from patchsim_bayes.engines.compiled.runtime.cache import helper
from patchsim_bayes.engines.compiled.runtime.calls import copy, fill, run, run_back
from patchsim_bayes.engines.compiled.runtime.pointers import Pointer, Record, at, call, floats, integers
from patchsim_bayes.engines.compiled.runtime.records import block_at, jump_at


@helper
def _run(plan: Record, index: int, stop: int) -> None:
    """From the jump's frame to its `out`."""
    own, t, place = jump_at(plan.jumps, index), floats(plan.stops)[stop], integers(plan.jump_of)[stop]
    run(block_at(own.block, 0), t, t, at(floats(own.frames), place * own.frame_stride), floats(own.out))
    if own.transfer:
        call(own.transfer, (plan.address, index, place))


@helper
def jump(plan: Record, stop: int, state: Pointer) -> None:
    for index in range(plan.jump_count):
        own = jump_at(plan.jumps, index)
        copy(at(floats(own.frames), integers(plan.jump_of)[stop] * own.frame_stride), state, plan.state_size)
        _run(plan, index, stop)
        copy(state, floats(own.out), plan.state_size)
        for first in range(plan.state_size + plan.size, plan.state_size + 2 * plan.size, plan.lanes):
            for lane in range(plan.live):
                plan.shortfalls += floats(own.out)[first + lane]


@helper
def jump_back(plan: Record, stop: int, bar: Pointer) -> None:
    t, place = floats(plan.stops)[stop], integers(plan.jump_of)[stop]
    for index in range(plan.jump_count - 1, -1, -1):
        own = jump_at(plan.jumps, index)
        copy(floats(own.out_bar), bar, plan.state_size)
        fill(at(floats(own.out_bar), plan.state_size), plan.size, 0.0)
        if own.transfer:
            _run(plan, index, stop)  # again, for its tape
            call(own.transfer_back, (plan.address, index, place))
        frame = at(floats(own.frames), place * own.frame_stride)
        run_back(block_at(own.block, 0), t, t, frame, floats(own.out_bar), floats(own.frame_bar))
        copy(bar, floats(own.frame_bar), plan.state_size)
