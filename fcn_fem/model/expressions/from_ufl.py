"""UFL to tree, so that a formula in the coordinates has bounds however it was written."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from fcn_fem.model.expressions.symbolic import SAME_NAME
from fcn_fem.model.expressions.tree import Node, apply, number

OPERATIONS = {
    "Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Abs": "abs", "Ln": "log",
    "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!=", "Conditional": "where",
    "AndCondition": "and", "OrCondition": "or", "NotCondition": "not",
    "MinValue": "min", "MaxValue": "max", **{name.capitalize(): name for name in SAME_NAME},
}  # fmt: skip
MOST_NODES = 5000  # UFL shares its parts, and a tree repeats them


class _NoFormula(Exception):
    pass


def from_ufl(expression: Any) -> Node | None:
    """The scalar with its constants' present values, or None if it holds more than these."""
    if ufl.algorithms.extract_coefficients(expression):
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
