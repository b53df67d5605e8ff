"""UFL to tree, so that a formula in the coordinates has bounds however it was written."""

from collections.abc import Iterator, Mapping
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import traverse_unique_terminals

from fcn_fem.model.expressions.tree import Node, apply, number

SAME_NAME = "sin cos tan sinh cosh tanh exp sqrt sign asin acos atan atan2 erf".split()  # noqa: SIM905
OPERATIONS = {
    "Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Abs": "abs", "Ln": "log",
    "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!=", "Conditional": "where",
    "AndCondition": "and", "OrCondition": "or", "NotCondition": "not",
    "MinValue": "min", "MaxValue": "max", **{name.capitalize(): name for name in SAME_NAME},
}  # fmt: skip
MOST_NODES = 5000  # UFL shares its parts, and a tree repeats them


class _NoFormula(Exception):
    pass


def from_ufl(
    expression: Any, time: Any = None, values: Mapping[Any, float] | None = None
) -> Node | None:
    """The scalar with its constants' present values, or None if it holds more than these.

    The constant `time` becomes the variable t, and functions become the numbers in `values`.
    """
    numbers = values or {}
    if any(each not in numbers for each in ufl.algorithms.extract_coefficients(expression)):
        return None
    count = 0

    def translate(part: Any) -> Node:
        nonlocal count
        if (count := count + 1) > MOST_NODES:
            raise _NoFormula
        index: tuple[int, ...] = ()
        if isinstance(part, ufl.classes.Indexed):
            part, index = part.ufl_operands[0], tuple(map(int, part.ufl_operands[1]))
        if isinstance(part, ufl.SpatialCoordinate):
            return Node("variable", value="xyz"[index[0]])
        if isinstance(part, ufl.Coefficient):
            return number(numbers[part])
        if part is time:
            return Node("variable", value="t")
        if isinstance(part, ufl.classes.Variable | ufl.classes.Restricted):
            return translate(part.ufl_operands[0])
        if isinstance(part, fem.Constant):
            return number(part.value[index])
        if isinstance(part, ufl.classes.RealValue | ufl.classes.Zero):
            return number(float(part))
        if type(part).__name__ not in OPERATIONS:
            raise _NoFormula
        return apply(OPERATIONS[type(part).__name__], *map(translate, part.ufl_operands))

    try:
        return translate(expand_indices(expand_derivatives(apply_algebra_lowering(expression))))
    except (_NoFormula, ValueError):  # UFL cannot expand every operator
        return None


def formulas_in_time(
    expression: Any, time: Any, with_space: bool, values: Mapping[Any, float]
) -> Iterator[Node]:
    """The largest scalar parts of `expression` that hold `time`, and are formulas in x and t."""
    seen, waiting = set(), [expression]
    while waiting:
        part = waiting.pop()
        if part in seen or not any(leaf is time for leaf in traverse_unique_terminals(part)):
            continue
        seen.add(part)
        if isinstance(part, ufl.classes.Condition):
            formula = from_ufl(ufl.conditional(part, 1.0, 0.0), time, values)
        elif part.ufl_shape or part.ufl_free_indices or ufl.algorithms.extract_arguments(part):
            formula = None
        else:
            formula = from_ufl(part, time, values)
        if formula is not None and (with_space or formula.variables == {"t"}):
            yield formula
        else:
            waiting += part.ufl_operands
