"""Uniform refinement of every cell shape and degree, by one table of children each.

DOLFINx refines only straight simplices in 0.9, and there its result depends on the partition.
"""

import itertools
from functools import cache

import numpy as np

from fcn_fem.mesh.shapes import (
    CUBE,
    DIMENSION,
    basis,
    batches,
    corner_count,
    distinct_rows,
    facet_corners,
    lagrange,
    nearest,
)
from fcn_fem.mesh.whole import WholeMesh

# A vertex of a child is written as the two vertices of the parent that it lies between.
TRIANGLE_CHILDREN = ["00 01 02", "01 11 12", "02 12 22", "12 02 01"]
TETRAHEDRON_TIPS = ["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"]
# What is left of a tetrahedron is an octahedron, to be cut along one of three diagonals.
DIAGONALS = [((0, 2), (1, 3)), ((0, 3), (1, 2)), ((0, 1), (2, 3))]
OCTAHEDRON_CUTS = [
    ["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
    ["01 02 03 12", "01 03 12 13", "02 03 12 23", "03 12 13 23"],
    ["01 02 03 23", "01 02 12 23", "01 03 13 23", "01 12 13 23"],
]


def refined(whole: WholeMesh) -> WholeMesh:
    """Each cell cut into 2, 4 or 8. Children of a curved cell keep to its curve."""
    shape, degree = whole.shape, whole.degree
    lattice = lagrange(shape, 2 * degree).points
    points, nodes = _nodes_at(whole, lattice, 2 * degree)
    cut = _shortest_diagonal(whole) if shape == "tetrahedron" else np.zeros(len(nodes), dtype=int)

    children = _children(shape)
    child_nodes = basis(shape, 1, lagrange(shape, degree).points) @ children
    on_lattice = nearest(child_nodes, lattice)
    per_parent = children.shape[1]
    cells = np.empty((len(nodes), *on_lattice.shape[1:]), dtype=np.int64)
    for index, table in enumerate(on_lattice):
        cells[cut == index] = nodes[cut == index][:, table]

    def cells_within(parents: np.ndarray) -> np.ndarray:
        return (parents[:, None] * per_parent + np.arange(per_parent)).ravel()

    def sides_within(sides: np.ndarray) -> np.ndarray:
        per_cell = len(facet_corners(shape))
        parents, facets = np.divmod(sides, per_cell)
        first = parents * per_parent * per_cell
        return (first[:, None] + _child_sides(shape)[cut[parents], facets]).ravel()

    return WholeMesh(
        shape,
        degree,
        points,
        cells.reshape(-1, cells.shape[-1]),
        [group.holding(cells_within(group.entities)) for group in whole.regions],
        [group.holding(sides_within(group.entities)) for group in whole.boundaries],
    )


def shared_nodes(
    shape: str, cells: np.ndarray, lattice: np.ndarray, divisions: int
) -> tuple[np.ndarray, int]:
    """Each cell's numbers for the reference points `lattice`, and how many numbers there are.

    Neighbours share a point if it has the same weights on the same vertices, which are whole
    numbers: no distance is compared.
    """
    unit = divisions ** DIMENSION[shape]
    weights = np.rint(basis(shape, 1, lattice) * unit).astype(np.int64)
    support = np.count_nonzero(weights, axis=1)
    nodes = np.empty((len(cells), len(lattice)), dtype=np.int64)
    total = 0
    for size in np.unique(support):
        columns = np.flatnonzero(support == size)
        corners = np.nonzero(weights[columns])[1].reshape(-1, size)
        keys = cells[:, corners] * (unit + 1) + weights[columns[:, None], corners]
        first, which = distinct_rows(np.sort(keys, axis=2).reshape(-1, size))
        nodes[:, columns] = total + which.reshape(len(cells), -1)
        total += len(first)
    return nodes, total


def node_weights(shape: str, degree: int, where: np.ndarray) -> np.ndarray:
    """The `basis`, rounded so that a point on a flat side gets no trace of the nodes off it."""
    weights = basis(shape, degree, where)
    weights[np.abs(weights) < 1e-12] = 0
    return weights


def _nodes_at(
    whole: WholeMesh, lattice: np.ndarray, divisions: int
) -> tuple[np.ndarray, np.ndarray]:
    """New points at the same reference positions in every cell, and each cell's list of them."""
    cells = whole.cells
    nodes, total = shared_nodes(whole.shape, cells, lattice, divisions)
    mapping = node_weights(whole.shape, whole.degree, lattice)
    anchor = np.argmax(mapping, axis=1)
    points = np.empty((total, whole.points.shape[1]))
    for batch in batches(len(cells)):
        old = whole.points[cells[batch]]
        for column, (row, start) in enumerate(zip(mapping, anchor, strict=True)):
            used = np.flatnonzero(row)
            shift = np.einsum("n,cnd->cd", row[used], old[:, used] - old[:, start, None])
            points[nodes[batch, column]] = old[:, start] + shift
    return points, nodes


def _shortest_diagonal(whole: WholeMesh) -> np.ndarray:
    """The cut that keeps each tetrahedron's children in shape. Rounding does not break ties."""
    x = [whole.points[whole.cells[:, corner]] for corner in range(4)]
    lengths = np.array(
        [np.linalg.norm(x[a] - x[c] + (x[b] - x[d]), axis=1) for (a, b), (c, d) in DIAGONALS]
    )
    return np.argmax(lengths <= lengths.min(axis=0) * (1 + 1e-6), axis=0)


@cache
def _children(shape: str) -> np.ndarray:
    """Reference coordinates, indexed by cut, child and vertex."""
    corners = lagrange(shape, 1).points
    if shape in CUBE.values():
        return np.array([[(corners + corner) / 2 for corner in corners]])
    cuts = [TETRAHEDRON_TIPS + cut for cut in OCTAHEDRON_CUTS]
    pairs = [
        [[[int(end) for end in pair] for pair in child.split()] for child in cut]
        for cut in ([TRIANGLE_CHILDREN] if shape == "triangle" else cuts)
    ]
    return corners[np.array(pairs)].mean(axis=-2)


@cache
def _child_sides(shape: str) -> np.ndarray:
    """For each cut and facet of the parent, the sides of the children that cover that facet."""
    children, facets = _children(shape), facet_corners(shape)
    table = []
    for cut, facet in itertools.product(children, facets):
        weights = basis(shape, 1, cut.reshape(-1, cut.shape[-1]))
        on_facet = np.isclose(weights[:, facet].sum(axis=1), 1).reshape(-1, corner_count(shape))
        table.append(np.flatnonzero(on_facet[:, facets].all(axis=2)))
    return np.array(table).reshape(len(children), len(facets), -1)
