"""Expressions: their values, and everything that must be refused."""

import math
import random

import firedrake as fd
import pytest
import ufl
from ufl.algorithms import expand_derivatives

from nsctrl import InputError
from nsctrl.case.definitions import Definitions
from nsctrl.case.symbolic import Evaluator

X, Y = 0.3, 0.7


@pytest.fixture(scope="module")
def value():
    coordinates = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))

    def evaluate(text, **named):
        definitions = Definitions()
        for name, body in named.items():
            definitions.add(name, body)
        definitions.check(text)
        return expand_derivatives(ufl.as_ufl(Evaluator(definitions, coordinates).value(text)))(
            (X, Y)
        )

    return evaluate


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x", 2**-X),
        ("1/2/4 - 1 - 2", -2.875),
        (" .5e1*\n x ", 5 * X),
        ("atan2(y, x) + hypot(x, y)", math.atan2(Y, X) + math.hypot(X, Y)),
        ("min(x, y, 0.1) + max(x, y) + abs(-x)", 0.1 + Y + X),
        ("where(0 < x < y and not y > 1, 1, 2)", 1),
        ("where(x > 1 or y < 0 and x > 0, 1, 2)", 2),
        ("3*(x <= 0.5)", 3),
        ("log(exp(x)) + log10(100)", X + 2),
        ("diff(x^2*y^3, x, y) + diff(3, x)", 6 * X * Y**2),
        ("−π·x²", -math.pi * X**2),
        ("+".join(["x"] * 3000), 3000 * X),
    ],
    ids=lambda case: str(case)[:30],
)
def test_values(value, text, expected):
    assert value(text) == pytest.approx(expected)


def test_definitions_come_in_any_order_and_can_be_differentiated_by(value):
    named = {"f": "lambda*sin(t)", "t": "x*y", "lambda": 2}
    assert value("diff(f, t)", **named) == pytest.approx(2 * math.cos(X * Y))
    assert value("diff(diff(f, t), x)", **named) == pytest.approx(-2 * Y * math.sin(X * Y))


def test_random_expressions_agree_with_python(value):
    rng = random.Random(0)

    def build(depth):
        if depth == 0:
            return rng.choice(["x", "y", "pi", "2", "0.25"])
        a, b = build(depth - 1), build(rng.randrange(depth))
        return rng.choice(
            [
                f"{a} + {b}",
                f"{a} - {b}",
                f"{a}*{b}",
                f"-{a}",
                f"({a})**2",
                f"sin({a})",
                f"{a}/(2 + cos({b}))",
            ]
        )

    for _ in range(150):
        text = build(4)
        assert value(text) == pytest.approx(
            eval(text, vars(math) | {"x": X, "y": Y}), rel=1e-9, abs=1e-9
        ), text


def test_random_text_is_a_value_or_a_clear_error(value):
    rng, words, refused = (
        random.Random(1),
        "x y 1 0 2.5 ( ) ( ) , + - * / ^ < and not where diff sqrt min . [ '".split(),
        0,
    )
    for _ in range(2000):
        definitions, text = Definitions(), " ".join(rng.choices(words, k=rng.randint(1, 6)))
        try:
            definitions.check(text)
            assert ufl.as_ufl(Evaluator(definitions, [X, Y]).value(text)).ufl_shape == ()
        except InputError:
            refused += 1
    assert 1000 < refused < 2000


@pytest.mark.parametrize(
    "text, cause",
    [
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("x.real", "unexpected '.' at character 2"),
        ("[x for x in y]", "unexpected '\\['"),
        ("lambda: 0", "unexpected ':'"),
        ("x if y else 1", "unexpected 'if'"),
        ("'text'", "unexpected"),
        ("x; y", "unexpected ';'"),
        ("2x", "Write a product with"),
        ("sin(x", "ends too early"),
        ("", "ends too early"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin(x, y)", "takes 1 argument"),
        ("t", "unknown name 't'"),
        ("z", "no z on a two-dimensional mesh"),
        ("where(x, 1, 2)", "condition"),
        ("diff(x, 2)", "differentiates by"),
        ("1/0", "not finite"),
        ("x/0", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("9^9^9^9", "not finite"),
        ("1e999", "not finite"),
        ("(" * 500 + "x" + ")" * 500, "limit of 100"),
        ("sin(" * 500 + "x" + ")" * 500, "limit of 100"),
        ("*".join(["x"] * 5000), "limit of 100"),
        ("x+" * 20_000 + "x", "limit of 20,000"),
        ("diff(diff(x, x, x, x), x, x)", "limit of 4"),
    ],
    ids=lambda case: case[:25],
)
def test_refusals(value, text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)


def test_limits_apply_after_definitions_are_expanded(value):
    with pytest.raises(InputError, match="circular definition: a -> b -> a"):
        value("a", a="b + 1", b="2*a")
    with pytest.raises(InputError, match="limit of 100,000"):
        value("a30", a0="x", **{f"a{i + 1}": f"a{i}*a{i}" for i in range(30)})
    with pytest.raises(InputError, match="limit of 100"):
        value("a2000", a0="x", **{f"a{i + 1}": f"a{i}" for i in range(2000)})
