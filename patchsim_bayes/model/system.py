"""A model resolved into the equations that both engines compute."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.model.description import Model, Transition
from patchsim_bayes.model.evaluation import evaluate, value_of
from patchsim_bayes.model.expression import HELD_TIME, TIME, Expr, Floats, Integers, Varies, name, nodes_of, state
from patchsim_bayes.model.layout import Layout
from patchsim_bayes.model.names import Resolver, flow_leaf
from patchsim_bayes.model.priors import Prior, quantile
from patchsim_bayes.model.solvers import Step, net_change, step_of
from patchsim_bayes.model.streams import Stream
from patchsim_bayes.model.timeline import index_of, marks_for, marks_of_steps
from patchsim_bayes.model.totals import reported_mean

_LONGEST_FORCED_STEP = 1.0  # days


@dataclass(frozen=True, eq=False)
class Readout:
    """A stream's operator. Report r reads sizes at mark `at[r]`, and flows from mark `first[r]` to `last[r]`."""

    stream: Stream
    outputs: tuple[Expr, ...]  # the mean, then the likelihood's arguments
    strata: Integers  # (unit,), the stratum in which each unit's outputs are read
    first: Integers
    last: Integers
    at: Integers

    @property
    def held(self) -> Floats:
        """When each report reads covariates and switches. One that closes a period must not see what starts then."""
        closes_period = (self.first < self.last) & (self.stream.lead == 0)
        return self.stream.times - 1e-6 * closes_period


@dataclass(frozen=True, eq=False)
class System:
    model: Model
    layout: Layout  # of the inputs: the values that a caller supplies at each solve
    priors: Mapping[str, Prior]  # each after those it uses
    reported: Mapping[str, Expr]  # each input as results show it
    derived: Mapping[str, Expr]  # the parameters that follow from inputs and hold still
    initial: tuple[Expr, ...]
    moving: Mapping[Transition, Expr]  # in people a day
    change: tuple[Expr, ...]  # d state / dt
    flows: tuple[Expr, ...]  # the leaves by which readouts know the flows that they need
    advance: tuple[Expr, ...]  # `change` and those flows' rates; if stepwise, the next state and the people moved
    step: Step
    readouts: tuple[Readout, ...]
    marks: Floats
    jump_marks: Integers

    @property
    def stepwise(self) -> bool:
        """Whether each interval between marks is one step of a map, rather than part of an ODE."""
        return self.model.solver != "ode"

    @property
    def random(self) -> bool:
        """Whether its steps draw random numbers, which a relaxed system's do not."""
        return bool(self.step.start)

    @property
    def noise_shape(self) -> tuple[int, int, int]:
        """(step, draw in the step, stratum). An engine's point is the inputs and then this noise."""
        return len(self.marks) - 1, len(self.step.noise), self.size

    @property
    def noise_size(self) -> int:
        return math.prod(self.noise_shape)

    @cached_property
    def longest_step(self) -> float:
        """An error check sees a rate only where it samples it, so one that changes with time is sampled densely."""
        return _LONGEST_FORCED_STEP if nodes_of("time", *self.change) else np.inf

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
        return np.array([1.0 if text in self.model.continuous else self.people for text in self.model.variables])

    def at_start(self, vector: Floats, counts: Sequence[Any]) -> dict[Expr, Any]:
        """The leaves' values at t = 0, for these inputs and these counts in each compartment."""
        given = self.layout.given(vector) | {TIME: np.zeros(1), HELD_TIME: np.full(1, 0 if self.stepwise else 1e-9)}
        return given | {state(index): count for index, count in enumerate(counts)}

    def initial_counts(self, vector: Floats) -> Floats:
        """(compartment, stratum)"""
        return np.array(
            [np.broadcast_to(each, self.size) for each in evaluate(self.initial, self.layout.given(vector))]
        )

    def per(self, derived: Expr) -> Varies:
        """What a derived parameter differs by."""
        return derived.varies & Varies.STRATUM if self.size > 1 else Varies.NEVER

    @cached_property
    def named_layout(self) -> Layout:
        """Of the inputs followed by the parameters derived from them."""
        return Layout(
            self.model.strata, self.layout.per | {text: self.per(each) for text, each in self.derived.items()}
        )

    def named(self, vectors: Floats) -> tuple[Layout, Floats]:
        every = {**self.reported, **self.derived}
        values = dict(zip(every, evaluate(every.values(), self.layout.given(vectors)), strict=True))
        return self.named_layout, self.named_layout.from_strata(values, vectors.shape[:-1])

    def prior_quantiles(self, levels: Floats) -> Floats:
        """Inputs at these levels of their priors, each given its parents. Uniform levels give prior draws."""
        given = self.layout.given(levels)
        for text, prior in self.priors.items():
            leaf = self.layout.leaf(text)
            lower = -np.inf if prior.lower is None else value_of(prior.lower, given)
            upper = np.inf if prior.upper is None else value_of(prior.upper, given)
            given[leaf] = quantile(prior.family, evaluate(prior.args, given), lower, upper, given[leaf])
        return self.layout.from_strata({leaf.payload: value for leaf, value in given.items()}, levels.shape[:-1])


