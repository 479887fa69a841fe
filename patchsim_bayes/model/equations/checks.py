"""Faults that show only once a model's expressions have values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.measurement import Measurement
from patchsim_bayes.model.equations.resolver import Resolver
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies, total
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.model import whole_of
from patchsim_bayes.model.spec.species import all_links, outside_the_population
from patchsim_bayes.model.spec.streams import Stream

# A count is negative once it is below minus this share of the largest population.
NEGLIGIBLE = 1e-9
_JUST_BELOW_ZERO = -1e-300


def check_values(system: System, vector: Floats | None = None) -> None:
    """Refuses impossible values. Without a vector of inputs, whatever depends on inputs is passed over."""
    inputs = np.full(system.layout.size, np.nan) if vector is None else vector
    counts = system.initial_counts(inputs)
    given = system.at_start(inputs, list(counts))
    start_is_known = vector is not None or not any(count.varies & Varies.INPUT for count in system.initial)
    for expression, floor, place, cause, remedy in _requirements(system):
        if vector is None and expression.varies & Varies.INPUT:
            continue
        if nodes_of("flowed", expression) or (expression.varies & Varies.STATE and not start_is_known):
            continue
        values = np.resize(value_of(expression, given), system.size)
        faults = np.flatnonzero(~((values > floor) & (values < np.inf)))
        if len(faults):
            inside = system.model.strata.inside(faults[0]) if expression.varies & Varies.STRATUM else ""
            raise InputError(place, cause.replace("{value}", f"{values[faults[0]]:g}{inside}"), remedy)


class _Requirement(NamedTuple):
    """An expression that must be finite and above a floor, with what to say if it is not."""

    expression: Expr
    floor: float
    place: str
    cause: str  # in which {value} stands for the value
    remedy: str


def _positive(expression: Expr, place: str, cause: str) -> _Requirement:
    return _Requirement(expression, 0.0, place, cause, "It must be above 0.")


def _not_negative(expression: Expr, place: str, cause: str) -> _Requirement:
    return _Requirement(expression, _JUST_BELOW_ZERO, place, cause, "It must be 0 or more.")


def _requirements(system: System) -> Iterator[_Requirement]:
    yield from _of_priors(system)
    yield from _of_start(system)
    yield from _of_dynamics(system)
    for measurement in system.measurements:
        yield from _of_likelihood(measurement)
        yield from _of_reporting(measurement.stream, system.resolver)


def _of_priors(system: System) -> Iterator[_Requirement]:
    for name, prior in system.priors.items():
        for label, value in prior.must_be_positive.items():
            cause = f"the {label} of the prior on {quoted(name)} is {{value}}."
            remedy = "Its upper end must be above its lower end." if label == "range" else "It must be above 0."
            yield _Requirement(value, 0.0, prior.place, cause, remedy)
        for value in prior.expressions:
            cause = "an argument of the prior is {value}."
            yield _Requirement(value, -np.inf, prior.place, cause, "It must be a finite number.")


def _of_start(system: System) -> Iterator[_Requirement]:
    model = system.model
    below_zero = -NEGLIGIBLE * system.people
    if system.resolver.onset is not None:
        cause, remedy = "the onset is at t = {value}.", "It must be 0 or later: start earlier."
        yield _Requirement(system.resolver.onset, _JUST_BELOW_ZERO, model.places["Onset"], cause, remedy)
    links = [(whole_of(source), whole_of(target)) for source, target in all_links(model)]
    outside = outside_the_population(model.named_compartments, links)
    for stage, count in reversed(list(zip(model.compartments, system.resolver.initial, strict=False))):
        whole = whole_of(stage)
        count *= model.stages.get(whole, 1)
        if whole in model.initial:
            cause, remedy = f"{whole} starts at {{value}}.", "An initial count must be 0 or more."
            yield _Requirement(count, below_zero, model.places.get(f"Initial.{whole}", ""), cause, remedy)
        elif whole == model.first and model.initial:
            others = listed(compartment for compartment in model.named_compartments if compartment in model.initial)
            cause = f"more people start in {others} than there are, which leaves {whole} at {{value}}."
            place = model.places.get(f"Initial.{next(iter(model.initial))}", "")
            remedy = "Lower the initial counts, or give them by patch, as {I: {North: 5}}."
            if not outside.isdisjoint(model.initial):
                remedy = f"If the population does not include another species, give {whole} too. " + remedy
            yield _Requirement(count, below_zero, place, cause, remedy)
    if model.first in model.initial:
        cause = "more people start in the compartments than there are: the population less their sum is {value}."
        initial = zip(model.compartments, system.initial, strict=False)
        spare = model.population - total(count for stage, count in initial if whole_of(stage) not in outside)
        place = model.places.get(f"Initial.{model.first}", "")
        remedy = f"Leave out {model.first}, so that it takes the rest."
        yield _Requirement(spare, -1e-6 * system.people, place, cause, remedy)


def _of_dynamics(system: System) -> Iterator[_Requirement]:
    model = system.model
    for transition, flow in system.moving.items():
        cause = f"the flow {transition.label} is {{value}} at the start."
        remedy = "A rate must be finite, and 0 or more: check its parameters."
        yield _Requirement(flow, -NEGLIGIBLE * system.people, transition.place, cause, remedy)
    for variable, slope in zip(model.continuous, system.slopes, strict=True):
        cause = f"{variable} changes at {{value}} at the start."
        yield _Requirement(slope, -np.inf, model.places[variable], cause, "It must be finite.")
    for event in model.events:
        yield _not_negative(system.resolver.resolve(event.fraction), event.place, "the fraction is {value}.")


def _of_likelihood(measurement: Measurement) -> Iterator[_Requirement]:
    stream = measurement.stream
    required = _not_negative if stream.likelihood.sharp else _positive
    for label, values in zip(stream.likelihood.expressions, measurement.by_output[1:], strict=False):
        for value in values:
            if not value.varies & Varies.DYNAMIC:
                yield required(value, stream.place, f"the likelihood's {label} is {{value}}.")


def _of_reporting(stream: Stream, resolver: Resolver) -> Iterator[_Requirement]:
    for share in map(resolver.static, stream.completeness):
        yield _positive(share, stream.place, "a share under completeness is {value}.")
        cause = "1 less a share under completeness is {value}."
        yield _Requirement(1 - share, -1e-12, stream.place, cause, "Give shares, such as 0.6.")
    for factor in map(resolver.static, stream.weekday):
        yield _not_negative(factor, stream.place, "a weekday's factor is {value}.")
    if stream.delay is None:
        return
    args = tuple(map(resolver.static, stream.delay.args))
    if stream.delay.family in (None, "Uniform"):
        for arg in args:
            yield _not_negative(arg, stream.place, "the delay has the number {value}.")
    if stream.delay.family:
        for label, value in Prior(stream.delay.family, args).must_be_positive.items():
            yield _positive(value, stream.place, f"the delay's {label} is {{value}}.")


def check_differentiable(system: System) -> None:
    """Refuses a `step` whose position moves with the inputs, since the gradient would silently miss that."""
    places = {flow: transition.place for transition, flow in system.moving.items()}
    places |= dict.fromkeys(system.slopes, "Continuous")
    places |= {output: "Events" for jump in system.step.jumps for output in jump.outputs}
    state_moves = any(expression.varies & Varies.INPUT for expression in (*places, *system.initial))
    for measurement in system.measurements:
        places |= dict.fromkeys(measurement.outputs, measurement.stream.place)
    places |= dict.fromkeys(system.integrals.values(), "Observations")
    for measurement in system.measurements:
        tilings = filter(None, (measurement.shares, measurement.scale))
        places |= {tiling.value: measurement.stream.place for tiling in tilings}
    places |= {value: prior.place for prior in system.priors.values() for value in prior.expressions}
    places |= dict.fromkeys(system.initial, "Initial")
    for expression, place in places.items():
        for switch in nodes_of("at_least", expression):
            fitted = [leaf.payload for leaf in nodes_of("input", switch)]
            if fitted or (switch.varies & Varies.STATE and state_moves):
                jump = "a season's end that depends on" if nodes_of("floor", switch) else "step() of"
                cause = f"{jump} {listed(map(quoted, fitted)) or 'a compartment'} has no gradient to fit by."
                remedy = "Use a smooth switch, such as logistic((t - day) / width), or `method: smc`."
                raise InputError(place, cause, remedy)
