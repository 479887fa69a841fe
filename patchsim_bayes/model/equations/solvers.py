"""What an engine computes in each step, and at each event, for each solver."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from patchsim_bayes.model.equations.jumps import Jump, jumps_of
from patchsim_bayes.model.equations.onset import share_after
from patchsim_bayes.model.equations.resolver import Resolver, per_head
from patchsim_bayes.model.expressions.graph import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    constant,
    less,
    node,
    state,
    total,
    unless_zero,
    where,
)
from patchsim_bayes.model.expressions.random_draws import binomial, poisson, relaxed, rounded
from patchsim_bayes.model.expressions.traversal import substitute_all
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.transitions import Transition

Flows = Mapping[Transition, Expr]


@dataclass(frozen=True)
class Step:
    """Each part is a function of the state, and an empty one does nothing."""

    state: Sequence[Expr]  # an ODE's rates of change, or else the next state
    moved: Flows  # an ODE's flows, or else the people moved
    jumps: Sequence[Jump]
    start: Sequence[Expr] = ()  # the initial state in whole people
    settle: Sequence[Expr] = ()  # the continuous variables' step, once the counts have been drawn
    noise: Sequence[Expr] = ()  # the standard normal leaves of a relaxed step
    # Gillespie's events change the state one by one. Then `moved` are leaves, and `state` adds those who arrive.
    propensities: Sequence[Expr] = ()


def step_of(resolver: Resolver, moving: Flows, slopes: Sequence[Expr], relax: bool) -> Step:
    """`slopes` are those of the continuous variables. Gillespie's steps are relaxed as binomial ones."""
    model, count = resolver.model, len(resolver.model.compartments)
    jumps, states = jumps_of(resolver, relax), [state(index) for index in range(len(model.variables))]
    if model.solver == "ode":
        return Step([*net_change(model, moving), *slopes], moving, jumps)
    share = ONE if resolver.onset is None else share_after(resolver.onset, TIME, TIME + constant(model.time_step))
    dt = constant(model.time_step) * share
    counts, moved = _euler(model, moving, dt) if model.solver == "discrete" else _binomial(resolver, moving, dt)
    if not model.stochastic or relax:
        after, noise = relaxed([*_with_continuous(counts, slopes, dt), *moved.values()])
        return Step(after[: len(states)], dict(zip(moved, after[len(states) :], strict=True)), jumps, noise=noise)
    start, settle = _in_whole_people(model, states), _with_continuous(states[:count], slopes, dt) if slopes else []
    if model.solver == "binomial":
        return Step([*counts, *states[count:]], moved, jumps, start, settle)
    moved = {each: node("count", payload=index, varies=state(0).varies) for index, each in enumerate(moving)}
    counts = _with_arrivals(model, states[:count], {e: own for e, own in moved.items() if not e.local}, whole=True)
    propensities = [share * flow * each.noise(resolver.resolve, model.time_step) for each, flow in moving.items()]
    return Step([*counts, *states[count:]], moved, jumps, start, settle, propensities=propensities)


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


def _euler(model: Model, moving: Flows, dt: Expr) -> tuple[list[Expr], Flows]:
    staying = []
    moved = {transition: dt * flow for transition, flow in moving.items()}
    for index, text in enumerate(model.compartments):
        exits, held = [each for each in moving if each.source == text], state(index)
        wanted = total(moved[each] for each in exits)
        overdrawn = less(apply("max", held, 0), wanted)
        share = where(overdrawn, held / where(overdrawn, wanted, 1), 1)
        moved |= {each: moved[each] * share for each in exits}
        staying.append(where(overdrawn, 0, held - wanted) if exits else held)
    return _with_arrivals(model, staying, moved, whole=False), moved


def _binomial(resolver: Resolver, moving: Flows, dt: Expr) -> tuple[list[Expr], Flows]:
    model, staying = resolver.model, []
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
    return _with_arrivals(model, staying, moved, whole=True), moved


def _with_continuous(counts: Sequence[Expr], slopes: Sequence[Expr], dt: Expr) -> list[Expr]:
    """An Euler step with the new counts, but the old continuous values and the old t."""
    with_new_counts = substitute_all(slopes, {state(index): value for index, value in enumerate(counts)})
    return [*counts, *(state(len(counts) + index) + dt * slope for index, slope in enumerate(with_new_counts))]


def _in_whole_people(model: Model, states: Sequence[Expr]) -> list[Expr]:
    """Running totals are rounded with one shared uniform draw, which keeps a whole population as it is."""
    count = len(model.compartments)
    sums = itertools.accumulate(apply("max", each, 0) for each in states[:count])
    running = [ZERO, *(rounded("initial", each) for each in sums)]
    return [*(running[index + 1] - running[index] for index in range(count)), *states[count:]]
