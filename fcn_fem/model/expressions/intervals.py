"""Bounds of an expression over boxes, by interval arithmetic.

Samples can miss a narrow feature, and bounds cannot. They may be too wide where a variable occurs
twice, by an amount that shrinks with the box. Rounding is monotone, so without any outward
rounding they hold the values that floating point gives. Points at which an expression is undefined
are left out, and a box that has no others gets NaN.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fcn_fem.model.expressions.tree import OPERATIONS, Node

GAMMA_MINIMUM = 1.4616321449683623  # where Γ is least on the positive axis


class Interval(NamedTuple):
    """Numbers, or arrays that broadcast."""

    low: Any
    high: Any


def enclose(
    node: Node, box: Mapping[str, Interval], known: dict[Node, Interval] | None = None
) -> Interval:
    """Bounds of `node` while each variable stays in its interval. `known` collects every part's."""
    with np.errstate(all="ignore"):
        return _enclose(node, box, {} if known is None else known)


def _enclose(node: Node, box: Mapping[str, Interval], known: dict[Node, Interval]) -> Interval:
    if node.operation == "number":
        return Interval(node.value, node.value)
    if node.operation == "variable":
        return box[node.value]
    if node not in known:
        parts = [_enclose(argument, box, known) for argument in node.arguments]
        if node.operation == "*" and node.arguments[0] == node.arguments[1]:
            known[node] = _power(parts[0], Interval(2.0, 2.0))
        else:
            known[node] = RULES[node.operation](*parts)
    return known[node]


def _hull(*values: Any) -> Interval:
    return Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _unless(wide: Any, bounds: Interval, low: Any = -np.inf, high: Any = np.inf) -> Interval:
    return Interval(np.where(wide, low, bounds.low), np.where(wide, high, bounds.high))


def _monotone(name: str, least: float = -np.inf, most: float = np.inf) -> Callable[..., Interval]:
    """The rule for a function that only rises or only falls, and is defined on [least, most]."""
    function = OPERATIONS[name]

    def rule(a: Interval) -> Interval:
        return _hull(function(np.maximum(a.low, least)), function(np.minimum(a.high, most)))

    def within(a: Interval) -> Interval:
        return _unless((a.high < least) | (a.low > most), rule(a), np.nan, np.nan)

    return rule if (least, most) == (-np.inf, np.inf) else within


def _rising(name: str) -> Callable[..., Interval]:
    """The rule for an operation that rises with each of its arguments."""
    return lambda *parts: Interval(*(OPERATIONS[name](*ends) for ends in zip(*parts, strict=True)))


def _at_corners(name: str, a: Interval, b: Interval) -> Interval:
    return _hull(*(OPERATIONS[name](x, y) for x in a for y in b))


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _quotient(a: Interval, b: Interval) -> Interval:
    # A zero at an end takes the sign of the inside.
    b = Interval(np.where(b.low == 0, 0.0, b.low), np.where(b.high == 0, -0.0, b.high))
    return _unless((b.low < 0) & (b.high > 0), _at_corners("/", a, b))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) == 0 and b.low == b.high and b.low % 1 == 0:
        base = _magnitude(a) if b.low % 2 == 0 else a
        has_pole = (b.low < 0) & (base.low < 0) & (base.high >= 0)
        return _unless(has_pole, _hull(*(OPERATIONS["**"](end, b.low) for end in base)))
    bounds = _at_corners("**", Interval(np.maximum(a.low, 0.0), np.maximum(a.high, 0.0)), b)
    bounds = _unless(a.high < 0, bounds, np.nan, np.nan)
    # A negative base has a power, of either sign, where the exponent is whole.
    is_signed = (a.low < 0) & (np.ceil(b.low) <= b.high)
    size, exact = _at_corners("**", _magnitude(a), b).high, _at_corners("**", a, b)
    is_fixed = (b.low == b.high) & (a.high < 0)
    return _unless(is_signed, bounds, *_unless(is_fixed, Interval(-size, size), *exact))


