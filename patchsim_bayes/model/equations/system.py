"""A model resolved into the equations that both engines compute."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.measurement import (
    Measurement,
    measurement_of,
    outputs_of,
    weekday_factors,
    window_of,
)
from patchsim_bayes.model.equations.onset import at_start, from_onset
from patchsim_bayes.model.equations.resolver import Integrand, Resolver, flow_leaf
from patchsim_bayes.model.equations.steps import Step, net_change, step_of
from patchsim_bayes.model.equations.timeline import index_of, stops_for, stops_of_steps
from patchsim_bayes.model.expressions.evaluation import evaluate, value_of
from patchsim_bayes.model.expressions.graph import (
    HELD_TIME,
    ONE,
    TIME,
    ZERO,
    Expr,
    Floats,
    Integers,
    Varies,
    constant,
    less,
    name,
    state,
    total,
    where,
)
from patchsim_bayes.model.expressions.tiling import tiled
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.events import Transfer
from patchsim_bayes.model.spec.layout import Layout, layout_of
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.model.spec.transitions import Transition

_LONGEST_FORCED_STEP = 1.0  # days


class _Reading(NamedTuple):
    stream: Stream
    outputs: tuple[Expr, ...]
    window: Floats


@dataclass(frozen=True, eq=False)
class System:
    """`build_system` resolves a model once. The same equations with other steps or reports come from its methods."""

    model: Model
    resolver: Resolver
    layout: Layout  # of the inputs: the values that a caller supplies at each solve
    priors: Mapping[str, Prior]  # each after those it uses
    reported: Mapping[str, Expr]  # each input as results show it, which for a walk is its levels rather than its steps
    derived: Mapping[str, Expr]  # the parameters that follow from inputs and hold still
    initial: tuple[Expr, ...]
    moving: Mapping[Transition, Expr]  # in people a day
    change: tuple[Expr, ...]  # d state / dt
    step: Step
    times: ArrayLike = ()  # at which the solver stops too
    tracked: tuple[tuple[str, str], ...] = ()  # moves whose flows are kept though no stream reads them
    unrelaxed: System | None = None

    @cached_property
    def relaxed(self) -> System:
        """With a stochastic model's steps as smooth functions of standard normal noise."""
        if not self.random:
            return self
        return replace(self, step=step_of(self.resolver, self.moving, self.slopes, relax=True), unrelaxed=self)

    @property
    def slopes(self) -> tuple[Expr, ...]:
        """The continuous variables' part of `change`."""
        return self.change[len(self.model.compartments) :]

    def observing(self, streams: Iterable[Stream], times: ArrayLike = ()) -> System:
        """With these streams and stops. Only a walk that needs other knots has to be resolved again."""
        model = replace(self.model, streams=tuple(streams))
        if layout_of(model, times).knots == self.layout.knots:
            return replace(self, model=model, times=times)
        return replace(build_system(model, times), tracked=self.tracked)

    @cached_property
    def _readings(self) -> list[_Reading]:
        outputs = {stream: outputs_of(self.resolver, stream) for stream in self.model.streams}
        return [_Reading(stream, outputs[stream], window_of(stream, outputs[stream])) for stream in outputs]

    @cached_property
    def _wanted(self) -> list[ArrayLike]:
        """The times that are asked for or read, and last those of the events until then."""
        wanted = [self.times, *(reading.window for reading in self._readings)]
        end = max(np.max(times, initial=0) for times in wanted)
        of_events = [event.times[event.times <= end + 1e-9] for event in self.model.events]
        return [*wanted, np.concatenate([[], *of_events])]

    @cached_property
    def stops(self) -> Floats:
        if self.stepwise:
            return stops_of_steps(self._wanted, self.model.time_step)
        return stops_for(self._wanted, [*self.change, *self.integrals.values()])

    @cached_property
    def event_stops(self) -> Integers:
        return np.unique(index_of(self.stops, self._wanted[-1]))

    def first_rows(self, transfer: Transfer) -> Integers:
        """Its first row at each of the `event_stops`, and the end of those at the last."""
        times = self.stops[self.event_stops]
        return transfer.starts[np.searchsorted(transfer.times, np.append(times - 1e-7, times[-1:] + 1e-7))]

    @cached_property
    def measurements(self) -> list[Measurement]:
        return [
            measurement_of(self.resolver, stream, outputs, index_of(self.stops, window))
            for stream, outputs, window in self._readings
        ]

    @cached_property
    def flows(self) -> list[Expr]:
        """The leaves by which measurements know the flows that they need."""
        outputs = (output for reading in self._readings for output in reading.outputs)
        return nodes_of("flowed", *outputs, *(flow_leaf(*move) for move in self.tracked))

    @cached_property
    def advance(self) -> list[Expr]:
        """`change` and those flows' rates; if stepwise, the next state and the people moved."""
        rates = [*self.step.state, *map(self._gain_of, self.flows)]
        onset = self.resolver.onset
        if self.stepwise or onset is None or len(self.stops) < 2:
            return rates
        before = [ZERO] * len(self.initial)
        for leaf in self.flows:
            before.append(at_start(self.integrals[leaf], self.resolver.initial) if leaf in self.integrals else ZERO)
        return from_onset(rates, before, onset, self.stops)

    def _gain_of(self, leaf: Expr) -> Expr:
        if leaf in self.integrals:
            return self.integrals[leaf]
        moved = self.step.moved.items()
        return total(flow for transition, flow in moved if transition.counted and transition.move == leaf.payload)

    @cached_property
    def integrals(self) -> dict[Expr, Expr]:
        """What each `average` gains in a day, or if stepwise in a step, over which the state at its start holds."""
        dt = constant(self.model.time_step) if self.stepwise else ONE
        return {leaf: dt * leaf.payload.value for leaf in self.flows if isinstance(leaf.payload, Integrand)}

    @property
    def stepwise(self) -> bool:
        """Whether each interval between stops is one step of a map, rather than part of an ODE."""
        return self.model.solver.stepwise

    @property
    def random(self) -> bool:
        """Whether its steps draw random numbers, which a relaxed system's do not."""
        return bool(self.step.start)

    @property
    def noise_shape(self) -> tuple[int, int, int]:
        """(step, draw in the step, stratum). An engine's point is the inputs and then this noise."""
        return len(self.stops) - 1, len(self.step.noise), self.size

    @property
    def noise_size(self) -> int:
        return math.prod(self.noise_shape)

    @cached_property
    def longest_step(self) -> float:
        """An error check sees a rate only where it samples it, so one that changes with time is sampled densely."""
        return _LONGEST_FORCED_STEP if nodes_of("time", *self.change, *self.integrals.values()) else np.inf

    @property
    def size(self) -> int:
        return self.model.strata.size

    @property
    def people(self) -> float:
        """The scale against which a count is negligible."""
        return float(np.max(value_of(self.model.population))) or 1.0

    @property
    def scales(self) -> Floats:
        """That scale for each variable. A continuous one is in units of its own."""
        return np.array(
            [1.0 if variable in self.model.continuous else self.people for variable in self.model.variables]
        )

    def at_start(self, vector: Floats, counts: Sequence[Any]) -> dict[Expr, Any]:
        """The leaves' values at t = 0, for these inputs and these counts in each compartment."""
        given = self.layout.given(vector) | {TIME: np.zeros(1), HELD_TIME: np.full(1, 0 if self.stepwise else 1e-9)}
        return given | {state(index): count for index, count in enumerate(counts)}

    def initial_counts(self, vector: Floats) -> Floats:
        """(compartment, stratum)"""
        counts = evaluate(self.initial, self.layout.given(vector))
        return np.array([np.broadcast_to(count, self.size) for count in counts])

    def per(self, derived: Expr) -> Varies:
        """What a derived parameter differs by."""
        return derived.varies & Varies.STRATUM if self.size > 1 else Varies.NEVER

    @cached_property
    def named_layout(self) -> Layout:
        """Of the inputs followed by the parameters derived from them."""
        per = self.layout.per | {parameter: self.per(value) for parameter, value in self.derived.items()}
        return Layout(self.model.strata, per, self.layout.knots)

    def named(self, vectors: Floats) -> tuple[Layout, Floats]:
        every = {**self.reported, **self.derived}
        values = dict(zip(every, evaluate(every.values(), self.layout.given(vectors)), strict=True))
        return self.named_layout, self.named_layout.from_strata(values, vectors.shape[:-1])

    def unnamed(self, vectors: Floats) -> Floats:
        """The inputs, from the same as results show them."""
        given = self.layout.given(vectors)
        for parameter, prior in self.priors.items():
            leaf = self.layout.leaf(parameter)
            given[leaf] = prior.structure.draws_from(given[leaf], self.size, given)
        return self.layout.from_strata({leaf.payload: value for leaf, value in given.items()}, vectors.shape[:-1])

    def prior_quantiles(self, levels: Floats, known: Floats | None = None) -> Floats:
        """Inputs at these levels of their priors, each given its parents.

        Where `known` is not NaN, its value stands.
        """
        if correlation := self.model.correlation:
            levels, places = levels.copy(), self.layout.places(correlation.names)
            levels[..., places] = correlation.correlated(levels[..., places])
        given = self.layout.given(levels)
        kept = self.layout.given(levels * np.nan if known is None else known)
        for parameter, prior in self.priors.items():
            leaf = self.layout.leaf(parameter)
            unknown = np.isnan(kept[leaf])
            if unknown.any():
                given[leaf] = prior.quantiles(given[leaf], given)
            given[leaf] = np.where(unknown, given[leaf], kept[leaf])
        return self.layout.from_strata({leaf.payload: value for leaf, value in given.items()}, levels.shape[:-1])

    def prior_draws(self, count: int, generator: np.random.Generator) -> Floats:
        return self.prior_quantiles(generator.uniform(size=(count, self.layout.size)))

    def continuing(self, vectors: Floats, shorter: Layout, generator: np.random.Generator) -> Floats:
        """The inputs of a shorter run, with their walks carried on by steps from the prior."""
        if shorter.slices == self.layout.slices:
            return vectors
        known = np.full((*vectors.shape[:-1], self.layout.size), np.nan)
        for parameter, part in shorter.slices.items():
            shared_part = known[..., self.layout.slices[parameter]][..., : part.stop - part.start]
            shared_part[:] = vectors[..., part][..., : shared_part.shape[-1]]
        return self.prior_quantiles(generator.uniform(size=known.shape), known)


