"""Faults that show only once a model's expressions have values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.model.distributions.priors import Prior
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


def check_values(system: System, vector: Floats | None = None) -> None:
    """Refuses impossible values. Without a vector of inputs, whatever depends on inputs is passed over."""
    inputs = np.full(system.layout.size, np.nan) if vector is None else vector
    counts = system.initial_counts(inputs)
    given = system.at_start(inputs, list(counts))
    start_is_known = vector is not None or not any(each.varies & Varies.INPUT for each in system.initial)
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


def _requirements(system: System) -> Iterator[tuple[Expr, float, str, str, str]]:
    """Each expression that must be finite and above a floor, with what to say if it is not."""
    model, below_zero = system.model, -NEGLIGIBLE * system.people
    for text, prior in system.priors.items():
        for label, value in prior.must_be_positive.items():
            cause = f"the {label} of the prior on {quoted(text)} is {{value}}."
            remedy = "Its upper end must be above its lower end." if label == "range" else "It must be above 0."
            yield value, 0.0, prior.place, cause, remedy
        for value in prior.expressions:
            yield value, -np.inf, prior.place, "an argument of the prior is {value}.", "It must be a finite number."
    if (onset := system.resolver.onset) is not None:
        yield (
            onset,
            -1e-300,
            model.places["Onset"],
            "the onset is at t = {value}.",
            "It must be 0 or later: start earlier.",
        )
    links = [(whole_of(source), whole_of(target)) for source, target in all_links(model)]
    outside = outside_the_population(model.named_compartments, links)
    for stage, count in reversed(list(zip(model.compartments, system.resolver.initial, strict=False))):
        count *= model.stages.get(text := whole_of(stage), 1)
        if text in model.initial:
            cause, remedy = f"{text} starts at {{value}}.", "An initial count must be 0 or more."
            yield count, below_zero, model.places.get(f"Initial.{text}", ""), cause, remedy
        elif text == model.first and model.initial:
            others = listed(each for each in model.named_compartments if each in model.initial)
            cause = f"more people start in {others} than there are, which leaves {text} at {{value}}."
            place = model.places.get(f"Initial.{next(iter(model.initial))}", "")
            remedy = "Lower the initial counts, or give them by patch, as {I: {North: 5}}."
            if not outside.isdisjoint(model.initial):
                remedy = f"If the population does not include another species, give {text} too. " + remedy
            yield count, below_zero, place, cause, remedy
    if model.first in model.initial:
        cause = "more people start in the compartments than there are: the population less their sum is {value}."
        initial = zip(model.compartments, system.initial, strict=False)
        spare = model.population - total(count for stage, count in initial if whole_of(stage) not in outside)
        place = model.places.get(f"Initial.{model.first}", "")
        remedy = f"Leave out {model.first}, so that it takes the rest."
        yield spare, -1e-6 * system.people, place, cause, remedy
    for transition, flow in system.moving.items():
        cause = f"the flow {transition.label} is {{value}} at the start."
        yield flow, below_zero, transition.place, cause, "A rate must be finite, and 0 or more: check its parameters."
    for text, slope in zip(model.continuous, system.change[len(model.compartments) :], strict=True):
        yield slope, -np.inf, model.places[text], f"{text} changes at {{value}} at the start.", "It must be finite."
    for event in model.events:
        fraction = system.resolver.resolve(event.fraction)
        yield fraction, -1e-300, event.place, "the fraction is {value}.", "It must be 0 or more."
    for measurement in system.measurements:
        stream = measurement.stream
        floor, remedy = (-1e-300, "It must be 0 or more.") if stream.likelihood.sharp else (0.0, "It must be above 0.")
        for label, values in zip(stream.likelihood.expressions, measurement.by_output[1:], strict=False):
            for value in (each for each in values if not each.varies & Varies.DYNAMIC):
                yield value, floor, stream.place, f"the likelihood's {label} is {{value}}.", remedy
        yield from _of_reporting(stream, system.resolver)


def _of_reporting(stream: Stream, resolver: Resolver) -> Iterator[tuple[Expr, float, str, str, str]]:
    for share in map(resolver.static, stream.completeness):
        yield share, 0.0, stream.place, "a share under completeness is {value}.", "It must be above 0."
        cause = "1 less a share under completeness is {value}."
        yield 1 - share, -1e-12, stream.place, cause, "Give shares, such as 0.6."
    for factor in map(resolver.static, stream.weekday):
        yield factor, -1e-300, stream.place, "a weekday's factor is {value}.", "It must be 0 or more."
    if stream.delay is None:
        return
    args = tuple(map(resolver.static, stream.delay.args))
    if stream.delay.family in (None, "Uniform"):
        for arg in args:
            yield arg, -1e-300, stream.place, "the delay has the number {value}.", "It must be 0 or more."
    for label, value in Prior(stream.delay.family, args).must_be_positive.items() if stream.delay.family else ():
        yield value, 0.0, stream.place, f"the delay's {label} is {{value}}.", "It must be above 0."


def check_differentiable(system: System) -> None:
    """Refuses a `step` whose position moves with the inputs, since the gradient would silently miss that."""
    places: dict[Any, str] = {flow: transition.place for transition, flow in system.moving.items()}
    places |= dict.fromkeys(system.change[len(system.model.compartments) :], "Continuous")
    places |= {output: "Events" for each in system.step.jumps for output in each.outputs}
    state_moves = any(each.varies & Varies.INPUT for each in (*places, *system.initial))
    places |= {output: each.stream.place for each in system.measurements for output in each.outputs}
    places |= dict.fromkeys(system.integrals.values(), "Observations")
    places |= {s.value: each.stream.place for each in system.measurements for s in (each.shares, each.scale) if s}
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
