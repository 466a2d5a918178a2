"""The parser, the derivative and the affine decomposition, against Python's own arithmetic."""

import math
import random

import numpy as np
import pytest

from wrom import InputError
from wrom.algebra.decomposition import decompose, exact_decomposition
from wrom.algebra.derivative import derivative
from wrom.algebra.expression import ONE, symbol
from wrom.algebra.parser import parse
from wrom.algebra.tape import evaluate

NAMES = {name: symbol(name) for name in ("x", "y", "t", "a", "lambda")}
AT = {"x": 0.3, "y": 0.7, "t": 1.1, "a": 2.0, "lambda": -0.4}
UNARY = {
    "sin({})": math.sin,
    "cos({})": math.cos,
    "tanh({})": math.tanh,
    "atan({})": math.atan,
    "erf({})": math.erf,
    "abs({})": abs,
    "-({})": lambda u: -u,
    "({})^2": lambda u: u**2,
    "exp(({})/9)": lambda u: math.exp(u / 9),
    "sqrt(1 + ({})**2)": lambda u: math.sqrt(1 + u**2),
    "log(2 + ({})^2)": lambda u: math.log(2 + u**2),
    "where(x > 0.5, {}, a)": None,
    "where(a < 1, y, {})": None,
}
BINARY = {
    "({}) + ({})": lambda u, v: u + v,
    "({}) - ({})": lambda u, v: u - v,
    "({})*({})": lambda u, v: u * v,
    "({})/(2 + ({})^2)": lambda u, v: u / (2 + v**2),
    "max({}, {})": max,
}


def random_expression(rng, depth):
    """Its text, and a Python function of a point that was built beside the text."""
    if depth == 0:
        leaf = rng.choice([*NAMES, round(rng.uniform(0.1, 3), 2)])
        return str(leaf), lambda at: at.get(leaf, leaf)
    text, f = random_expression(rng, depth - 1)
    if rng.random() < 0.35:
        pattern, g = rng.choice(list(UNARY.items()))
        if "x >" in pattern:
            return pattern.format(text), lambda at: f(at) if at["x"] > 0.5 else at["a"]
        if "a <" in pattern:
            return pattern.format(text), lambda at: at["y"] if at["a"] < 1 else f(at)
        return pattern.format(text), lambda at: g(f(at))
    other, h = random_expression(rng, rng.randrange(depth))
    pattern, g = rng.choice(list(BINARY.items()))
    return pattern.format(text, other), lambda at: g(f(at), h(at))


def value(node, at):
    return float(evaluate(node, at.get))


def cases(count):
    rng = random.Random(1)
    for _ in range(count):
        text, function = random_expression(rng, rng.randint(1, 4))
        yield text, function, [{name: rng.uniform(-2, 2) for name in NAMES} for _ in range(3)]


def test_parsed_values_equal_pythons():
    for text, function, points in cases(400):
        for at in points:
            assert value(parse(text, NAMES), at) == pytest.approx(function(at), 1e-11, 1e-12), text


def test_exact_split_equals_the_expression_and_separates_it():
    separated = 0
    for text, function, points in cases(600):
        if (terms := exact_decomposition(parse(text, NAMES))) is None:
            continue
        separated += len(terms) > 1
        assert not any(theta.in_space or s.parameters or s.in_time for theta, s in terms.items())
        for at in points:
            total = sum(value(theta, at) * value(s, at) for theta, s in terms.items())
            assert total == pytest.approx(function(at), 1e-9, 1e-10), text
    assert separated > 80


def test_split_keeps_the_value_around_parts_that_do_not_split():
    for text, function, points in cases(300):
        terms = decompose(parse(text, NAMES), lambda part: {ONE: part})
        total = sum(value(theta, points[0]) * value(s, points[0]) for theta, s in terms.items())
        assert total == pytest.approx(function(points[0]), 1e-9, 1e-10), text


def test_derivatives_equal_finite_differences():
    for text, function, [at, *_] in cases(300):
        step = 1e-6
        expected = function(at | {"x": at["x"] + step}) - function(at | {"x": at["x"] - step})
        found = value(derivative(parse(text, NAMES), 0), at)
        assert found == pytest.approx(expected / (2 * step), 1e-5, 1e-6), text


@pytest.mark.parametrize(
    "text",
    [
        "tan(x)",
        "asin(x)",
        "acos(x)",
        "sinh(x)",
        "cosh(x)",
        "log10(x)",
        "x^x",
        "a^x",
        "atan2(x, y*x^2)",
        "min(x^2, y)",
    ],
)
def test_derivatives_of_the_rarer_functions(text):
    node = parse(text, NAMES)
    expected = (value(node, AT | {"x": 0.300001}) - value(node, AT | {"x": 0.299999})) / 2e-6
    assert value(derivative(node, 0), AT) == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("8/4/2", 1), ("1 - 2 - 3", -4),
        ("1e-3*.5E+1", 0.005), ("0 < x < y < 1", 1), ("not x > y and 1 > 2 or a == 2", 1),
        ("min(3, a, 5)", 2), ("\u2212lambda", 0.4), ("hypot(3, 4) + ln(e)", 6),
    ],
)  # fmt: skip
def test_precedence_and_spelling(text, expected):
    assert value(parse(text, NAMES), AT) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "terms"),
    [("1/a", 1), ("a*x + 2*a*y", 1), ("sin(x - a*t)", 2), ("exp(a + x)", 1), ("(x - a)^2", 3)],
)
def test_term_counts(text, terms):
    assert len(exact_decomposition(parse(text, NAMES))) == terms


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9**9", "not finite"),
        ("1/0", "not finite"),
        ("x*sqrt(-1)", "not finite"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("x+" * 6000 + "x", "characters"),
        ("lamda", "did you mean 'lambda'"),
        ("sine(x)", "did you mean 'sin'"),
        ("sin(x, y)", "takes 1"),
        ("2x", "expected an operator"),
        ("x +", "found the end"),
        ("__import__('os').getcwd()", "unknown function"),
        ("x.real", "expected an operator"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, NAMES)


def test_a_product_that_would_explode_is_refused():
    names = {f"p{k}": symbol(f"p{k}") for k in range(40)} | NAMES
    with pytest.raises(InputError, match="affine terms"):
        exact_decomposition(parse("*".join(f"(x + p{k})" for k in range(40)), names))


def test_a_long_flat_expression_is_fine():
    node = parse(" + ".join(f"{k}*x" for k in range(1000)), NAMES)
    assert value(node, AT) == pytest.approx(0.3 * np.arange(1000).sum())
