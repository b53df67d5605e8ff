"""A cheap proof, by interval arithmetic, that most of an expression holds nothing narrow."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fcn_fem.fem.subgrid.profiles import Profile
from fcn_fem.fem.subgrid.support import Support
from fcn_fem.model.expressions.tree import Node
from fcn_fem.parallel import largest

FAINT = 0.02  # of the datum's range: a lower peak is passed over
MOST_BOXES = 2**18


def screen(support: Support, profile: Profile, reach: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The elements within `reach` of a suspect one, and which are suspect; or None. Collective.

    A lattice of boxes as large as the largest element covers the support. A box is clear if the
    bounds there span less than half of the range, and the values at its corners account for them.
    It is enough that each term and factor is clear, and their bounds are tighter.
    """
    assert isinstance(profile.datum, Node)
    nodes = dict.fromkeys(_terms_and_factors(profile.datum))
    parts = [replace(profile, datum=node) for node in nodes]
    if not (parts := [profile] if profile.is_reciprocal else parts):
        return None
    low, high, extent = support.outline
    counts = np.maximum((high - low) / np.where(extent > 0, extent, 1) + 1e-6, 1).astype(int)
    while math.prod(counts.tolist()) > MOST_BOXES:
        counts = np.maximum(counts // 2, 1)
    edges = [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, counts, strict=True)]
    is_suspect = np.zeros(counts, dtype=bool)
    for part in parts:
        is_suspect |= ~_is_clear(support, part, edges)
    if not is_suspect.any():
        return None

    first = support.first_nodes()
    indices = tuple(np.searchsorted(e[1:-1], x) for e, x in zip(edges, first, strict=True))
    is_suspect = _grown(is_suspect, 1)
    near = np.flatnonzero(_grown(is_suspect, reach)[indices])
    return near, is_suspect[indices][near]


def _terms_and_factors(node: Node) -> Iterator[Node]:
    """The parts that vary in space, of which the expression is a polynomial."""
    if node.variables <= {"t"} or node.operation == "variable":
        return
    last = node.arguments[-1]
    if (
        node.operation in ("+", "*", "negative")
        or (node.operation == "/" and last.variables <= {"t"})
        or (node.operation == "**" and last.value in (2, 3))
    ):
        for argument in node.arguments:
            yield from _terms_and_factors(argument)
    else:
        yield node


def _is_clear(support: Support, profile: Profile, edges: list[np.ndarray]) -> np.ndarray:
    typical = profile.values(support.samples)
    typical = typical[np.isfinite(typical)]
    span = max(largest(support.comm, typical) + largest(support.comm, -typical), 0.0)
    axes = profile.axes(len(edges))
    edges = [along if axis in axes else along[:2] for axis, along in enumerate(edges)]
    least, most = profile.bounds(np.ix_(*(e[:-1] for e in edges)), np.ix_(*(e[1:] for e in edges)))
    lowest = highest = profile.values(np.ix_(*edges))
    for _ in edges:  # each pass takes the first axis, and moves it to the back
        lowest = np.moveaxis(np.minimum(lowest[:-1], lowest[1:]), 0, -1)
        highest = np.moveaxis(np.maximum(highest[:-1], highest[1:]), 0, -1)
    with np.errstate(all="ignore"):
        width = most - least
        is_clear = (width <= span / 2) & (width <= 2 * (highest - lowest) + FAINT * span)
        # A barrier counts even if another part of the body resists far more.
        return is_clear & (most <= 2 * least) if profile.is_reciprocal else is_clear


def _grown(mask: np.ndarray, steps: int) -> np.ndarray:
    """The mask, with all entries that lie within `steps` of it along every axis."""
    mask = mask.copy()
    for axis in range(mask.ndim):
        view = np.moveaxis(mask, axis, 0)
        for _ in range(steps):
            view[1:] |= view[:-1].copy()
            view[:-1] |= view[1:].copy()
    return mask
