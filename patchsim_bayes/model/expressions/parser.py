"""Text to expressions. Python's own parser is no use here: `lambda` is a rate, and nothing may be executed."""

import math
import re
from collections.abc import Iterable
from typing import NoReturn

from patchsim_bayes.errors import InputError, counted, listed, nearest, quoted
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import Expr, constant, literal, name, node

MAX_LENGTH = 10_000
MAX_DEPTH = 60
MAX_EXPONENT = 1000

NAME = re.compile(r"[^\W\d]\w*")
INDEXED = re.compile(rf"({NAME.pattern})\s*\[([^\[\]]*)\]")  # a name, and its indices or their values
_TOKEN = re.compile(
    rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\N{{MINUS SIGN}}]?[0-9]+)?|{NAME.pattern}(?:\s*\[[^\[\]]*\])?|\*\*|\S"
)
_QUOTED = re.compile(r""""(?:[^"]|"")+"|'(?:[^']|'')+'|`[^`]+`""")
_DATE = re.compile(r"(?<![\w.])(?:1[6-9]|2[01])[0-9]{2}-[01][0-9]-[0-3][0-9](?![\w.])")  # or it would be a subtraction
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_UNLIMITED = MAX_LENGTH

# The fewest and most arguments of each function that a config may call.
_CALLS = {op: (function.arity, function.arity) for op, function in FUNCTIONS.items() if function.public}
_CALLS |= {"min": (2, _UNLIMITED), "max": (2, _UNLIMITED), "step": (1, 1), "foi": (1, 2), "flow": (2, 2)}
_CALLS |= {"spread": (1, 1), "seasonal": (2, _UNLIMITED), "sum": (1, 1), "total": (1, 1), "average": (1, 1)}
_CALLS |= {"patch_mean": (1, 1)}


def parse(written: str, place: str, more: Iterable[str] = ()) -> Expr:
    """`more` are further functions of one argument."""
    parser = _Parser(written, place, more=more)
    expression = parser.sum()
    parser.expect("")
    return expression


def parse_call(written: str, place: str) -> tuple[str, tuple[Expr, ...]]:
    """A distribution such as `Gamma(5, 1)` or `Poisson`, as its name and arguments. A name in it may be quoted."""
    parser = _Parser(written, place, quotes=True)
    head = parser.take()
    if not NAME.fullmatch(head):
        raise InputError(place, f"{quoted(written)} is not a distribution.", "Write one such as Gamma(5, 1).")
    args = parser.arguments() if parser.peek() == "(" else ()
    parser.expect("")
    return head, args


def _with_plain_minus(token: str) -> str:
    return token if _QUOTED.match(token) else token.replace("\N{MINUS SIGN}", "-")


