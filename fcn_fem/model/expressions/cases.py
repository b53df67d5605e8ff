"""Rewriting an expression so that interval arithmetic knows which of its tests go together."""

from collections import Counter
from functools import lru_cache

from fcn_fem.model.expressions.tree import Node, apply, number

MOST_SPLITS = 4  # each doubles the size of the tree
Pair = tuple[Node, ...]


@lru_cache(maxsize=64)
def by_cases(node: Node) -> Node:
    """The expression as where(a < b, …, …) for each pair that it compares more than once.

    Then the bounds of (x < 1)·p + (x >= 1)·q near x = 1 are p and q, not 0 and p + q. The values
    differ only where a = b.
    """
    counts = Counter(frozenset(pair) for part in node.walk() if (pair := _ordered(part)))
    pairs = {frozenset(pair): pair for part in node.walk() if (pair := _ordered(part))}
    for pair in [pair for key, pair in pairs.items() if counts[key] > 1][:MOST_SPLITS]:
        cases = _assuming(node, pair), _assuming(node, pair[::-1])
        node = apply("where", apply("<", *pair), *cases)
    return node


def _ordered(node: Node) -> Pair | None:
    """The sides of an inequality, the lesser first."""
    if node.operation not in ("<", "<=", ">", ">=") or node.variables == {"t"}:
        return None
    return node.arguments if node.operation[0] == "<" else node.arguments[::-1]


def _assuming(node: Node, pair: Pair) -> Node:
    if (sides := _ordered(node)) in (pair, pair[::-1]):
        return number(sides == pair)
    if not node.arguments:
        return node
    return apply(node.operation, *(_assuming(argument, pair) for argument in node.arguments))
