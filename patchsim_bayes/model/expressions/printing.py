"""Expressions back to text, with numbers to six digits."""

from patchsim_bayes.model.expressions.graph import Expr
from patchsim_bayes.model.expressions.traversal import nodes_of, ordered

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
_INFIX = {"add": ("+", _SUM), "subtract": ("-", _SUM), "multiply": ("*", _PRODUCT), "divide": ("/", _PRODUCT)}


def written(root: Expr, as_term: bool = False) -> str:
    """`as_term` puts brackets round a sum."""
    if nodes_of("time", root):  # which only an interpolated covariate holds, before its names are resolved
        return "(from its table)"
    done: dict[Expr, tuple[str, int]] = {}

    def operand(arg: Expr, binding: int) -> str:
        printed, its_binding = done[arg]
        return printed if its_binding >= binding else f"({printed})"

    for current in ordered([root]):
        args = current.args
        if current.op in _INFIX:
            sign, binding = _INFIX[current.op]
            right = binding + 1 if current.op in ("subtract", "divide") else binding
            done[current] = f"{operand(args[0], binding)} {sign} {operand(args[1], right)}", binding
        elif current.op == "power":
            done[current] = f"{operand(args[0], _ATOM)} ** {operand(args[1], _SIGN)}", _POWER
        elif current.op == "negative":
            done[current] = f"-{operand(args[0], _SIGN)}", _SIGN
        elif current.op == "name":
            done[current] = current.payload, _ATOM
        elif current.op == "schedule":
            done[current] = "(from its table)", _ATOM
        elif current.op in ("literal", "constant"):
            done[current] = _number(current)
        else:
            done[current] = f"{current.op}({', '.join(done[arg][0] for arg in args)})", _ATOM
    return operand(root, _PRODUCT if as_term else _SUM)


def _number(number: Expr) -> tuple[str, int]:
    if number.op == "constant" and number.payload.ndim:
        return "(from its table)", _ATOM
    value = float(number.payload)
    return f"{value:.6g}", _ATOM if value >= 0 else _SIGN
