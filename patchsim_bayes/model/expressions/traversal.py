"""Walking through expressions: ordering their nodes, finding some, and substituting for them."""

from collections.abc import Container, Iterable, Mapping, Sequence

from patchsim_bayes.model.expressions.graph import Expr, Varies, apply, node


def ordered(roots: Iterable[Expr], stop: Container[Expr] = ()) -> list[Expr]:
    """Each node once, after its arguments. Nodes in `stop` are listed but not entered."""
    seen: set[Expr] = set()
    order: list[Expr] = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, entered = stack.pop()
        if entered:
            order.append(current)
        elif current not in seen:
            seen.add(current)
            stack.append((current, True))
            if current not in stop:
                stack.extend((arg, False) for arg in reversed(current.args))
    return order


def rebuilt(original: Expr, args: tuple[Expr, ...]) -> Expr:
    if args == original.args:
        return original
    if original.payload is None:
        return apply(original.op, *args)
    return node(original.op, args, original.payload, original.varies & Varies.STRATUM)


def substitute_all(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    done: dict[Expr, Expr] = {}
    for current in ordered(roots, stop=replacements):
        done[current] = replacements.get(current) or rebuilt(current, tuple(done[arg] for arg in current.args))
    return [done[root] for root in roots]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return substitute_all([root], replacements)[0]


def nodes_of(op: str, *roots: Expr) -> list[Expr]:
    return [current for current in ordered(roots) if current.op == op]


def names_in(*roots: Expr) -> list[str]:
    return [current.payload for current in nodes_of("name", *roots)]


def invariants_of(roots: Iterable[Expr]) -> list[Expr]:
    """The largest subexpressions that hold still during a solve, and so are worth computing once."""
    roots = list(roots)
    still = {current for current in ordered(roots) if not current.varies & Varies.DYNAMIC}
    return [current for current in ordered(roots, stop=still) if current in still and current.op != "literal"]