def _resolved_prior(resolver: Resolver, layout: Layout, parameter: str) -> Prior:
    prior = resolver.model.priors[parameter].mapped(resolver.static)
    if parameter not in layout.knots:
        return prior
    return prior.with_arguments(lambda argument: tiled(argument, layout.rows(parameter), layout.strata.size))


def _reported(resolver: Resolver, layout: Layout) -> dict[str, Expr]:
    reported = {}
    for parameter, per in layout.per.items():
        value, leaf = resolver.resolve(name(parameter)), layout.leaf(parameter)
        if resolver.fitted_values.get(parameter, leaf) is not leaf:
            reported[parameter] = resolver.resolve(resolver.fitted_values[parameter])
        else:  # where PatchParameters overrides a value fitted for each patch, it is the override that the model uses
            may_be_overridden = per & Varies.PATCH and not value.varies & Varies.DYNAMIC
            reported[parameter] = value if may_be_overridden else leaf
    for stream in resolver.model.streams:
        if all(factor.payload in layout.per for factor in stream.weekday):
            for factor, scaled in zip(stream.weekday, weekday_factors(stream), strict=True):
                reported[factor.payload] = resolver.static(scaled)
    return reported


def build_system(model: Model, times: ArrayLike = (), inputs: Mapping[str, Varies] | None = None) -> System:
    """The inputs are the fitted names, unless others are given. The solver also stops at `times`."""
    layout = layout_of(model, times) if inputs is None else Layout(model.strata, inputs)
    resolver = Resolver(model, layout)
    order = model.in_dependency_order()
    moving = {transition: resolver.resolve(transition.flow) for transition in model.transitions}
    slopes = [resolver.resolve(slope) for slope in model.continuous.values()]
    derived = {
        parameter: resolver.resolve(name(parameter)) for parameter in model.parameters if parameter not in layout.per
    }
    initial, onset = resolver.initial, resolver.onset
    if onset is not None and onset.varies & Varies.INPUT:  # a draw that would start before t = 0 is impossible
        initial = (where(less(onset, 0), -math.inf, initial[0]), *initial[1:])
    return System(
        model=model,
        resolver=resolver,
        layout=layout,
        priors={
            parameter: _resolved_prior(resolver, layout, parameter) for parameter in order if parameter in model.priors
        },
        reported=_reported(resolver, layout),
        derived={
            parameter: value for parameter, value in derived.items() if value.varies & ~Varies.STRATUM == Varies.INPUT
        },
        initial=initial,
        moving=moving,
        change=(*net_change(model, moving), *slopes),
        step=step_of(resolver, moving, slopes, relax=False),
        times=times,
    )
