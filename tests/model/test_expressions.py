import math

import numpy as np
import pytest

from patchsim_bayes import InputError
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.evaluation import evaluate, value_of
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ONE, apply, name
from patchsim_bayes.model.expressions.parser import parse
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.spec.transitions import is_flow

VALUES = {"a": 1.5, "b": 0.25, "c": 3.0}


def value(text):
    return value_of(parse(text, "here"), {name(key): each for key, each in VALUES.items()})


def random_text(generator, depth):
    if depth == 0:
        return generator.choice(["a", "b", "c", "2", "0.5", "1e-1"])
    left, right = (random_text(generator, generator.integers(depth)) for _ in range(2))
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "({}) * ({})", "-{} + {}", "a ** -b * {} - ({})"]
    return generator.choice([*forms, "max({}, {}, b)", "tanh({}) ** 2 / ({})"]).format(left, right)


def test_random_expressions_mean_what_they_do_in_python_and_survive_printing():
    generator = np.random.default_rng(0)
    for _ in range(300):
        text = random_text(generator, 5)
        try:
            expected = eval(text, {"tanh": math.tanh}, dict(VALUES))
        except ZeroDivisionError:
            continue
        assert value(text) == pytest.approx(expected, rel=1e-12), text
        assert value(written(parse(text, "here"))) == pytest.approx(expected, rel=1e-3, abs=1e-3), text


def test_powers_bind_tighter_than_signs_and_group_to_the_right():
    assert (value("-2 ** 2"), value("2 ** 3 ** 2"), value("2 ** -1")) == (-4, 512, 0.5)


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os').system('true')", "a.real", "a[0][1]", "lambda x: x", "a if b else c", "a; b", "a b", "2a"),
        *("9 ** 9 ** 9", "a ** 1e9", "1e999", "1 / 0", "log(0)", "exp(1, 2)", "min(1)", "(a", "a +", "a ^ 2"),
        *("2026-01-20", "step(t - 2020-03-15)"),
        pytest.param("(" * 500 + "a" + ")" * 500, id="deep"),
        pytest.param("-" * 5000 + "a", id="signs"),
        pytest.param("a + " * 5000 + "a", id="long"),
    ],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError, match=r"^here: "):
        parse(text, "here")


def test_scrambled_text_parses_or_is_refused():
    generator, parsed = np.random.default_rng(1), 0
    pieces = ["a", "1", ".", "e", "(", ")", ",", "*", "-", "/", "exp", "flow", "²", "٣", " ", "\n", "'"]
    for _ in range(5000):
        try:
            parse("".join(generator.choice(pieces, generator.integers(1, 7))), "here")
            parsed += 1
        except InputError:
            pass
    assert 100 < parsed < 4000


@pytest.mark.parametrize("op", [op for op in FUNCTIONS if op not in ("where", "digamma")])
def test_each_pullback_matches_finite_differences(op):
    leaves = [name(each) for each in "abc"[: FUNCTIONS[op].arity]]
    given = dict(zip(leaves, [2.3, 1.4, 0.6][-len(leaves) :], strict=True))
    result = apply(op, *leaves)
    for leaf, partial in zip(leaves, evaluate(pull_back([(result, ONE)], leaves), given), strict=True):
        up, down = (float(value_of(result, given | {leaf: given[leaf] + step})) for step in (1e-6, -1e-6))
        assert partial == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, True) for text in ("g * I", "I ** a / b", "min(I, beds)", "g * I / (1 + I)", "1 - exp(-I)")),
        *((text, False) for text in ("g", "g * R / (I + R)", "g * I + 1", "step(t - 9) / (I + R)", "0 * g", "foi(I)")),
    ],
)
def test_a_rate_is_a_flow_only_if_it_names_its_source_and_vanishes_with_it(text, expected):
    assert is_flow(parse(text, "here"), "I") is expected
