"""Interval bounds hold every value of an expression, and close in on it."""

import numpy as np
import pytest

from fcn_fem.model.expressions.intervals import RULES, Interval, enclose
from fcn_fem.model.expressions.parser import parse
from fcn_fem.model.expressions.tree import FUNCTIONS, OPERATIONS

pytestmark = pytest.mark.serial
SYMBOLS = ["+", "-", "*", "/", "^", "%", "<", "<=", ">", ">=", "and", "or"]
TEXTS = [
    *(f"{name}(x)" for name, (count, _) in FUNCTIONS.items() if count == 1 and name != "gamma"),
    *(f"x {symbol} y" for symbol in SYMBOLS),
    *(f"x^{power}" for power in (2, 3, -1, -2, 0.5, -0.5)),
    *(f"{name}(x, y)" for name in ("min", "max", "atan2")),
    *(f"mittag_leffler({alpha}, 3*x)" for alpha in (0.5, 1.8)),
    "gamma(abs(x))", "x*x", "(-1)^floor(x)", "floor(x) == floor(y)", "floor(x) != 1",
    "not floor(x)", "where(x > y, sqrt(x - y), y)", "abs(x % 1.5 - 1) < 0.1 and y^2 < 2",
]  # fmt: skip


def test_every_operation_has_a_rule():
    assert RULES.keys() == OPERATIONS.keys()


@pytest.mark.parametrize("text", TEXTS)
def test_bounds_hold_and_are_tight(text):
    node, random = parse("test", text, "xy", {}), np.random.default_rng(0)
    low = random.uniform(-4, 4, (2, 300))
    for width in (3, 0.2, 1e-9):
        x, y = low[:, None] + width * random.random((2, 20, 300))
        values = node(x=x, y=y)
        box = {name: Interval(at, at + width) for name, at in zip("xy", low, strict=True)}
        bounds, slack = enclose(node, box), 1e-12 * np.abs(values)
        is_inside = (bounds.low <= values + slack) & (values - slack <= bounds.high)
        assert (is_inside | np.isnan(values)).all()
    assert np.array_equal(np.isnan(bounds.low), np.isnan(values[0]))
    assert np.nanmax((bounds.high - bounds.low) / (1 + np.abs(values[0]))) < 1e-5
