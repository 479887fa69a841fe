"""A transition between compartments, and the conventions that decide what its expression means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from patchsim_bayes.model.expressions.coupling import Scatter, couple
from patchsim_bayes.model.expressions.evaluation import array_function
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ONE, Expr, name, node
from patchsim_bayes.model.expressions.random_draws import gamma
from patchsim_bayes.model.expressions.traversal import names_in, ordered, substitute

_ZERO_IF_FIRST_IS = ("divide", "power")
_ZERO_IF_EITHER_IS = ("multiply", "min")

Move = tuple[str | None, str | None]


@dataclass(frozen=True)
class Transition:
    """People who move from one compartment to another.

    The solvers know it only by these members. So another kind, such as one between strata or one with a noisy rate, is
    a subclass that replaces some of them.
    """

    source: str | None  # None for an inflow
    target: str | None  # None for people who leave the population
    rate: Expr
    per_capita: bool
    place: str = ""
    written_as: Move | None = None  # if its ends are stages
    counted: bool = True  # in flow(), as a step from one stage to the next is not
    infection: bool | None = None  # whether it is one, if the user has said

    @property
    def move(self) -> Move:
        """Its ends as the user knows them."""
        return self.written_as or (self.source, self.target)

    @property
    def label(self) -> str:
        return " -> ".join(end or "" for end in self.move).strip()

    @property
    def local(self) -> bool:
        """Whether people arrive in the stratum that they leave."""
        return True

    @property
    def flow(self) -> Expr:
        return self.rate * name(self.source) if self.per_capita and self.source else self.rate

    @property
    def expressions(self) -> tuple[Expr, ...]:
        """All that the user wrote for it."""
        return (self.rate,)

    @property
    def keeps_total(self) -> bool:
        """Whether it leaves the total of every stratum as it was."""
        return bool(self.source and self.target) and self.local

    def arrivals(self, departures: Expr, whole: bool) -> Expr:
        """Who enters the target in each stratum, given who leaves the source. With `whole`, it is a random draw."""
        return departures

    def noise(self, resolve: Callable[[Expr], Expr], time_step: float) -> Expr:
        """The random factor on its rate during one binomial step."""
        return ONE


@dataclass(frozen=True, kw_only=True)
class NoisyTransition(Transition):
    """With the gamma white noise of Bretó and others (2009) on its rate."""

    intensity: Expr  # in root days

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.rate, self.intensity

    def noise(self, resolve: Callable[[Expr], Expr], time_step: float) -> Expr:
        return gamma(f"noise on {self.label}", resolve(self.intensity) * resolve(self.intensity) / time_step)


@dataclass(frozen=True, kw_only=True)
class Movement(Transition):
    """People who go to another stratum, and keep their compartment. The rate is that of leaving, for anywhere."""

    routes: Scatter  # the share of each column's leavers that goes to each row
    shares: Expr | None = None  # in place of those, if they change by day
    description: str = ""
    is_ageing: bool = False

    @property
    def label(self) -> str:
        return f"{self.move[0]} {'ageing' if self.is_ageing else 'moving'}"

    @property
    def local(self) -> bool:
        return False

    def arrivals(self, departures: Expr, whole: bool) -> Expr:
        has_choice = whole and len(self.routes.by_rank) > 1
        return couple(self.routes if has_choice else self.routes.mean, departures, self.shares)


def per_capita_rate(flow: Expr, source: str) -> Expr:
    """By cancelling a factor where there is one, so that the rate is right in an empty compartment too."""
    factors = _factors(flow)
    if (name(source), True) not in factors:
        return flow / name(source)
    factors.remove((name(source), True))
    rate = ONE
    for factor, above in factors:
        rate = rate * factor if above else rate / factor
    return rate


def opened(root: Expr, parameters: Mapping[str, Expr], order: list[str], states: set[str]) -> Expr:
    """An expression with those parameters written out that stand for something made of compartments."""
    meanings: dict[Expr, Expr] = {}
    for parameter in order:
        if parameter in parameters:
            value = substitute(parameters[parameter], meanings)
            if not states.isdisjoint(names_in(value)):
                meanings[name(parameter)] = value
    return substitute(root, meanings)


def is_flow(rate: Expr, source: str) -> bool:
    """Whether an expression names its source and is 0 whenever that is empty, whatever the other names are."""
    known: dict[Expr, float | None] = {}
    for current in ordered([rate]):
        args = [known[arg] for arg in current.args]
        if current.op == "name":
            known[current] = 0.0 if current.payload == source else None
        elif current.op in ("literal", "constant"):
            known[current] = float(current.payload)
        elif (current.op in _ZERO_IF_FIRST_IS and args[0] == 0) or (current.op in _ZERO_IF_EITHER_IS and 0 in args):
            known[current] = 0.0
        elif None in args or current.op not in FUNCTIONS:
            known[current] = None
        else:
            with np.errstate(all="ignore"):
                known[current] = float(array_function(current.op)(*args))
    return source in names_in(rate) and known[rate] == 0


def coupled_shorthand(rate: Expr, states: set[str]) -> Expr | None:
    """`parameters * foi(I)` for a product of parameters with or without I, S and 1 / N; otherwise None."""
    if rate.op in ("add", "subtract"):
        return None
    allowed = {(name("I"), True), (name("S"), True), (name("N"), False), (name("population"), False)}
    parameters = ONE
    for factor, above in _factors(rate):
        if (factor, above) in allowed:
            allowed.remove((factor, above))
        elif states.isdisjoint(names_in(factor)):
            parameters = parameters * factor if above else parameters / factor
        else:
            return None
    return parameters * node("foi", (name("I"),))


def _factors(product: Expr, most: int = 100) -> list[tuple[Expr, bool]]:
    """The factors of a product, each with whether it stands above the line."""
    factors: list[tuple[Expr, bool]] = []
    pending = [(product, True)]
    while pending:
        current, above = pending.pop()
        if current.op in ("multiply", "divide") and len(factors) < most:
            pending += [(current.args[1], above == (current.op == "multiply")), (current.args[0], above)]
        else:
            factors.append((current, above))
    return factors
