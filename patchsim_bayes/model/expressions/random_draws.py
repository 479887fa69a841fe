"""The random draws of the stochastic solvers, and their continuous relaxations, which let gradients through."""

from collections.abc import Callable, Sequence
from functools import partial

from patchsim_bayes.model.expressions.coupling import Scatter, couple, is_scatter
from patchsim_bayes.model.expressions.graph import ONE, Expr, Varies, apply, exp, less, node, unless_zero, where
from patchsim_bayes.model.expressions.traversal import ordered, rebuilt

_RANDOM = Varies.STATE | Varies.STRATUM
_CERTAIN = 30.0  # a hazard that leaves nobody behind


def binomial(label: str, count: Expr, hazard: Expr) -> Expr:
    """Binomial(count, 1 - exp(-hazard)). The label tells one draw from another with the same arguments."""
    return node("binomial", (count, hazard), label, _RANDOM)


def poisson(label: str, mean: Expr) -> Expr:
    """Poisson(mean)."""
    return node("poisson", (mean,), label, _RANDOM)


def gamma(label: str, variance: Expr) -> Expr:
    """With a mean of 1."""
    return node("gamma", (variance,), label, _RANDOM)


def rounded(label: str, amount: Expr) -> Expr:
    """Up or down at random, without bias. Amounts with one label share their uniform draw, so their order is kept."""
    return apply("floor", amount + node("uniform", (), label, _RANDOM))


def relaxed(roots: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The expressions with each draw a smooth function of a standard normal leaf, and those leaves."""
    done: dict[Expr, Expr] = {}
    leaves: list[Expr] = []
    for current in ordered(roots):
        args = tuple(done[arg] for arg in current.args)
        if relaxation := _relaxation_of(current):
            leaves.append(node("noise", payload=len(leaves), varies=_RANDOM))
            done[current] = relaxation(leaves[-1], *args)
        elif _is_rounding(current):
            amount = current.args[0].args[0]
            done[current] = done[amount]
        else:
            done[current] = rebuilt(current, args)
    return [done[root] for root in roots], leaves


def _relaxation_of(draw: Expr) -> Callable[..., Expr] | None:
    return partial(_relaxed_scatter, draw.payload) if is_scatter(draw) else DRAWS.get(draw.op)


def _is_rounding(current: Expr) -> bool:
    return current.op == "floor" and any(term.op == "uniform" for term in current.args[0].args)


def _log_normal(z: Expr, mean: Expr, relative_variance: Expr) -> Expr:
    """Unlike a normal that is cut at 0, it keeps its mean however small that is, and so infects nobody from nothing."""
    variance = apply("log1p", relative_variance)
    return mean * exp(unless_zero(variance, lambda nonzero: apply("sqrt", nonzero)) * z - 0.5 * variance)


def _relaxed_poisson(z: Expr, mean: Expr) -> Expr:
    return _log_normal(z, mean, 1 / (apply("max", mean, 0) + 1e-6))


def _relaxed_binomial(z: Expr, count: Expr, hazard: Expr) -> Expr:
    """The hazard is made random, which keeps the result between 0 and the count.

    Its variance is expm1(hazard) / count to first order. The rest of that formula, and the shift in its mean, make
    up for the curve of 1 - exp(-hazard), and stay finite at a count of 0.
    """
    hazard = where(less(hazard, _CERTAIN), hazard, _CERTAIN)
    variance = apply("expm1", hazard) * (count + 8) / ((count + 4) * (count + 1))
    mean = hazard + 0.5 * variance
    return -count * apply("expm1", -_log_normal(z, mean, apply("max", variance, 0) / (mean * mean + 1e-24)))


def _relaxed_scatter(scatter: Scatter, z: Expr, people: Expr, *edges: Expr) -> Expr:
    """A multinomial is Poisson draws that are scaled to their total. Each destination's is shared by its edges."""
    matrix = scatter.mean
    weights = edges[0].args[0] if edges else None
    pull = _log_normal(z, ONE, 1 / (apply("max", couple(matrix, people, weights), 0) + 1))
    per_pull = unless_zero(couple(matrix.transposed, pull, weights), lambda total: people / total)
    return pull * couple(matrix, per_pull, weights)


# Each draw, with its relaxation if it has one. Both engines have a sampler of the same name.
DRAWS: dict[str, Callable[..., Expr] | None] = {
    "binomial": _relaxed_binomial,
    "poisson": _relaxed_poisson,
    "gamma": lambda z, variance: _log_normal(z, ONE, variance),
    "uniform": None,
}
