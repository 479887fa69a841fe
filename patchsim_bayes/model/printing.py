"""Expressions back to text that parses to the same thing."""

from patchsim_bayes.model.expression import Expr, ordered

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
_INFIX = {"add": ("+", _SUM), "subtract": ("-", _SUM), "multiply": ("*", _PRODUCT), "divide": ("/", _PRODUCT)}


def written(root: Expr) -> str:
    done: dict[Expr, tuple[str, int]] = {}

    def operand(arg: Expr, binding: int) -> str:
        text, own = done[arg]
        return text if own >= binding else f"({text})"

    for current in ordered([root]):
        args = current.args
        if current.op in _INFIX:
            sign, binding = _INFIX[current.op]
            right = binding + (current.op in ("subtract", "divide"))
            done[current] = f"{operand(args[0], binding)} {sign} {operand(args[1], right)}", binding
        elif current.op == "power":
            done[current] = f"{operand(args[0], _ATOM)} ** {operand(args[1], _SIGN)}", _POWER
        elif current.op == "negative":
            done[current] = f"-{operand(args[0], _SIGN)}", _SIGN
        elif current.op == "name":
            done[current] = current.payload, _ATOM
        elif current.op in ("literal", "constant"):
            done[current] = _number(current)
        else:
            done[current] = f"{current.op}({', '.join(done[arg][0] for arg in args)})", _ATOM
    return done[root][0]


def _number(number: Expr) -> tuple[str, int]:
    if number.op == "constant" and number.payload.ndim:
        return "(by patch)", _ATOM
    value = float(number.payload)
    return f"{value:.10g}", _ATOM if value >= 0 else _SIGN
