"""Substituting in an expression, and differentiating it."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fcn_fem.model.expressions.tree import ONE, OPERATIONS, PIECEWISE_CONSTANT, ZERO, Node, apply
from fcn_fem.model.expressions.tree import number as _number

PowerSlope = Callable[[Node, float], Node]  # of a base to an exponent between 0 and 1


def variable(name: str) -> Node:
    return Node("variable", value=name)


def plus(*terms: Node) -> Node:
    return apply("+", *kept) if (kept := [term for term in terms if term != ZERO]) else ZERO


def times(a: Node, b: Node) -> Node:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else apply("*", a, b)


def negative(a: Node) -> Node:
    return ZERO if a == ZERO else apply("negative", a)


def substituted(node: Node, values: Mapping[str, Node]) -> Node:
    """`node` with these expressions in place of its variables."""
    if node.variables.isdisjoint(values):
        return node
    if node.operation == "variable":
        return values[node.value]
    return apply(node.operation, *(substituted(part, values) for part in node.arguments))


def free_parts(node: Node, names: Collection[str]) -> list[Node]:
    """The largest parts that hold none of the variables `names`."""
    if node.variables.isdisjoint(names):
        return [node]
    return [part for argument in node.arguments for part in free_parts(argument, names)]


def evaluated(node: Node, known: dict[Node, Any]) -> Any:
    """The value of `node`, from those of its `known` parts. Every other part is added to them."""
    if node not in known:
        parts = (evaluated(part, known) for part in node.arguments)
        known[node] = (
            node.value if node.operation == "number" else OPERATIONS[node.operation](*parts)
        )
    return known[node]


def _power(base: Node, exponent: float) -> Node:
    return base if exponent == 1 else apply("**", base, _number(exponent))


def _one_and(sign: float, a: Node, exponent: float) -> Node:
    """(1 + sign·a²)^exponent"""
    return _power(plus(ONE, times(_number(sign), _power(a, 2))), exponent)


def _erf_slope(a: Node) -> Node:
    return times(_number(2 / math.sqrt(math.pi)), apply("exp", negative(_power(a, 2))))


SLOPES: dict[str, Callable[[Node], Node]] = {
    "negative": lambda a: _number(-1),
    "sin": lambda a: apply("cos", a),
    "cos": lambda a: negative(apply("sin", a)),
    "tan": lambda a: _power(apply("cos", a), -2),
    "sinh": lambda a: apply("cosh", a),
    "cosh": lambda a: apply("sinh", a),
    "tanh": lambda a: _one_and(-1, apply("tanh", a), 1),
    "exp": lambda a: apply("exp", a),
    "log": lambda a: apply("/", ONE, a),
    "log10": lambda a: apply("/", _number(1 / math.log(10)), a),
    "abs": lambda a: apply("sign", a),
    "asin": lambda a: _one_and(-1, a, -0.5),
    "acos": lambda a: negative(_one_and(-1, a, -0.5)),
    "atan": lambda a: _one_and(1, a, -1),
    "erf": _erf_slope,
    "erfc": lambda a: negative(_erf_slope(a)),
}


def root_of(node: Node) -> tuple[Node, float] | None:
    """The base and exponent, if `node` is a power whose slope is infinite at 0."""
    if node.operation == "sqrt":
        return node.arguments[0], 0.5
    if node.operation == "**" and node.arguments[1].operation == "number":
        return (node.arguments[0], p) if 0 < (p := node.arguments[1].value) < 1 else None
    return None


def _tangent(base: Node, exponent: float) -> Node:
    return times(_number(exponent), _power(base, exponent - 1))


def derivative(node: Node, name: str, root_slope: PowerSlope = _tangent) -> Node:
    """∂`node`/∂`name`. A jump counts for nothing, and a root takes the slope `root_slope`."""
    if name not in node.variables or node.operation in PIECEWISE_CONSTANT:
        return ZERO
    if node.operation == "variable":
        return ONE
    slopes = [derivative(part, name, root_slope) for part in node.arguments]
    if root := root_of(node):
        return times(root_slope(*root), slopes[0])
    match node.operation, node.arguments, slopes:
        case "+", _, _:
            return plus(*slopes)
        case "*", (a, b), (da, db):
            return plus(times(da, b), times(a, db))
        case "/", (_, b), (da, db):
            return apply("/", plus(da, negative(times(node, db))), b)
        case "**", (a, b), (da, db):
            lower = apply("**", a, plus(b, _number(-1)))
            by_exponent = ZERO if db == ZERO else times(times(node, apply("log", a)), db)
            return plus(times(times(b, lower), da), by_exponent)
        case "where", (test, _, _), (_, da, db):
            return apply("where", test, da, db)
        case "min" | "max", (a, b), (da, db):
            return apply("where", apply("<=" if node.operation == "min" else ">=", a, b), da, db)
        case "atan2", (y, x), (dy, dx):
            top = plus(times(x, dy), negative(times(y, dx)))
            return apply("/", top, plus(_power(x, 2), _power(y, 2)))
    return times(SLOPES[node.operation](node.arguments[0]), slopes[0])


def is_affine(node: Node, names: Collection[str]) -> bool:
    """Whether `node` is a sum of multiples of the variables `names`, and a part free of them."""
    holds = [not part.variables.isdisjoint(names) for part in node.arguments]
    if not any(holds):
        return True
    keeps = {"+": True, "negative": True, "*": not all(holds), "/": not holds[-1]}
    keeps["where"] = not holds[0]
    return keeps.get(node.operation, False) and all(is_affine(a, names) for a in node.arguments)


def constant_part(node: Node, names: Collection[str]) -> Node:
    """The part of a formula that `is_affine` which is free of the variables `names`."""
    if node.variables.isdisjoint(names):
        return node
    if node.operation == "variable":
        return ZERO
    parts = [constant_part(part, names) for part in node.arguments]
    if node.operation in ("+", "*"):
        return plus(*parts) if node.operation == "+" else times(*parts)
    values = parts[1:] if node.operation == "where" else parts[:1]
    return ZERO if all(value == ZERO for value in values) else apply(node.operation, *parts)
