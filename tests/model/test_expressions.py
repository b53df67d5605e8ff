import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fcn_fem as fcn
from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.expressions.separation import separate

pytestmark = pytest.mark.serial
X, T = np.meshgrid(np.linspace(-1.3, 2.1, 6), np.linspace(0.1, 1.7, 5))


def tree(text, **parameters):
    return parse("source", text, "xt", parameters)


def combine(inner):
    """Pairs of text and the value that NumPy gives it."""

    def node(template, function, arity):
        def build(*parts):
            with np.errstate(all="ignore"):
                value = np.asarray(function(*(part[1] for part in parts)), dtype=float)
            assume(np.isfinite(value).all() and np.abs(value).max() < 1e4)
            return template.format(*(f"({part[0]})" for part in parts)), value

        return st.builds(build, *[inner] * arity)

    return st.one_of(
        node("{} + {} - {}", lambda a, b, c: a + b - c, 3),
        node("{} * {}", np.multiply, 2),
        node("{} / (2 + {}^2)", lambda a, b: a / (2 + b**2), 2),
        node("-{}**3", lambda a: -(a**3), 1),
        node("max({}, {})", np.maximum, 2),
        node("where({} < 0.37, {}, {})", lambda c, a, b: np.where(c < 0.37, a, b), 3),
        node("({} > 0.41 and {} < 0.93)", lambda a, b: (a > 0.41) & (b < 0.93), 2),
        node("where((t < 1) | (x > 0), {}, {})", lambda a, b: np.where((T < 1) | (X > 0), a, b), 2),
        *(node(name + "{}", getattr(np, name), 1) for name in ("sin", "exp", "tanh", "abs")),
    )


leaves = st.sampled_from([("x", X), ("t", T), ("pi", np.pi), ("k", 0.75), ("2", 2), ("1e-1", 0.1)])
formulas = st.recursive(leaves, combine, max_leaves=12)


@settings(max_examples=200)
@given(formulas)
def test_value_and_separated_value_equal_numpy(formula):
    text, expected = formula
    node = tree(text, k=0.75)
    assert np.allclose(node(x=X, t=T), expected, rtol=1e-11, atol=1e-11)
    products, rest = separate(node)
    total = sum(g(t=T) * f(x=X) for g, f in products) + (rest(x=X, t=T) if rest else 0)
    assert np.allclose(total, expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=300)
@given(st.text("xt019.eE+-*/^%()<>=,&| sinwhere_[]'\\:\0", max_size=14))
def test_any_text_gives_a_tree_or_an_input_error(text):
    try:
        assert tree(text).variables <= {"x", "t"}
    except fcn.InputError as error:
        assert str(error).startswith("source: in the expression")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2^2 + 2*3^2", 14),
        ("1/2", 0.5),
        ("7 % 4 + (1 < 2 <= 2)", 4),
        ("gamma(0.5)^2", math.pi),
        ("mittag_leffler(0.5, -28)", 0.020136801964214277),
        ("lambda * gamma * µ", 30),
        (" 1 +\n 2 − erf(0)", 3),
        ("+".join(["1"] * 900), 900),
    ],
    ids=lambda value: str(value)[:20],
)
def test_known_values(text, expected):
    assert tree(text, **{"lambda": 2, "gamma": 3, "µ": 5}).value == pytest.approx(expected, 1e-13)


def test_a_branch_not_taken_may_be_undefined():
    ((factor, shape),), rest = separate(tree("where(t > 1 and x > 0, sqrt(t - 1) * log(x), 0)"))
    assert rest is None
    assert factor(t=0.5) * shape(x=-1.0) == 0
    assert factor(t=5.0) * shape(x=math.e) == pytest.approx(2)


def test_only_the_moving_part_is_left_over():
    products, rest = separate(tree("sin(x)*(1 + t) + x^2/t + exp(-(x - t)^2)"))
    assert len(products) == 2
    assert rest == tree("exp(-(x - t)^2)")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sinn(x)", "unknown function 'sinn'.*did you mean 'sin'"),
        ("D*x", "unknown name 'D'"),
        ("__import__('os').getcwd()", "not Python code"),
        ("x.real", "not Python code"),
        ("[x][0]", "not Python code"),
        ("x if t else 1", "not Python code"),
        ("2x", "expected a formula"),
        ("0,5*x", "decimal comma"),
        ("exp(0,5)", "decimal comma"),
        ("x # half", "comments"),
        ("9**9**9", "expected a finite number"),
        ("1/0", "expected a finite number"),
        ("x+" * 6000 + "x", "at most 10000"),
        ("sin(" * 150 + "x" + ")" * 150, "nested more than 100"),
        ("-" * 9000 + "x", "nested more than 100"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused(text, words):
    with pytest.raises(fcn.InputError, match=words):
        tree(text)