def _window(stream: Stream, outputs: Sequence[Expr]) -> tuple[Floats, Floats, Floats]:
    """When each report's flows start and end, and when its sizes are read. What is not read needs no mark."""
    if not nodes_of("flowed", *outputs):
        return stream.times, stream.times, stream.times
    end = stream.times + stream.lead
    return end - stream.period, end, stream.times if nodes_of("state", *outputs) else end


def build_system(
    model: Model, times: ArrayLike = (), inputs: Mapping[str, Varies] | None = None, relax: bool = False
) -> System:
    """The inputs are the fitted names, unless others are given. The solver also stops at `times`.

    `relax` makes a stochastic model's steps smooth functions of standard normal noise.
    """
    per = {text: prior.per for text, prior in model.priors.items()} if inputs is None else inputs
    layout = Layout(model.strata, per)
    resolver = Resolver(model, layout)
    moving = {transition: resolver.resolve(transition.flow) for transition in model.transitions}
    slopes = [resolver.resolve(each) for each in model.continuous.values()]
    change = [*net_change(model, moving), *slopes]
    step = step_of(model, resolver, moving, slopes, relax)

    outputs = [(reported_mean(resolver, each), *map(resolver.resolve, each.args)) for each in model.streams]
    flows = nodes_of("flowed", *(output for each in outputs for output in each))
    by_leaf = {flow_leaf(str(each.source), str(each.target)): flow for each, flow in step.moved.items()}
    windows = [_window(each, own) for each, own in zip(model.streams, outputs, strict=True)]
    end = max(np.max(each, initial=0) for each in [times, *windows])
    events = np.concatenate([[], *(each.times[each.times <= end + 1e-9] for each in model.events)])
    stops = [times, *windows, events]
    marks = marks_for(stops, change) if model.solver == "ode" else marks_of_steps(stops, model.time_step)
    readouts = tuple(
        Readout(stream, own, model.strata.first_of(stream.per), *index_of(marks, window))
        for stream, own, window in zip(model.streams, outputs, windows, strict=True)
    )

    own = {text: resolver.resolve(name(text)) for text in per}
    derived = {text: resolver.resolve(name(text)) for text in model.parameters if text not in per}
    return System(
        model=model,
        layout=layout,
        priors={
            text: model.priors[text].mapped(resolver.static)
            for text in model.in_dependency_order()
            if text in model.priors
        },
        # Where PatchParameters overrides a value fitted for each patch, it is the override that the model uses.
        reported={
            text: value if per[text] & Varies.PATCH and not value.varies & Varies.DYNAMIC else layout.leaf(text)
            for text, value in own.items()
        },
        derived={text: value for text, value in derived.items() if value.varies & ~Varies.STRATUM == Varies.INPUT},
        initial=resolver.initial,
        moving=moving,
        change=tuple(change),
        flows=tuple(flows),
        advance=(*step.state, *(by_leaf[leaf] for leaf in flows)),
        step=step,
        readouts=readouts,
        marks=marks,
        jump_marks=np.unique(index_of(marks, events)),
    )