def _holds(a: Interval, phase: float, period: float) -> Any:
    """Whether the interval holds phase + k·period, for some whole k."""
    return np.floor((a.high - phase) / period) > np.floor((a.low - phase) / period)


def _wave(name: str, crest: float) -> Callable[..., Interval]:
    def rule(a: Interval) -> Interval:
        ends = _hull(*map(OPERATIONS[name], a))
        return Interval(
            np.where(_holds(a, crest + math.pi, math.tau), -1.0, ends.low),
            np.where(_holds(a, crest, math.tau), 1.0, ends.high),
        )

    return rule


def _tan(a: Interval) -> Interval:
    low, high = np.tan(a.low), np.tan(a.high)
    return _unless((low > high) | (a.high - a.low > 3), Interval(low, high))


def _atan2(y: Interval, x: Interval) -> Interval:
    on_the_cut = (x.low <= 0) & (y.low < 0) & (y.high >= 0)
    return _unless(on_the_cut, _at_corners("atan2", y, x), -math.pi, math.pi)


def _gamma(a: Interval) -> Interval:
    gamma = OPERATIONS["gamma"]
    bounds = _hull(gamma(a.low), gamma(a.high), gamma(np.clip(GAMMA_MINIMUM, a.low, a.high)))
    return _unless((a.low < 0) & (np.ceil(a.low) <= a.high), bounds)


def _mittag_leffler(alpha: Interval, z: Interval) -> Interval:
    """E_α rises everywhere for α ≤ 1. Above that it swings for z < 0, with a slope below 1."""
    ends = _hull(*(OPERATIONS["mittag_leffler"](alpha.low, end) for end in z))
    swing = (np.minimum(z.high, 0) - np.minimum(z.low, 0)) / 2 if alpha.low > 1 else 0.0
    return Interval(np.maximum(ends.low - swing, -1), ends.high + np.minimum(swing, 2))


def _below(name: str) -> Callable[..., Interval]:
    test = OPERATIONS[name]
    return lambda a, b: Interval(test(a.high, b.low), test(a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return RULES["and"](RULES["<="](a, b), RULES["<="](b, a))


def _truth(a: Interval) -> Interval:
    return Interval(*map(np.sign, _magnitude(a)))


def _not(a: Interval) -> Interval:
    low, high = _truth(a)
    return Interval(1 - high, 1 - low)


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    always, ever = _truth(test)
    either = Interval(np.fmin(a.low, b.low), np.fmax(a.high, b.high))
    return _unless(always == 1, _unless(ever == 0, either, *b), *a)


RISING = "sinh tanh exp sign floor ceil atan erf + min max".split()  # noqa: SIM905
RULES: dict[str, Callable[..., Interval]] = {
    **{name: _rising(name) for name in RISING},
    **{name: _monotone(name) for name in ("negative", "erfc")},
    **{name: _monotone(name, 0.0) for name in ("sqrt", "log", "log10")},
    **{name: _monotone(name, -1.0, 1.0) for name in ("asin", "acos")},
    "*": functools.partial(_at_corners, "*"),
    "/": _quotient,
    "**": _power,
    "abs": _magnitude,
    "cosh": lambda a: _rising("cosh")(_magnitude(a)),
    "sin": _wave("sin", math.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": _tan,
    "atan2": _atan2,
    "gamma": _gamma,
    "mittag_leffler": _mittag_leffler,
    "<": _below("<"),
    "<=": _below("<="),
    ">": lambda a, b: RULES["<"](b, a),
    ">=": lambda a, b: RULES["<="](b, a),
    "==": _equal,
    "!=": lambda a, b: _not(_equal(a, b)),
    "and": lambda a, b: _rising("and")(_truth(a), _truth(b)),
    "or": lambda a, b: _rising("or")(_truth(a), _truth(b)),
    "not": _not,
    "where": _where,
}
