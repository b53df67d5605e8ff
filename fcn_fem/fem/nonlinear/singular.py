"""The places where a law is not defined: poles, roots and logarithms. And its switches."""

from collections.abc import Callable, Collection, Mapping

from fcn_fem.model.expressions.calculus import is_affine, substituted, variable
from fcn_fem.model.expressions.intervals import Interval
from fcn_fem.model.expressions.tree import ZERO, Node, apply, number

FAR = 1e100  # stands for infinity, whose products with 0 would be NaN


def denominator_of(node: Node) -> Node | None:
    if node.operation == "/":
        return node.arguments[1]
    is_inverse = node.operation == "**" and node.arguments[1].operation == "number"
    return node.arguments[0] if is_inverse and node.arguments[1].value < 0 else None


def _restricted_argument(node: Node) -> Node | None:
    """The argument that must not be negative."""
    if node.operation == "**":
        exponent = node.arguments[1]
        is_whole = exponent.operation == "number" and exponent.value % 1 == 0
        return None if is_whole else node.arguments[0]
    return node.arguments[0] if node.operation in ("sqrt", "log", "log10") else None


def denominators(formula: Node, species: Collection[str]) -> list[Node]:
    """Those that hold a species."""
    found = (denominator_of(part) for part in formula.walk())
    return [*dict.fromkeys(d for d in found if d and not d.variables.isdisjoint(species))]


def may_switch(formula: Node, species: Collection[str]) -> bool:
    """False for sums and products of powers and exponentials of affine terms, which have none."""
    for part in formula.walk():
        if part.variables.isdisjoint(species) or part.operation in ("+", "*", "negative"):
            continue
        inner = part.arguments[part.operation == "/" :]
        is_mild = part.operation in ("/", "**", "sqrt", "exp", "log", "log10")
        if inner and not (is_mild and all(is_affine(each, species) for each in inner)):
            return True
    return False


def continued(
    formula: Node,
    species: Collection[str],
    anywhere: Callable[[Node], Interval],
    bounds: Callable[[], Mapping[str, Interval]],
) -> Node:
    """The same formula within the `bounds` of the species, with no singularity near them.

    The elements overshoot those bounds, and −u/(K + u) has a second, false branch below u = −K. So
    a denominator, or the argument of a root or a logarithm, is kept from falling below half of what
    it is at the nearest state within the bounds. `anywhere` encloses a formula over all states.
    """
    if formula.variables.isdisjoint(species) or not formula.arguments:
        return formula
    parts = [continued(part, species, anywhere, bounds) for part in formula.arguments]
    divisor = denominator_of(formula)
    if (risky := divisor or _restricted_argument(formula)) and risky.variables & {*species}:
        i = 1 if formula.operation == "/" else 0
        low, high = anywhere(parts[i])
        if not ((low > 0 or high < 0) if divisor else low >= 0):
            parts[i] = _kept_from_zero(parts[i], bounds())
    return apply(formula.operation, *parts)


def _kept_from_zero(part: Node, bounds: Mapping[str, Interval]) -> Node:
    nearest = {
        name: apply(
            "min", apply("max", variable(name), number(max(low, -FAR))), number(min(high, FAR))
        )
        for name, (low, high) in bounds.items()
        if low > -FAR or high < FAR
    }
    if part.variables.isdisjoint(nearest):
        return part
    half = apply("*", number(0.5), substituted(part, nearest))
    return apply(
        "where", apply(">=", half, ZERO), apply("max", part, half), apply("min", part, half)
    )
