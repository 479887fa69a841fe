"""The random operations of the stochastic solvers, and the smooth stand-ins that let gradients through them."""

from collections.abc import Sequence

from patchsim_bayes.model.expressions.graph import (
    Expr,
    Varies,
    apply,
    exp,
    less,
    node,
    ordered,
    rebuilt,
    unless_zero,
    where,
)

RANDOM = ("leaving", "arriving", "uniform")
_CHANCY = Varies.STATE | Varies.STRATUM
_CERTAIN = 30.0  # a hazard that leaves nobody behind


def leaving(label: str, count: Expr, hazard: Expr) -> Expr:
    """Binomial(count, 1 - exp(-hazard)). The label tells one draw from another with the same arguments."""
    return node("leaving", (count, hazard), label, _CHANCY)


def arriving(label: str, mean: Expr) -> Expr:
    """Poisson(mean)."""
    return node("arriving", (mean,), label, _CHANCY)


def rounded(label: str, amount: Expr) -> Expr:
    """Up or down at random, without bias. Amounts with one label share their chance, so their order is kept."""
    return apply("floor", amount + node("uniform", (), label, _CHANCY))


def relaxed(roots: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The expressions with each draw a smooth function of a standard normal leaf, and those leaves."""
    done: dict[Expr, Expr] = {}
    leaves: list[Expr] = []
    for current in ordered(roots):
        args = tuple(done[arg] for arg in current.args)
        if current.op in ("leaving", "arriving"):
            leaves.append(node("noise", payload=len(leaves), varies=_CHANCY))
            done[current] = (_relaxed_leaving if current.op == "leaving" else _relaxed_arriving)(leaves[-1], *args)
        else:
            is_rounding = current.op == "floor" and any(each.op == "uniform" for each in current.args[0].args)
            done[current] = done[current.args[0].args[0]] if is_rounding else rebuilt(current, args)
    return [done[root] for root in roots], leaves


def _log_normal(z: Expr, mean: Expr, relative_variance: Expr) -> Expr:
    """Unlike a normal that is cut at 0, it keeps its mean however small that is, and so infects nobody from nothing."""
    variance = apply("log1p", relative_variance)
    return mean * exp(unless_zero(variance, lambda each: apply("sqrt", each)) * z - 0.5 * variance)


def _relaxed_arriving(z: Expr, mean: Expr) -> Expr:
    return _log_normal(z, mean, 1 / (apply("max", mean, 0) + 1e-6))


def _relaxed_leaving(z: Expr, count: Expr, hazard: Expr) -> Expr:
    """The hazard is made random, which keeps the result between 0 and the count.

    Its variance is expm1(hazard) / count to first order. The rest of that formula, and the shift in its mean, make
    up for the curve of 1 - exp(-hazard), and stay finite at a count of 0.
    """
    hazard = where(less(hazard, _CERTAIN), hazard, _CERTAIN)
    variance = apply("expm1", hazard) * (count + 8) / ((count + 4) * (count + 1))
    mean = hazard + 0.5 * variance
    return -count * apply("expm1", -_log_normal(z, mean, apply("max", variance, 0) / (mean * mean + 1e-24)))
