"""Flows as sums of the infected variables, each times a factor that is held at its present value.

A flow that is linear in the infected has one such form. Any other is made linear by the secant of each function
between its value now and its value with nobody infected (the rescale rule of DeepLIFT), so that sources share a
saturating force of infection in proportion to their parts in it. What would flow with nobody infected has no source.
"""

from collections.abc import Iterable, Sequence

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, Varies, apply, less, state, where
from patchsim_bayes.model.expressions.traversal import nodes_of, ordered, rebuilt
from patchsim_bayes.model.reproduction.infection import Infection
from patchsim_bayes.model.spec.strata import Strata
from patchsim_bayes.model.spec.transitions import Transition, per_capita_rate

_CONDITIONS, _LINEAR = ("less", "at_least", "equal"), ("add", "subtract", "negative", "where", "couple")
_ROUNDING = 1e-8  # a rise below this share of the value is too coarse to divide by its run


class Unattributable(Exception):
    """Its text says why infections cannot be given to sources."""


def joins_patches(matrix: Matrix, strata: Strata) -> bool:
    patch = strata.unit_of(Varies.PATCH)
    return bool((patch[matrix.rows] != patch[matrix.columns]).any())


def between_patches(root: Expr, strata: Strata) -> list[Expr]:
    return [product for product in nodes_of("couple", root) if joins_patches(product.payload, strata)]


def resolved_rate(system: System, transition: Transition) -> Expr:
    """Per capita."""
    rate = transition.rate if transition.per_capita else per_capita_rate(transition.rate, str(transition.source))
    return system.resolver.resolve(rate)


def attributable_flow(system: System, infection: Infection, transition: Transition) -> Expr:
    """Where the latent are infected again they are a factor apart, which `Linearisation` does not take for a source."""
    if transition.source not in infection.infected:
        return system.moving[transition]
    return resolved_rate(system, transition) * state(system.model.variables.index(transition.source))


class Linearisation:
    """For each node that the infected act through, its value `without` them, and its `slopes` in its arguments."""

    def __init__(self, system: System, infection: Infection, flows: Iterable[Expr]) -> None:
        self._strata = system.model.strata
        self.without = {state(system.model.variables.index(variable)): ZERO for variable in infection.infected}
        self._reinfections = {
            attributable_flow(system, infection, transition)
            for transition in infection.transitions
            if transition.source in infection.infected
        }
        self.slopes: dict[Expr, Sequence[Expr]] = {}
        people = {system.resolver.stratum_total} - self.without.keys()
        for current in ordered(flows, stop=people):
            acting = [arg in self.without for arg in current.args]
            if any(acting) and current not in people and current.op not in _CONDITIONS:
                self.without[current], self.slopes[current] = self._linearised(current, acting)

    def _linearised(self, current: Expr, acting: list[bool]) -> tuple[Expr, Sequence[Expr]]:
        op, args = current.op, current.args
        without = tuple(self.without.get(arg, arg) for arg in args)
        if op == "multiply" and current in self._reinfections:
            return without[0] * args[1], (args[1], ZERO)
        if op == "multiply" and all(acting):
            return self._product(*args, *without)
        if op == "divide" and acting[0]:  # a denominator only says how many share the contacts
            return without[0] / args[1], (1 / args[1], ZERO)
        if op in ("min", "max") and all(acting):
            takes_first = less(*args) if op == "min" else less(*args[::-1])
            return where(takes_first, *without), (where(takes_first, 1, 0), where(takes_first, 0, 1))
        tangents = () if op == "couple" else FUNCTIONS[op].pullback(ONE, current, *args)
        if op in _LINEAR or op == "multiply":
            return _rebuilt_or_zero(current, without), tangents
        if sum(acting) > 1:
            raise Unattributable(f"a rate of infection has the infectious on both sides of a {op}")
        value = rebuilt(current, without)
        index = acting.index(True)
        rise, run = current - value, args[index] - without[index]
        is_clear = less(_ROUNDING * _magnitude(value), _magnitude(rise))
        is_flat = less(_magnitude(tangents[index] * run), 1e4 * _ROUNDING * _magnitude(value))
        secant = where(apply("equal", run, 0), tangents[index], rise / run)
        secant = where(is_clear, secant, where(is_flat, tangents[index], secant))
        return value, [secant if acts else ZERO for acts in acting]

    def _product(self, a: Expr, b: Expr, a0: Expr, b0: Expr) -> tuple[Expr, Sequence[Expr]]:
        """A factor such as the caution that rises with prevalence infects nobody: it only scales the other one."""
        if a0 is ZERO and b0 is not ZERO:
            return ZERO, (b, ZERO)
        if b0 is ZERO and a0 is not ZERO:
            return ZERO, (ZERO, a)
        if a0 is ZERO and a is not b and any(link in self.without for link in between_patches(a * b, self._strata)):
            raise Unattributable("a rate of infection multiplies the infectious of one patch by those of another")
        rank_a, rank_b = _how_infectious(a, a0), _how_infectious(b, b0)
        only_a, only_b = less(rank_b, rank_a), less(rank_a, rank_b)
        slopes = where(only_a, b, where(only_b, 0, (b + b0) / 2)), where(only_b, a, where(only_a, 0, (a + a0) / 2))
        if a0 is ZERO:
            return ZERO, slopes
        return where(only_a, a0 * b, where(only_b, a * b0, a0 * b0)), slopes


def _how_infectious(factor: Expr, without: Expr) -> Expr:
    """How far a factor is made of the infectious: wholly (2), partly (1), or not at all, since they lower it (0)."""
    return where(apply("equal", without, 0), 2, where(less(without * without, factor * factor), 1, 0))


def _rebuilt_or_zero(current: Expr, args: tuple[Expr, ...]) -> Expr:
    """Arithmetic simplifies to 0 by itself, but a choice between zeros and a matrix times 0 do not."""
    if current.op == "where" and args[1] is ZERO and args[2] is ZERO:
        return ZERO
    if current.op == "couple" and args[0] is ZERO:
        return ZERO
    return rebuilt(current, args)


def _magnitude(x: Expr) -> Expr:
    return apply("max", x, -x)
