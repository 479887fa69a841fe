"""What an engine computes in each step, and at each event, for each solver."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from patchsim_bayes.model.equations.resolver import Resolver, per_head
from patchsim_bayes.model.expressions.graph import (
    HELD_TIME,
    TIME,
    ZERO,
    Expr,
    apply,
    constant,
    less,
    state,
    total,
    unless_zero,
    where,
)
from patchsim_bayes.model.expressions.random_draws import binomial, poisson, relaxed, rounded
from patchsim_bayes.model.expressions.traversal import nodes_of, substitute_all
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.transitions import Transition

Flows = Mapping[Transition, Expr]


@dataclass(frozen=True)
class Step:
    """Each part is a function of the state, and an empty one does nothing."""

    state: Sequence[Expr]  # an ODE's rates of change, or else the next state
    moved: Flows  # an ODE's flows and Gillespie's propensities, or else the people moved
    jump: Sequence[Expr]  # the state after an instant's events
    start: Sequence[Expr] = ()  # the initial state in whole people
    settle: Sequence[Expr] = ()  # the continuous variables' step, once the counts have been drawn
    noise: Sequence[Expr] = ()  # the standard normal leaves of a relaxed step


def step_of(resolver: Resolver, moving: Flows, slopes: Sequence[Expr], relax: bool) -> Step:
    """`slopes` are those of the continuous variables. Gillespie's steps are relaxed as binomial ones."""
    model = resolver.model
    jump, states = _after_events(model, resolver), [state(index) for index in range(len(model.variables))]
    if model.solver == "ode":
        return Step([*net_change(model, moving), *slopes], moving, jump)
    counts, moved = _euler(model, moving) if model.solver == "discrete" else _binomial(resolver, moving, relax)
    if model.stochastic and not relax:
        settle = _with_continuous(model, states[: len(counts)], slopes) if slopes else []
        exact = ([*counts, *states[len(counts) :]], moved) if model.solver == "binomial" else (states, moving)
        return Step(*exact, jump, _in_whole_people(model, states), settle)
    after, noise = relaxed([*_with_continuous(model, counts, slopes), *moved.values()])
    return Step(
        after[: len(states)], dict(zip(moved, after[len(states) :], strict=True)), relaxed(jump)[0], noise=noise
    )


def net_change(model: Model, moving: Flows) -> list[Expr]:
    change = dict.fromkeys([*model.compartments, None], ZERO)
    for transition, flow in moving.items():
        change[transition.target] += transition.arrivals(flow, whole=False)
    for transition, flow in moving.items():
        change[transition.source] -= flow
    return [change[text] for text in model.compartments]


def exit_rates(resolver: Resolver, moving: Flows, source: str) -> dict[Transition, Expr]:
    """Per capita."""
    held = state(resolver.model.compartments.index(source))
    exits = [each for each in moving if each.source == source]
    return {each: resolver.resolve(each.rate) if each.per_capita else per_head(moving[each], held) for each in exits}


def _with_arrivals(model: Model, staying: Sequence[Expr], moved: Flows, whole: bool) -> list[Expr]:
    return [
        kept + total(each.arrivals(amount, whole) for each, amount in moved.items() if each.target == text)
        for text, kept in zip(model.compartments, staying, strict=True)
    ]


def _euler(model: Model, moving: Flows) -> tuple[list[Expr], Flows]:
    dt, staying = constant(model.time_step), []
    moved = {transition: dt * flow for transition, flow in moving.items()}
    for index, text in enumerate(model.compartments):
        exits, held = [each for each in moving if each.source == text], state(index)
        wanted = total(moved[each] for each in exits)
        overdrawn = less(apply("max", held, 0), wanted)
        share = where(overdrawn, held / where(overdrawn, wanted, 1), 1)
        moved |= {each: moved[each] * share for each in exits}
        staying.append(where(overdrawn, 0, held - wanted) if exits else held)
    return _with_arrivals(model, staying, moved, whole=False), moved


def _binomial(resolver: Resolver, moving: Flows, relax: bool) -> tuple[list[Expr], Flows]:
    model, dt, staying = resolver.model, constant(resolver.model.time_step), []
    noise = {each: each.noise(resolver.resolve, model.time_step) for each in moving}
    moved = {each: poisson(each.label, dt * flow * noise[each]) for each, flow in moving.items() if each.source is None}
    for index, text in enumerate(model.compartments):
        rates = [(each, rate * noise[each]) for each, rate in exit_rates(resolver, moving, text).items()]
        left = binomial(f"leaving {text}", state(index), dt * total(rate for _, rate in rates)) if rates else ZERO
        staying.append(state(index) - left)
        # Each exit in turn takes its share of those who are left, and the last takes them all.
        for position, (transition, rate) in enumerate(rates, start=1):
            moved[transition] = left
            if position < len(rates):
                others = total(each for _, each in rates[position:])
                odds = rate * unless_zero(others, lambda each: 1 / each)
                moved[transition] = binomial(
                    transition.label, left, where(apply("equal", others, 0), math.inf, apply("log1p", odds))
                )
            left = left - moved[transition]
    return _with_arrivals(model, staying, moved, whole=not relax), moved


def _with_continuous(model: Model, counts: Sequence[Expr], slopes: Sequence[Expr]) -> list[Expr]:
    """An Euler step with the new counts, but the old continuous values and the old t."""
    dt = constant(model.time_step)
    with_new_counts = substitute_all(slopes, {state(index): value for index, value in enumerate(counts)})
    return [*counts, *(state(len(counts) + index) + dt * slope for index, slope in enumerate(with_new_counts))]


def _in_whole_people(model: Model, states: Sequence[Expr]) -> list[Expr]:
    """Running totals are rounded with one shared uniform draw, which keeps a whole population as it is."""
    count = len(model.compartments)
    sums = itertools.accumulate(apply("max", each, 0) for each in states[:count])
    running = [ZERO, *(rounded("initial", each) for each in sums)]
    return [*(running[index + 1] - running[index] for index in range(count)), *states[count:]]


def _after_events(model: Model, resolver: Resolver) -> list[Expr]:
    """Events happen in the order of the config. Other patches are seen as they were before that instant."""
    values = {text: state(index) for index, text in enumerate(model.variables)}
    own_numbers = itertools.count()
    for event in model.events:
        number = next(own_numbers) if event.replaces is None else event.replaces
        size = event.counts * resolver.resolve(event.fraction)
        now = {state(index): value for index, value in enumerate(values.values())} | {TIME: HELD_TIME}
        (wanted,) = substitute_all([size], now | {each: each for each in nodes_of("couple", size)})
        if model.stochastic:
            wanted = rounded(f"event {number}", wanted)
        if event.source is not None:
            wanted = where(less(values[event.source], wanted), values[event.source], wanted)
            values[event.source] -= wanted
        if event.target is not None:
            values[event.target] += wanted
    return list(values.values()) if model.events else []
