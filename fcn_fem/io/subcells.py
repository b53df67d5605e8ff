"""Straight cells through all the nodes of a space, which any viewer can draw at any degree."""

import itertools

import numpy as np

from fcn_fem.fem.nodes import Nodes
from fcn_fem.mesh.shapes import SIMPLEX, lagrange, nearest

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE_CORNERS = {2: SQUARE, 3: [(*corner, z) for z in (0, 1) for corner in SQUARE]}  # as in VTK
# The corners next to corner 0, and the order that turns a cell inside out.
HANDEDNESS = {
    "interval": ([1], [1, 0]),
    "triangle": ([1, 2], [0, 2, 1]),
    "quadrilateral": ([1, 3], [0, 3, 2, 1]),
    "tetrahedron": ([1, 2, 3], [0, 2, 1, 3]),
    "hexahedron": ([1, 3, 4], [0, 3, 2, 1, 4, 7, 6, 5]),
}


def subcells(nodes: Nodes) -> np.ndarray:
    """On rank 0, each cell cut into degree^dimension of its shape, as rows of nodes. Collective."""
    space = nodes.space
    shape, sampler = space.mesh.topology.cell_name(), space.sampler
    table = _table(shape, space.dimension, space.degree)
    local = nodes.index[sampler.dofs[: sampler.cell_count]][:, table].reshape(-1, table.shape[1])
    pieces = space.comm.gather(local)
    if pieces is None:
        return local[:0]
    cells = np.concatenate(pieces)
    neighbours, mirrored = HANDEDNESS[shape]
    edges = nodes.points[cells[:, neighbours]] - nodes.points[cells[:, :1]]
    inside_out = np.linalg.det(edges) < 0  # viewers would integrate these with a minus sign
    cells[inside_out] = cells[inside_out][:, mirrored]
    return cells[np.lexsort(cells.T[::-1])]


def _table(shape: str, dimension: int, degree: int) -> np.ndarray:
    """The local nodes of each piece of the reference cell."""
    origins = np.array(list(np.ndindex(*[degree] * dimension)))
    if shape in SIMPLEX.values():
        # Freudenthal's cut: the paths along the edges of unit cubes that keep a ≥ b ≥ c.
        turns = np.array(list(itertools.permutations(np.eye(dimension))))
        paths = np.cumsum(np.pad(turns, [(0, 0), (1, 0), (0, 0)]), axis=1)
        corners = -np.diff(origins[:, None, None] + paths, append=0)
        corners = corners[(corners >= 0).all(axis=(2, 3))]
    else:
        corners = origins[:, None] + np.array(CUBE_CORNERS[dimension])
    return nearest(corners / degree, lagrange(shape, degree).points)
