"""Text to tree. Python's own parser reads the syntax, and only listed parts of it are accepted."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping
from functools import reduce

from fcn_fem.errors import InputError, finite, unknown
from fcn_fem.model.expressions.tree import FUNCTIONS, Node, apply, number

LONGEST = 10_000  # characters
DEEPEST = 100  # nested operations; the terms of one sum count as one
RESERVED = ("x", "y", "z", "t", "u", "pi")
SYNONYMS = {
    "ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2",
    "minimum": "min", "maximum": "max",
}  # fmt: skip
SYMBOLS: dict[type, str] = {
    ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.USub: "negative",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or", ast.Not: "not",
}  # fmt: skip
TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "&": " and ", "|": " or "})


def checked_parameters(parameters: Mapping[str, float] | None) -> dict[str, float]:
    """A copy of `parameters`, if expressions can use all of them."""
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters: got {parameters!r}, expected names with numbers")
    for name in parameters or {}:
        is_name = isinstance(name, str) and name.isidentifier()
        if not is_name or name in RESERVED or (keyword.iskeyword(name) and name != "lambda"):
            raise InputError(
                f"parameters: got the name {name!r}, expected letters, digits and underscores, "
                f"and none of {', '.join(RESERVED)}"
            )
    return {name: finite(f"parameter {name}", value) for name, value in (parameters or {}).items()}


def parse(
    name: str, text: str, variables: Collection[str], parameters: Mapping[str, float]
) -> Node:
    """The tree of `text`, with the parameters put in. Errors are blamed on argument `name`."""
    try:
        return _Builder(variables, parameters).build(_syntax(text), depth=0)
    except InputError as error:
        shown = text if len(text) <= 80 else f"{text[:77]}..."
        raise InputError(f"{name}: in the expression {shown!r}: {error}") from None


def _syntax(text: str) -> ast.expr:
    if len(text) > LONGEST:
        raise InputError(f"got {len(text)} characters, expected at most {LONGEST}")
    if "#" in text:
        raise InputError("got '#', expected a formula without comments")
    source = re.sub(r"\blambda\b", "lambda_", " ".join(text.translate(TYPOGRAPHY).split()))
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(f"it is nested more than {DEEPEST} deep") from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error))
        if "nested" in cause:
            raise InputError(f"it is nested more than {DEEPEST} deep") from None
        raise InputError(f"{cause}; expected a formula such as 2*sin(pi*x){_hint(text)}") from None


def _hint(text: str) -> str:
    return ". Write a decimal comma as a point" if re.search(r"\d, ?\d", text) else ""


class _Builder:
    def __init__(self, variables: Collection[str], parameters: Mapping[str, float]) -> None:
        self.leaves = {name: Node("variable", value=name) for name in variables}
        self.leaves["pi"] = number(math.pi)
        self.leaves |= {name: number(value) for name, value in parameters.items()}
        # The spelling that Python's parser gives each name.
        self.spelt = {unicodedata.normalize("NFKC", name): name for name in self.leaves}
        self.spelt.setdefault("lambda_", "lambda")

    def build(self, syntax: ast.expr, depth: int) -> Node:
        if depth > DEEPEST:
            raise InputError(f"it is nested more than {DEEPEST} deep")
        node = self._translate(syntax, depth + 1)
        if node.operation == "number" and not math.isfinite(node.value):
            raise InputError(f"{ast.unparse(syntax):.60} is {node.value}, expected a finite number")
        return node

    def _translate(self, syntax: ast.expr, depth: int) -> Node:
        match syntax:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return number(value if value < 1e308 else math.inf)
            case ast.Name(id=name):
                if self.spelt.get(name) not in self.leaves:
                    raise unknown("name", self.spelt.get(name, name), self.leaves)
                return self.leaves[self.spelt[name]]
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(syntax, depth)
            case ast.BinOp(left, ast.Mod(), right):
                a, b = self.build(left, depth), self.build(right, depth)
                if any(node.operation == "floor" for part in (a, b) for node in part.walk()):
                    raise InputError("% cannot be applied to floor or to another %")
                whole = apply("*", b, apply("floor", apply("/", a, b)))
                return apply("+", a, apply("negative", whole))
            case ast.BinOp(left, op, right) if type(op) in SYMBOLS:
                return apply(SYMBOLS[type(op)], self.build(left, depth), self.build(right, depth))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.build(operand, depth)
            case ast.UnaryOp(op, operand) if type(op) in SYMBOLS:
                return apply(SYMBOLS[type(op)], self.build(operand, depth))
            case ast.BoolOp(op, values):
                parts = [self.build(value, depth + len(values)) for value in values]
                return reduce(lambda a, b: apply(SYMBOLS[type(op)], a, b), parts)
            case ast.Compare(left, ops, rest) if all(type(op) in SYMBOLS for op in ops):
                return self._chain([left, *rest], [SYMBOLS[type(op)] for op in ops], depth)
            case ast.Call(ast.Name(id=name), arguments, []):
                return self._call(SYNONYMS.get(name, name), syntax, arguments, depth)
        raise InputError(
            f"{ast.unparse(syntax):.60} is not allowed; expected numbers, names, + - * / ** ^ %, "
            f"comparisons and functions, not Python code{_hint(ast.unparse(syntax))}"
        )

    def _sum(self, syntax: ast.expr, depth: int) -> Node:
        terms = []
        while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
            term = self.build(syntax.right, depth)
            terms.append(term if isinstance(syntax.op, ast.Add) else apply("negative", term))
            syntax = syntax.left
        return apply("+", self.build(syntax, depth), *reversed(terms))

    def _chain(self, operands: list[ast.expr], symbols: list[str], depth: int) -> Node:
        parts = [self.build(operand, depth + len(symbols)) for operand in operands]
        # Shared operands double the work at each level, so nesting them would never finish.
        if any(node.operation == "and" for part in parts[1:-1] for node in part.walk()):
            raise InputError("the middle of a chain of comparisons cannot hold another chain")
        links = [apply(symbol, *parts[i : i + 2]) for i, symbol in enumerate(symbols)]
        return reduce(lambda a, b: apply("and", a, b), links)

    def _call(self, name: str, call: ast.expr, arguments: list[ast.expr], depth: int) -> Node:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        if len(arguments) != FUNCTIONS[name][0]:
            raise InputError(
                f"{name} got {len(arguments)} arguments, expected {FUNCTIONS[name][0]}"
                f"{_hint(ast.unparse(call))}"
            )
        parts = [self.build(argument, depth) for argument in arguments]
        if name == "mittag_leffler" and (parts[0].variables or not 0 < parts[0].value <= 2):
            raise InputError("mittag_leffler(alpha, z) needs a constant alpha, above 0 and up to 2")
        return apply(name, *parts)
