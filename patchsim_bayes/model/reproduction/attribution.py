"""The flows of new infections, written as sums of terms that each lead back to the infectious of one stratum."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.coupling import couple_like
from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, state, total
from patchsim_bayes.model.expressions.traversal import ordered
from patchsim_bayes.model.reproduction.infection import Infection
from patchsim_bayes.model.reproduction.linearisation import (
    Linearisation,
    Unattributable,
    between_patches,
    joins_patches,
)


@dataclass(frozen=True)
class Chain:
    """diag(factors[0]) links[0] diag(factors[1]) ... diag(factors[-1]), whose rows are infected by its columns.

    Its entries have a meaning once they are summed over the groups of each patch.
    """

    factors: tuple[Expr, ...]
    links: tuple[Expr, ...]  # `couple` nodes, of which the first and the last join patches


def _check_carriers(system: System, infection: Infection) -> None:
    """What is shed into another patch would pass there for a local source."""
    model = system.model
    infected = {state(model.variables.index(variable)) for variable in infection.infected}
    people = {system.resolver.stratum_total} - infected
    shed = list(zip(model.continuous, system.slopes, strict=True))
    shed += [(str(inflow.target), system.moving[inflow]) for inflow in infection.shedding]
    for carrier, flow in shed:
        crossing = ordered(between_patches(flow, model.strata), people)
        if carrier in infection.infected and not infected.isdisjoint(crossing):
            raise Unattributable(f"{carrier} carries infection between patches, and keeps no record of who shed it")


class Attribution:
    def __init__(self, system: System, infection: Infection, flows: Sequence[Expr]) -> None:
        _check_carriers(system, infection)
        linear = Linearisation(system, infection, flows)
        self._without, self._slopes = linear.without, linear.slopes
        self._strata, self._flows = system.model.strata, flows
        self.caused = [flow - self._without.get(flow, flow) for flow in flows]  # the parts that have a source

    def chains(self, scales: Iterable[Expr]) -> list[Chain]:
        """Their rows add up to the sum of `caused`, each times its scale."""
        seeds: dict[Expr, Expr] = {}
        for flow, scale in zip(self._flows, scales, strict=True):
            seeds[flow] = seeds.get(flow, ZERO) + scale
        return [self._trimmed(factors, links) for factors, links in self._expanded(seeds)]

    def _expanded(self, adjoints: dict[Expr, Expr]) -> Iterator[tuple[list[Expr], list[Expr]]]:
        local = []
        for current in reversed(ordered(list(adjoints))):
            adjoint = adjoints.get(current, ZERO)
            if current not in self._without or adjoint is ZERO:
                continue
            if current.op == "state":
                local.append(adjoint * current)
            elif current.op == "couple":
                for factors, links in self._expanded({current.args[0]: ONE}):
                    yield [adjoint, *factors], [current, *links]
            for arg, slope in zip(current.args, self._slopes.get(current, ()), strict=False):
                adjoints[arg] = adjoints.get(arg, ZERO) + adjoint * slope
        if local:
            yield [total(local)], []

    def _trimmed(self, factors: list[Expr], links: list[Expr]) -> Chain:
        """Mixing within a patch changes neither the patch of the source nor that of the target."""
        while links and not joins_patches(links[-1].payload, self._strata):
            link = links.pop()
            factors[-2:] = [factors[-2] * couple_like(link, factors[-1])]
        while links and not joins_patches(links[0].payload, self._strata):
            link = links.pop(0)
            factors[:2] = [couple_like(link, factors[0], transposed=True) * factors[1]]
        return Chain(tuple(factors), tuple(links))
