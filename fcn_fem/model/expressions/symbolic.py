"""Tree to UFL, for the terms in `u` that UFL must differentiate."""

import math
import operator
from collections.abc import Callable
from typing import Any

import ufl

from fcn_fem.errors import InputError
from fcn_fem.model.expressions.tree import Node


def _truth(condition: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: ufl.conditional(condition(*arguments), 1.0, 0.0)


SAME_NAME = "sin cos tan sinh cosh tanh exp sqrt sign asin acos atan atan2 erf".split()  # noqa: SIM905
IN_UFL: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: sum(terms),
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
    "<": _truth(ufl.lt),
    "<=": _truth(ufl.le),
    ">": _truth(ufl.gt),
    ">=": _truth(ufl.ge),
    "==": _truth(ufl.eq),
    "!=": _truth(ufl.ne),
    "and": _truth(lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": _truth(lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "not": _truth(lambda a: ufl.eq(a, 0)),
    "where": lambda test, a, b: ufl.conditional(ufl.ne(test, 0), a, b),
    "abs": abs,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "erfc": lambda a: 1 - ufl.erf(a),
    **{name: getattr(ufl, name) for name in SAME_NAME},
}


def check_differentiable(name: str, node: Node) -> None:
    for part in node.walk():
        if "u" in part.variables and part.operation not in (*IN_UFL, "variable"):
            raise InputError(f"{name}: {part.operation} cannot be applied to u")


def to_ufl(node: Node, u: Any, coefficient: Callable[[Node], Any]) -> Any:
    """`node` in UFL. Each part free of `u` becomes a `coefficient`, so no number is compiled in."""
    if "u" not in node.variables:
        return coefficient(node)
    if node.operation == "variable":
        return u
    if node.operation == "**" and node.arguments[1].value in (2, 3, 4):
        return math.prod([to_ufl(node.arguments[0], u, coefficient)] * int(node.arguments[1].value))
    return IN_UFL[node.operation](*(to_ufl(part, u, coefficient) for part in node.arguments))
