"""Reverse-mode differentiation, from expressions to expressions."""

from collections.abc import Iterable, Mapping, Sequence

from patchsim_bayes.model.expressions.coupling import couple_like
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ZERO, Expr
from patchsim_bayes.model.expressions.traversal import ordered


def pull_back(
    seeds: Iterable[tuple[Expr, Expr]], leaves: Sequence[Expr], slopes: Mapping[Expr, Sequence[Expr]] | None = None
) -> list[Expr]:
    """The adjoint of each leaf, given pairs of an output and its adjoint.

    `slopes` gives each node's slope in each argument, in place of its derivatives. A node that has none is held fixed.
    """
    adjoints: dict[Expr, Expr] = {}
    for output, seed in seeds:
        adjoints[output] = adjoints.get(output, ZERO) + seed
    ends = set(leaves)
    order = ordered(adjoints, stop=ends)
    active = set(ends)
    for current in order:
        if not active.isdisjoint(current.args):
            active.add(current)
    for current in reversed(order):
        adjoint = adjoints.get(current, ZERO)
        if current in ends or current not in active or adjoint is ZERO:
            continue
        if slopes is not None and current not in slopes:
            continue
        if current.op == "couple":  # whose weights are taken to be constant
            shares: Sequence[Expr] = [couple_like(current, adjoint, transposed=True)]
        elif slopes is not None:
            shares = [adjoint * slope for slope in slopes[current]]
        else:
            shares = FUNCTIONS[current.op].pullback(adjoint, current, *current.args)
        for arg, share in zip(current.args, shares, strict=False):
            if arg in active:
                adjoints[arg] = adjoints.get(arg, ZERO) + share
    return [adjoints.get(leaf, ZERO) for leaf in leaves]
