"""The model as the user described it, with every convention already decided."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from graphlib import TopologicalSorter

from patchsim_bayes.model.distributions.correlation import Correlation
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies, constant, less, where
from patchsim_bayes.model.expressions.traversal import names_in
from patchsim_bayes.model.spec.events import Event
from patchsim_bayes.model.spec.solvers import ODE, Solver
from patchsim_bayes.model.spec.strata import Strata
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.model.spec.transitions import Transition

_STAGE = " (stage "


def whole_of(stage: str) -> str:
    """The compartment that a stage is part of."""
    return stage.partition(_STAGE)[0]


@dataclass(frozen=True, eq=False)
class Override:
    """A name's value in some strata, whatever it is in the others."""

    mask: Floats  # (stratum,), 1 where it applies
    value: Expr
    per: Varies = Varies.PATCH


def overridden(value: Expr, overrides: Iterable[Override]) -> Expr:
    for override in overrides:
        value = where(less(0, constant(override.mask, override.per)), override.value, value)
    return value


@dataclass(frozen=True, eq=False)
class Network:
    """Under `weights` coupling a row is the exposed stratum; under commuting it is home.

    `weights`, whose last axis is the edge, replaces the matrix's own where they are scheduled or hold parameters.
    """

    matrix: Matrix
    commuting: bool = False
    weights: Expr | None = None
    normalize: bool = False  # for weights with parameters, whose sums are known only in each solve


@dataclass(frozen=True, eq=False)
class Contacts:
    """Who meets whom."""

    network: Network | None
    contact_matrix: Matrix | None


@dataclass(frozen=True, eq=False)
class Change:
    """What holds in place of the model's own where `active` is 1. Its expressions use the unchanged values."""

    active: Expr
    parameters: Mapping[str, Expr]
    contacts: Contacts | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """Expressions here still use the user's names; a `Resolver` gives them their meaning."""

    strata: Strata
    population: Expr
    compartments: tuple[str, ...]
    transitions: tuple[Transition, ...]
    initial: Mapping[str, Expr]  # a first compartment that is absent here takes the rest; any other starts at 0
    parameters: Mapping[str, Expr]
    overrides: Mapping[str, tuple[Override, ...]] = field(default_factory=dict)
    continuous: Mapping[str, Expr] = field(default_factory=dict)  # each variable's rate of change
    events: tuple[Event, ...] = ()
    network: Network | None = None
    contact_matrix: Matrix | None = None  # between the groups of each patch
    nearness: Matrix | None = None  # 1 / distance between neighbours
    solver: Solver = ODE
    time_step: float = 1.0
    priors: Mapping[str, Prior] = field(default_factory=dict)
    streams: tuple[Stream, ...] = ()
    unstaged: tuple[Transition, ...] = ()  # the transitions as they were written, if there are stages
    changes: tuple[Change, ...] = ()  # where several are active, the last holds
    start: date | None = None
    onset: Expr | None = None  # when `initial` holds and the model begins to move, if not at t = 0
    stages: Mapping[str, int] = field(default_factory=dict)  # by the name of the whole, which `initial` uses too
    progressions: Mapping[str, tuple[str | None, ...]] = field(default_factory=dict)  # their targets, if `exits` says
    # By place, the entries that stand for several, as they were written:
    short_forms: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    places: Mapping[str, str] = field(default_factory=dict)  # where each parameter and initial count was given

    def when(self, time: float) -> str:
        """For a message."""
        return str(self.start + timedelta(days=time)) if self.start and time == int(time) else f"t = {time:g}"

    @property
    def correlation(self) -> Correlation | None:
        """The one that some of the priors share."""
        return next((prior.correlation for prior in self.priors.values() if prior.correlation), None)

    @property
    def contacts(self) -> Contacts:
        return Contacts(self.network, self.contact_matrix)

    @property
    def closed(self) -> bool:
        """Whether every stratum keeps its total."""
        return all(move.keeps_total for move in self.transitions) and all(event.keeps_total for event in self.events)

    @property
    def stochastic(self) -> bool:
        return self.solver.stochastic

    @property
    def variables(self) -> tuple[str, ...]:
        """The rows of the state."""
        return (*self.compartments, *self.continuous)

    def stages_of(self, whole: str) -> tuple[str, ...]:
        if whole not in self.stages:
            return (whole,)
        return tuple(f"{whole}{_STAGE}{number})" for number in range(1, self.stages[whole] + 1))

    def progression_of(self, staged: str) -> list[Transition]:
        """The exits, as they were written, that lead through a compartment's stages. By default it is the first."""
        exits = [move for move in self.unstaged or self.transitions if move.source == staged and move.local]
        if staged not in self.progressions:
            return exits[:1]
        return [transition for transition in exits if transition.target in self.progressions[staged]]

    @property
    def named_compartments(self) -> tuple[str, ...]:
        """As the user knows them, with stages as one."""
        return tuple(dict.fromkeys(map(whole_of, self.compartments)))

    @property
    def named_variables(self) -> tuple[str, ...]:
        return (*self.named_compartments, *self.continuous)

    @property
    def first(self) -> str:
        """The compartment that takes the rest of the population, if there is any."""
        return whole_of(self.compartments[0]) if self.compartments else ""

    @property
    def definitions(self) -> dict[str, list[Expr]]:
        """For each parameter, the expressions that its value is made from. A prior hides a number."""
        definitions = {name: [value] for name, value in self.parameters.items()}
        definitions |= {name: list(prior.expressions) for name, prior in self.priors.items()}
        for name, parts in definitions.items():
            parts += [override.value for override in self.overrides.get(name, ())]
        return definitions

    def in_dependency_order(self) -> list[str]:
        """Every parameter after those it uses. Raises `graphlib.CycleError` if there is no such order."""
        definitions = self.definitions
        uses = {name: names_in(*parts) for name, parts in definitions.items()}
        return [name for name in TopologicalSorter(uses).static_order() if name in definitions]

    def names_behind(self, *roots: Expr, fitted: bool = True) -> set[str]:
        """The names in some expressions, and in those names' definitions in turn, with or without the priors."""
        definitions = (self if fitted else replace(self, priors={})).definitions
        behind: set[str] = set()
        pending = names_in(*roots)
        while pending:
            name = pending.pop()
            if name not in behind:
                behind.add(name)
                pending += names_in(*definitions.get(name, ()))
        return behind

    @property
    def rates(self) -> list[tuple[Expr, str]]:
        """The expressions that are evaluated in each stratum during the run, each with its place."""
        rates = [(part, transition.place) for transition in self.transitions for part in transition.expressions]
        fractions = [(event.fraction, event.place) for event in self.events]
        slopes = [(slope, self.places[variable]) for variable, slope in self.continuous.items()]
        return rates + fractions + slopes

    @property
    def expressions(self) -> list[Expr]:
        """Those that decide the likelihood."""
        return [*self.dynamics, *(part for stream in self.streams for part in stream.expressions)]

    @property
    def dynamics(self) -> list[Expr]:
        """The expressions that decide the trajectory."""
        weights = [self.network.weights] if self.network and self.network.weights else []
        onset = [] if self.onset is None else [self.onset]
        return [*(rate for rate, _ in self.rates), *self.initial.values(), *weights, *onset]
