"""What an engine computes in each step, and at each event, for each solver."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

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
from patchsim_bayes.model.spec.solvers import BINOMIAL, DISCRETE, GILLESPIE, ODE, Solver
from patchsim_bayes.model.spec.transitions import Transition

Flows = Mapping[Transition, Expr]


@dataclass(frozen=True)
class Step:
    """Each part is a function of the state, and an empty one does nothing."""

    state: Sequence[Expr]  # an ODE's rates of change, or else the next state
    moved: Flows  # an ODE's flows, or else the people moved
    jumps: Sequence[Jump] = ()
    start: Sequence[Expr] = ()  # the initial state in whole people
    settle: Sequence[Expr] = ()  # the continuous variables' step, once the counts have been drawn
    noise: Sequence[Expr] = ()  # the standard normal leaves of a relaxed step
    # Gillespie's events change the state one by one. Then `moved` are leaves, and `state` adds those who arrive.
    propensities: Sequence[Expr] = ()


def step_of(resolver: Resolver, moving: Flows, slopes: Sequence[Expr], relax: bool) -> Step:
    """`slopes` are those of the continuous variables. With `relax`, random draws become smooth functions of noise."""
    exact_step, relaxed_step = _STEPS[resolver.model.solver]
    step = (relaxed_step if relax else exact_step)(resolver, moving, slopes)
    return replace(step, jumps=jumps_of(resolver, relax))


def _ode_step(resolver: Resolver, moving: Flows, slopes: Sequence[Expr]) -> Step:
    return Step([*net_change(resolver.model, moving), *slopes], moving)


def _euler_step(resolver: Resolver, moving: Flows, slopes: Sequence[Expr]) -> Step:
    dt = _step_length(resolver)
    counts, moved = _euler(resolver.model, moving, dt)
    return Step(_with_continuous(counts, slopes, dt), moved)


def _binomial_step(resolver: Resolver, moving: Flows, slopes: Sequence[Expr]) -> Step:
    counts, moved = _binomial(resolver, moving, _step_length(resolver))
    return _random_step(resolver, counts, moved, slopes)


def _relaxed_binomial_step(resolver: Resolver, moving: Flows, slopes: Sequence[Expr]) -> Step:
    dt, variables = _step_length(resolver), len(resolver.model.variables)
    counts, moved = _binomial(resolver, moving, dt)
    smooth, noise = relaxed([*_with_continuous(counts, slopes, dt), *moved.values()])
    return Step(smooth[:variables], dict(zip(moved, smooth[variables:], strict=True)), noise=noise)


def _gillespie_step(resolver: Resolver, moving: Flows, slopes: Sequence[Expr]) -> Step:
    model, share = resolver.model, _share_after_onset(resolver)
    moved = {transition: node("count", payload=row, varies=state(0).varies) for row, transition in enumerate(moving)}
    travelling = {transition: count for transition, count in moved.items() if not transition.local}
    counts = _with_arrivals(model, [state(row) for row in range(len(model.compartments))], travelling, whole=True)
    propensities = [
        share * flow * transition.noise(resolver.resolve, model.time_step) for transition, flow in moving.items()
    ]
    return replace(_random_step(resolver, counts, moved, slopes), propensities=propensities)


_StepOf = Callable[[Resolver, Flows, Sequence[Expr]], Step]
_STEPS: dict[Solver, tuple[_StepOf, _StepOf]] = {  # as it is, and as the gradient methods see it
    ODE: (_ode_step, _ode_step),
    DISCRETE: (_euler_step, _euler_step),
    BINOMIAL: (_binomial_step, _relaxed_binomial_step),
    GILLESPIE: (_gillespie_step, _relaxed_binomial_step),
}


def _share_after_onset(resolver: Resolver) -> Expr:
    if resolver.onset is None:
        return ONE
    return share_after(resolver.onset, TIME, TIME + constant(resolver.model.time_step))


def _step_length(resolver: Resolver) -> Expr:
    return constant(resolver.model.time_step) * _share_after_onset(resolver)


def _random_step(resolver: Resolver, counts: Sequence[Expr], moved: Flows, slopes: Sequence[Expr]) -> Step:
    """The continuous variables wait until the counts have been drawn."""
    states = [state(row) for row in range(len(resolver.model.variables))]
    people, continuous = states[: len(counts)], states[len(counts) :]
    settle = _with_continuous(people, slopes, _step_length(resolver)) if slopes else []
    return Step([*counts, *continuous], moved, start=_in_whole_people(resolver.model, states), settle=settle)


def net_change(model: Model, moving: Flows) -> list[Expr]:
    change = dict.fromkeys([*model.compartments, None], ZERO)
    for transition, flow in moving.items():
        change[transition.target] += transition.arrivals(flow, whole=False)
    for transition, flow in moving.items():
        change[transition.source] -= flow
    return [change[compartment] for compartment in model.compartments]


def exit_rates(resolver: Resolver, moving: Flows, source: str) -> dict[Transition, Expr]:
    """Per capita."""
    held = state(resolver.model.compartments.index(source))
    exits = [move for move in moving if move.source == source]
    return {move: resolver.resolve(move.rate) if move.per_capita else per_head(moving[move], held) for move in exits}


def _with_arrivals(model: Model, staying: Sequence[Expr], moved: Flows, whole: bool) -> list[Expr]:
    return [
        kept + total(move.arrivals(amount, whole) for move, amount in moved.items() if move.target == compartment)
        for compartment, kept in zip(model.compartments, staying, strict=True)
    ]


def _euler(model: Model, moving: Flows, dt: Expr) -> tuple[list[Expr], Flows]:
    staying = []
    moved = {transition: dt * flow for transition, flow in moving.items()}
    for index, compartment in enumerate(model.compartments):
        exits = [move for move in moving if move.source == compartment]
        held = state(index)
        wanted = total(moved[move] for move in exits)
        overdrawn = less(apply("max", held, 0), wanted)
        share = where(overdrawn, held / where(overdrawn, wanted, 1), 1)
        moved |= {move: moved[move] * share for move in exits}
        staying.append(where(overdrawn, 0, held - wanted) if exits else held)
    return _with_arrivals(model, staying, moved, whole=False), moved


def _binomial(resolver: Resolver, moving: Flows, dt: Expr) -> tuple[list[Expr], Flows]:
    model = resolver.model
    noise = {move: move.noise(resolver.resolve, model.time_step) for move in moving}
    moved = {move: poisson(move.label, dt * flow * noise[move]) for move, flow in moving.items() if move.source is None}
    staying = []
    for index, compartment in enumerate(model.compartments):
        rates = {move: rate * noise[move] for move, rate in exit_rates(resolver, moving, compartment).items()}
        leaving = binomial(f"leaving {compartment}", state(index), dt * total(rates.values())) if rates else ZERO
        staying.append(state(index) - leaving)
        moved |= _shared_among(rates, leaving)
    return _with_arrivals(model, staying, moved, whole=True), moved


def _shared_among(rates: Flows, leaving: Expr) -> dict[Transition, Expr]:
    """Each exit in turn takes its share of those who are left, and the last takes them all."""
    moved = {}
    for position, (transition, rate) in enumerate(rates.items(), start=1):
        moved[transition] = leaving
        if position < len(rates):
            others = total(list(rates.values())[position:])
            odds = rate * unless_zero(others, lambda nonzero: 1 / nonzero)
            hazard = where(apply("equal", others, 0), math.inf, apply("log1p", odds))
            moved[transition] = binomial(transition.label, leaving, hazard)
        leaving = leaving - moved[transition]
    return moved


def _with_continuous(counts: Sequence[Expr], slopes: Sequence[Expr], dt: Expr) -> list[Expr]:
    """An Euler step with the new counts, but the old continuous values and the old t."""
    with_new_counts = substitute_all(slopes, {state(index): value for index, value in enumerate(counts)})
    return [*counts, *(state(len(counts) + index) + dt * slope for index, slope in enumerate(with_new_counts))]


def _in_whole_people(model: Model, states: Sequence[Expr]) -> list[Expr]:
    """Running totals are rounded with one shared uniform draw, which keeps a whole population as it is."""
    count = len(model.compartments)
    sums = itertools.accumulate(apply("max", held, 0) for held in states[:count])
    running = [ZERO, *(rounded("initial", so_far) for so_far in sums)]
    return [*(running[index + 1] - running[index] for index in range(count)), *states[count:]]
