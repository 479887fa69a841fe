"""What an engine computes in each step, and at each event."""

from collections.abc import Mapping, Sequence

from patchsim_bayes.model.description import Model, Transition
from patchsim_bayes.model.expression import (
    HELD_TIME,
    TIME,
    ZERO,
    Expr,
    apply,
    constant,
    less,
    state,
    substitute_all,
    total,
    where,
)
from patchsim_bayes.model.names import Resolver


def net_change(model: Model, moving: Mapping[Transition, Expr]) -> list[Expr]:
    change = dict.fromkeys([*model.compartments, None], ZERO)
    for transition, flow in moving.items():
        change[transition.target] += flow
    for transition, flow in moving.items():
        change[transition.source] -= flow
    return [change[text] for text in model.compartments]


def euler_step(
    model: Model, moving: Mapping[Transition, Expr], slopes: Sequence[Expr]
) -> tuple[list[Expr], dict[Transition, Expr]]:
    """The state after one step, and how many made each transition. `slopes` are those of the continuous variables."""
    dt, count = constant(model.time_step), len(model.compartments)
    moved = {transition: dt * flow for transition, flow in moving.items()}
    staying = []
    for index, text in enumerate(model.compartments):
        exits, held = [each for each in moving if each.source == text], state(index)
        wanted = total(moved[each] for each in exits)
        overdrawn = less(apply("max", held, 0), wanted)
        share = where(overdrawn, held / where(overdrawn, wanted, 1), 1)
        moved |= {each: moved[each] * share for each in exits}
        staying.append(where(overdrawn, 0, held - wanted) if exits else held)
    after = [
        kept + total(amount for each, amount in moved.items() if each.target == text)
        for text, kept in zip(model.compartments, staying, strict=True)
    ]
    with_new_counts = substitute_all(slopes, {state(index): value for index, value in enumerate(after)})
    return after + [state(count + index) + dt * slope for index, slope in enumerate(with_new_counts)], moved


def after_events(model: Model, resolver: Resolver) -> tuple[Expr, ...]:
    """The state once the events of an instant have happened, in the order of the config."""
    values = {text: state(index) for index, text in enumerate(model.variables)}
    for event in model.events:
        now = {state(index): value for index, value in enumerate(values.values())} | {TIME: HELD_TIME}
        (wanted,) = substitute_all([event.counts * resolver.resolve(event.fraction)], now)
        if event.source is not None:
            wanted = where(less(values[event.source], wanted), values[event.source], wanted)
            values[event.source] -= wanted
        if event.target is not None:
            values[event.target] += wanted
    return tuple(values.values()) if model.events else ()