class _Parser:
    def __init__(self, written: str, place: str, quotes: bool = False, more: Iterable[str] = ()) -> None:
        self._calls = _CALLS | dict.fromkeys(more, (1, 1))
        self._written, self._place, self._quotes = written, place, quotes
        if len(written) > MAX_LENGTH:
            self._fail(f"is longer than {MAX_LENGTH} characters.", "Name its parts under Parameters.")
        if date := _DATE.search(INDEXED.sub("", _QUOTED.sub("", written))):
            self._fail(f"has the date {date[0]}, where only numbers can stand.", "Give it in days since t = 0.")
        tokens = re.findall(f"{_QUOTED.pattern}|{_TOKEN.pattern}" if quotes else _TOKEN, written)
        self._tokens = [_with_plain_minus(token) for token in reversed(tokens)]
        self._depth = 0

    def peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def take(self) -> str:
        return self._tokens.pop() if self._tokens else ""

    def expect(self, wanted: str) -> None:
        if (token := self.take()) != wanted:
            self._unexpected(token)

    def sum(self) -> Expr:
        left = self._product()
        while self.peek() in ("+", "-"):
            left = self._operation(_OPERATORS[self.take()], left, self._product())
        return left

    def arguments(self) -> tuple[Expr, ...]:
        self.expect("(")
        args = [] if self.peek() == ")" else [self.sum()]
        while self.peek() == ",":
            self.take()
            args.append(self.sum())
        self.expect(")")
        return tuple(args)

    def _product(self) -> Expr:
        left = self._signed()
        while self.peek() in ("*", "/"):
            left = self._operation(_OPERATORS[self.take()], left, self._signed())
        return left

    def _signed(self) -> Expr:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self._fail(f"is nested more than {MAX_DEPTH} deep.", "Name its parts under Parameters.")
        if self.peek() in ("+", "-"):
            result = self._operation("negative", self._signed()) if self.take() == "-" else self._signed()
        else:
            result = self._power()
        self._depth -= 1
        return result

    def _power(self) -> Expr:
        base = self._atom()
        if self.peek() != "**":
            return base
        self.take()
        exponent = self._signed()
        if exponent.op == "constant" and abs(exponent.payload) > MAX_EXPONENT:
            self._fail(f"has a power of {exponent.payload:g}.", f"Keep powers within {MAX_EXPONENT}.")
        if base.op != "constant" and exponent.op == "constant" and float(exponent.payload).is_integer():
            exponent = literal(exponent.payload)  # a whole power is smooth everywhere, which is structure
        return self._operation("power", base, exponent)

    def _atom(self) -> Expr:
        token = self.take()
        if token == "(":
            inner = self.sum()
            self.expect(")")
            return inner
        if NAME.fullmatch(token):
            return self._call(token) if self.peek() == "(" else name(token)
        if INDEXED.fullmatch(token):
            return name("".join(token.split()))
        if _QUOTED.fullmatch(token):
            return name(token[1:-1].replace(2 * token[0], token[0]).strip())
        if not re.match(r"\.?[0-9]", token):
            self._unexpected(token)
        return self._number(float(token))

    def _call(self, function: str) -> Expr:
        if function not in self._calls:
            hint = f"{nearest(function, self._calls)}There are {listed(self._calls, 30)}."
            self._fail(f"calls {quoted(function)}, which is not a function.", hint)
        args = self.arguments()
        fewest, most = self._calls[function]
        if not fewest <= len(args) <= most:
            wanted = f"{fewest} or more" if most == _UNLIMITED else " or ".join(map(str, sorted({fewest, most})))
            self._fail(f"gives {function} {counted(len(args), 'argument')}.", f"It takes {wanted}.")
        if function == "seasonal" and len(args) % 2:
            self._fail("gives seasonal an end without a value.", "Write seasonal(end1, value1, end2, value2, ...).")
        while function in ("min", "max") and len(args) > 2:
            args = (self._operation(function, *args[:2]), *args[2:])
        return self._operation(function, *args)

    def _operation(self, op: str, *args: Expr) -> Expr:
        result = node(op, args)
        if op in FUNCTIONS and all(arg.op == "constant" for arg in args):
            return self._number(float(value_of(result)))
        return result

    def _number(self, value: float) -> Expr:
        if not math.isfinite(value):
            self._fail("does not give a finite number.", "Look for a huge power, a division by 0 or a log of 0.")
        return constant(value)

    def _unexpected(self, token: str) -> NoReturn:
        if not token:
            self._fail("ends too early.", "Look for a missing bracket or value.")
        remedy = "An expression holds only numbers, names, + - * / **, brackets and function calls."
        if self._quotes:
            remedy += ' Put the name of a column in quotes, as in Binomial("all tests").'
        hints = {"^": "Write powers with **.", ",": "Write numbers without commas, as 1234.5."}
        self._fail(f"has an unexpected {quoted(token)}.", hints.get(token, remedy))

    def _fail(self, cause: str, remedy: str) -> NoReturn:
        raise InputError(self._place, f"{quoted(self._written)} {cause}", remedy)
