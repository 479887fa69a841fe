"""The unconstrained coordinates in which a posterior is explored.

A fitted value is mapped to the whole line as u, by a log or a logit if it has bounds. Its prior gives u a rough
location m and scale s, which are m0 and s0 when the prior's own fitted arguments are central. The coordinate v is

    u = m + s * (s0 / s) ** c * (v + c * (m0 - m) / s0).

So every prior is about a standard normal in v. The centring c matters only in a hierarchy: at 0 the value is
non-centred, u = m + s v, and at 1 it is centred, u = m0 + s0 v. Any c gives the same posterior.
This is the partial non-centring of Gorinova, Moore and Hoffman (2020), carried to every family by the delta method.
"""

from functools import cached_property

import numpy as np

from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    Floats,
    Varies,
    apply,
    constant,
    exp,
    less,
    log,
    total,
    where,
)
from patchsim_bayes.model.expressions.traversal import nodes_of, substitute, substitute_all


class Coordinates:
    def __init__(self, system: System, centring: Floats | None = None) -> None:
        self.system, self.layout = system, system.layout
        self.centring = np.zeros(self.layout.size) if centring is None else centring
        self.values: dict[Expr, Expr] = {}  # from each input to its value in terms of the coordinates
        self.hierarchical: list[str] = []  # the names that centring applies to
        self._from_values: dict[str, Expr] = {}
        # Each is a sum over strata: under a walk's name at each of its knots, and under "" for all the other names.
        self.log_jacobian, self.log_prior = {"": ZERO}, {"": ZERO}
        # It adds to the log prior. The coordinates of its names are their standard scores.
        self.correlation = system.model.correlation
        central: dict[Expr, Floats] = {}
        for name, prior in system.priors.items():
            leaf, v = self.layout.leaf(name), self.layout.leaf(name, "coordinate")
            location, scale = _location_and_scale(prior)
            m0, s0, central[leaf] = evaluate([location, scale, prior.constrained(location)[0]], central)
            stretch, shift = scale, ZERO
            if (location.varies | scale.varies) & Varies.INPUT:
                self.hierarchical.append(name)
                per = Varies.STRATUM if name in self.layout.knots else prior.per
                c, m0, s0 = (constant(values, per) for values in (self.layout.given(self.centring)[leaf], m0, s0))
                stretch, shift = scale * exp(c * log(s0 / scale)), c * (m0 - location) / s0
            value, log_slope = prior.constrained(location + stretch * (v + shift))
            self.values[leaf] = substitute(value, self.values)
            self._from_values[name] = (prior.unconstrained(leaf) - location) / stretch - shift
            # Each value is seen by all the strata of its unit, and must count once.
            share = constant(len(system.model.strata.first_of(prior.per)) / system.size)
            jacobian, density = substitute_all([log_slope + log(stretch), prior.log_density(leaf)], self.values)
            key = name if name in self.layout.knots else ""
            self.log_jacobian[key] = self.log_jacobian.get(key, ZERO) + share * jacobian
            self.log_prior[key] = self.log_prior.get(key, ZERO) + share * (jacobian + density)

    def to_values(self, points: Floats) -> Floats:
        values = evaluate(self.values.values(), self.layout.given(points, "coordinate"))
        return self.layout.from_strata(dict(zip(self.system.priors, values, strict=True)), points.shape[:-1])

    def from_values(self, vectors: Floats) -> Floats:
        points = evaluate(self._from_values.values(), self.layout.given(vectors))
        return self.layout.from_strata(dict(zip(self._from_values, points, strict=True)), vectors.shape[:-1])

    @cached_property
    def funnels(self) -> dict[str, list[str]]:
        """For each name whose prior has a fitted spread, the names that set that spread."""
        funnels = {}
        for name, prior in self.system.priors.items():
            args = zip(FAMILIES[prior.family].arguments, prior.args, strict=True)
            spreads = [arg for label, arg in args if label != "loc" and arg.varies & Varies.INPUT]
            if spreads:
                funnels[name] = [leaf.payload for leaf in nodes_of("input", *spreads)]
        return funnels


def _location_and_scale(prior: Prior) -> tuple[Expr, Expr]:
    centre, spread = FAMILIES[prior.family].typical(*prior.args)
    lower, upper = prior.family_bounds
    gaps = []
    if lower is not None:
        gaps.append(centre - lower if prior.lower is None else _smoothly_positive(centre - lower, spread))
    if upper is not None:
        gaps.append(upper - centre if prior.upper is None else _smoothly_positive(upper - centre, spread))
    if not gaps:
        return centre, spread
    scale = total(spread / gap for gap in gaps)
    if prior.truncated:  # a prior that is cut far from its centre is still only so wide on a log scale
        scale = scale / apply("sqrt", 1 + scale * scale / 2)
    return log(gaps[0]) - total(map(log, gaps[1:])), scale


def _smoothly_positive(gap: Expr, spread: Expr) -> Expr:
    """About `gap` when that is many spreads, and like the mean overshoot of a normal tail when it is negative."""
    root = apply("sqrt", gap * gap + 4 * spread * spread)
    return where(less(0, gap), 0.5 * (gap + root), 2 * spread * spread / (root - apply("min", gap, 0)))


def nominal_values(system: System) -> Floats:
    """Each input at its number in `Parameters`, or else from the middle of its prior."""
    if not system.priors:
        return np.zeros(0)
    layout, parameters = system.layout, system.model.parameters
    central = layout.given(Coordinates(system).to_values(np.zeros(layout.size)))
    plain = [name for name, prior in system.priors.items() if not prior.structure.draws_noun]  # whose inputs are values
    numbers = {name: parameters[name].payload for name in plain if name in parameters}
    return layout.from_strata({leaf.payload: value for leaf, value in central.items()} | numbers, ())


class FlatCoordinates(Coordinates):
    """For a likelihood alone. A value with bounds is on its log or logit scale, and another in its prior's spreads."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.values, self.log_prior, self.log_jacobian = {}, {"": ZERO}, {"": ZERO}
        self.correlation = None
        self.bounds = np.zeros(self.layout.size, dtype=np.intp)  # how many each value has
        for name, prior in system.priors.items():
            leaf, u = self.layout.leaf(name), self.layout.leaf(name, "coordinate")
            count = sum(bound is not None for bound in prior.bounds)
            self.bounds[self.layout.slices[name]] = count
            centre, spread = (ZERO, ONE) if count else _location_and_scale(prior)
            self.values[leaf] = substitute(prior.constrained(centre + spread * u)[0], self.values)
            self._from_values[name] = (prior.unconstrained(leaf) - centre) / spread
