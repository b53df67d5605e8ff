"""The expression tree, and its value on NumPy arrays."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fcn_fem.special import mittag_leffler


def _from_scipy(name: str) -> Callable[[Any], Any]:
    def function(z: Any) -> Any:
        import scipy.special  # slow to load, and most runs never need it

        return getattr(scipy.special, name)(z)

    return function


def _gamma(z: Any) -> Any:
    return math.gamma(z) if np.ndim(z) == 0 and 1e-300 < z < 171 else _from_scipy("gamma")(z)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test as 1 or 0, or NaN where it has nothing to compare."""
    return lambda *args: np.where(np.isnan(args[0]) | np.isnan(args[-1]), np.nan, test(*args))


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(condition == 0, b, np.where(np.isnan(condition), np.nan, a))


def _power(base: Any, exponent: Any) -> Any:
    is_square = isinstance(exponent, float) and exponent == 2
    return np.square(base) if is_square else np.power(base, exponent)


SAME_NAME = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil".split()  # noqa: SIM905
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in SAME_NAME},
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "atan2": (2, np.arctan2),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "erf": (1, _from_scipy("erf")),
    "erfc": (1, _from_scipy("erfc")),
    "gamma": (1, _gamma),
    "mittag_leffler": (2, mittag_leffler),
    "where": (3, _where),
}
TESTS: dict[str, Callable[..., Any]] = {
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.sign(abs(a * b))),
    "or": lambda a, b: np.where((abs(a) > 0) | (abs(b) > 0), 1.0, a + b),
    "not": _truth(np.logical_not),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(np.add, terms),
    "*": np.multiply,
    "/": np.divide,
    "**": _power,
    "negative": np.negative,
    **TESTS,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}
PIECEWISE_CONSTANT = {*TESTS, "sign", "floor", "ceil"}


@dataclass(frozen=True)
class Node:
    """An operation on `arguments`, or a leaf: a "number" or a "variable" with its `value`."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, because parts of a tree serve as keys."""
        return hash((self.operation, self.arguments, self.value))

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.operation == "variable":
            return frozenset([self.value])
        return frozenset().union(*(argument.variables for argument in self.arguments))

    @cached_property
    def _function(self) -> Callable[[Mapping[str, Any]], Any]:
        """The tree as nested closures, which run several times faster than a walk."""
        value = self.value
        if self.operation == "number":
            return lambda values: value
        if self.operation == "variable":
            return lambda values: values[value]
        operation, parts = OPERATIONS[self.operation], [a._function for a in self.arguments]
        if len(parts) == 1:
            (only,) = parts
            return lambda values: operation(only(values))
        if len(parts) == 2:
            (left, right), pair = parts, np.add if self.operation == "+" else operation
            return lambda values: pair(left(values), right(values))
        return lambda values: operation(*[part(values) for part in parts])

    def __call__(self, **values: Any) -> Any:
        """The value; NaN or infinite, without a warning, where it is not defined."""
        with np.errstate(all="ignore"):
            return self._function(values)

    def walk(self) -> Iterator["Node"]:
        """Every node, the arguments before their operation."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self


def number(value: float) -> Node:
    return Node("number", value=float(value))


def apply(operation: str, *arguments: Node) -> Node:
    """The node for an operation, worked out at once if it has no variables."""
    node = arguments[0] if operation == "+" and len(arguments) == 1 else Node(operation, arguments)
    return node if node.variables else number(node())


ZERO, ONE = number(0), number(1)
