"""The table of elementwise operations, which NumPy evaluation and both engines read."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from patchsim_bayes.model.expressions.graph import ONE, ZERO, Expr, apply, exp, less, log, where


@dataclass(frozen=True)
class Function:
    arity: int
    array: str  # the NumPy or SciPy function
    torch: str | None  # None where torch has no differentiable counterpart, and SciPy's stands in
    source: str  # code on the compiled engine's SIMD vectors
    pullback: Callable[..., tuple[Expr, ...]]  # (adjoint, result, *arguments) to the arguments' adjoints
    public: bool = False  # may be called by name in a config


def _no_gradient(_adjoint: Expr, _result: Expr, *args: Expr) -> tuple[Expr, ...]:
    return (ZERO,) * len(args)


def _power(adjoint: Expr, result: Expr, base: Expr, exponent: Expr) -> tuple[Expr, Expr]:
    return adjoint * exponent * apply("power", base, exponent - ONE), adjoint * result * log(base)


def _share_of_larger(adjoint: Expr, a: Expr, b: Expr) -> Expr:
    return where(less(b, a), adjoint, where(less(a, b), 0, 0.5 * adjoint))


def _by_differences(adjoint: Expr, result: Expr, *args: Expr) -> tuple[Expr, ...]:
    """For the incomplete gamma and beta functions, whose derivatives in their shapes have no closed form."""

    def moved(index: int, factor: float) -> Expr:
        return apply(result.op, *(arg * factor if position == index else arg for position, arg in enumerate(args)))

    shapes = [(moved(index, 1 + 1e-5) - moved(index, 1 - 1e-5)) / (2e-5 * arg) for index, arg in enumerate(args[:-1])]
    return tuple(adjoint * partial for partial in (*shapes, _density_of(result.op, *args)))


def _density_of(op: str, *args: Expr) -> Expr:
    if op == "betainc":
        a, b, x = args
        inside = less(0, x * (1 - x))
        x = where(inside, x, 0.5)
        return where(inside, exp((a - 1) * log(x) + (b - 1) * apply("log1p", -x) - log_beta(a, b)), 0)
    a, x = args
    inside = less(0, x)
    x = where(inside, x, 1)
    density = where(inside, exp((a - 1) * log(x) - x - apply("lgamma", a)), 0)
    return density if op == "gammainc" else -density


def log_beta(a: Expr, b: Expr) -> Expr:
    return apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b)


def _log_ndtr(adjoint: Expr, result: Expr, x: Expr) -> tuple[Expr]:
    return (adjoint * exp(-0.5 * x * x - result - 0.5 * math.log(2 * math.pi)),)


# In each pullback g is the adjoint and y the result.
FUNCTIONS: dict[str, Function] = {
    "add": Function(2, "numpy.add", "add", "{0} + {1}", lambda g, y, a, b: (g, g)),
    "subtract": Function(2, "numpy.subtract", "sub", "{0} - {1}", lambda g, y, a, b: (g, -g)),
    "multiply": Function(2, "numpy.multiply", "mul", "{0} * {1}", lambda g, y, a, b: (g * b, g * a)),
    "divide": Function(2, "numpy.divide", "div", "{0} / {1}", lambda g, y, a, b: (g / b, -(g / b) * y)),
    "negative": Function(1, "numpy.negative", "neg", "-{0}", lambda g, y, x: (-g,)),
    "power": Function(2, "numpy.power", "pow", "elementary.power({0}, {1})", _power),
    "exp": Function(1, "numpy.exp", "exp", "elementary.exp({0})", lambda g, y, x: (g * y,), True),
    "log": Function(1, "numpy.log", "log", "elementary.log({0})", lambda g, y, x: (g / x,), True),
    "sqrt": Function(1, "numpy.sqrt", "sqrt", "native('sqrt', {0})", lambda g, y, x: (0.5 * g / y,), True),
    "sin": Function(1, "numpy.sin", "sin", "singly(math.sin, {0})", lambda g, y, x: (g * apply("cos", x),), True),
    "cos": Function(1, "numpy.cos", "cos", "singly(math.cos, {0})", lambda g, y, x: (-g * apply("sin", x),), True),
    "tanh": Function(1, "numpy.tanh", "tanh", "elementary.tanh({0})", lambda g, y, x: (g * (1 - y * y),), True),
    "logistic": Function(
        1,
        "scipy.special.expit",
        "sigmoid",
        "1.0 / (1.0 + elementary.exp(-{0}))",
        lambda g, y, x: (g * (y * (1 - y)),),
        True,
    ),
    "max": Function(
        2,
        "numpy.maximum",
        "maximum",
        "elementary.maximum({0}, {1})",
        lambda g, y, a, b: (_share_of_larger(g, a, b), _share_of_larger(g, b, a)),
        True,
    ),
    "min": Function(
        2,
        "numpy.minimum",
        "minimum",
        "elementary.minimum({0}, {1})",
        lambda g, y, a, b: (_share_of_larger(g, b, a), _share_of_larger(g, a, b)),
        True,
    ),
    "less": Function(2, "numpy.less", "lt", "{0} < {1}", _no_gradient),
    "at_least": Function(2, "numpy.greater_equal", "ge", "{0} >= {1}", _no_gradient),  # only in step and seasonal
    "equal": Function(2, "numpy.equal", "eq", "{0}.equals({1})", _no_gradient),
    "where": Function(
        3, "numpy.where", "where", "where({0}, {1}, {2})", lambda g, y, c, a, b: (ZERO, where(c, g, 0), where(c, 0, g))
    ),
    "floor": Function(1, "numpy.floor", "floor", "native('floor', {0})", _no_gradient),
    "expm1": Function(1, "numpy.expm1", "expm1", "elementary.expm1({0})", lambda g, y, x: (g * (y + 1),)),
    "log1p": Function(1, "numpy.log1p", "log1p", "elementary.log1p({0})", lambda g, y, x: (g / (1 + x),)),
    "atan": Function(1, "numpy.arctan", "atan", "singly(math.atan, {0})", lambda g, y, x: (g / (1 + x * x),)),
    "lgamma": Function(
        1, "scipy.special.gammaln", "lgamma", "elementary.lgamma({0})", lambda g, y, x: (g * apply("digamma", x),)
    ),
    # Arises only in gradients, which are never differentiated again.
    "digamma": Function(1, "scipy.special.psi", "digamma", "elementary.digamma({0})", _no_gradient),
    "log_ndtr": Function(1, "scipy.special.log_ndtr", "special.log_ndtr", "normal.log_ndtr({0})", _log_ndtr),
    "gammainc": Function(2, "scipy.special.gammainc", None, "singly(special.gammainc, {0}, {1})", _by_differences),
    "gammaincc": Function(2, "scipy.special.gammaincc", None, "singly(special.gammaincc, {0}, {1})", _by_differences),
    "betainc": Function(3, "scipy.special.betainc", None, "singly(special.betainc, {0}, {1}, {2})", _by_differences),
}
