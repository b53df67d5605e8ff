"""Which boxes overlap, and which points and segments lie in which cells, for many at once."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.mesh.shapes import (
    DIMENSION,
    SIMPLEX,
    corner_count,
    facet_corners,
    mapped,
    reference_centre,
)

NEWTON_STEPS = 6
SETTLED = 1e-10  # a step in reference coordinates, whose square is below rounding


def box_tree(low: np.ndarray, high: np.ndarray) -> tuple[Any, np.ndarray]:
    """A DOLFINx tree of boxes, and the box that each of its entities stands for."""
    # DOLFINx makes its trees from meshes, and a box is the bounding box of its diagonal. The
    # diagonals are linked into one chain, because it takes quadratic time to order loose cells.
    points = np.stack([low, high], axis=1).reshape(2 * len(low), -1)
    chain = np.arange(len(points) - 1)[:, None] + [0, 1]
    mesh = compat.create_mesh(MPI.COMM_SELF, "interval", 1, points, chain)
    box, is_link = np.divmod(mesh.topology.original_cell_index, 2)
    tree = dolfinx.geometry.bb_tree(mesh, 1, entities=np.flatnonzero(is_link == 0).astype(np.int32))
    return tree, box


def overlapping_boxes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The pairs of different boxes that overlap, sorted, and each both ways round."""
    tree, box = box_tree(low, high)
    first, second = box[dolfinx.geometry.compute_collisions_trees(tree, tree)].T
    codes = np.sort((first * len(low) + second)[first != second])
    return np.column_stack(np.divmod(codes, len(low)))


def distances(shape: str, degree: int, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """An upper bound of each point's distance from its cell, which is 0 for a point inside.

    DOLFINx would measure to the convex hull of a curved cell, and to an absolute tolerance.
    """
    return pulled_back(shape, degree, nodes, points, NEWTON_STEPS)[1]


def pulled_back(
    shape: str, degree: int, nodes: np.ndarray, points: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The reference coordinates ξ of each point p in its cell, and |x(ξ) − p|.

    They come from at most `steps` of Newton's ξ ← P(ξ + J⁻¹(p − x(ξ))), where x maps the reference
    cell to the cell and P puts ξ back into the reference cell.
    """
    is_simplex = shape in SIMPLEX.values()
    nodes, points = nodes - nodes[:, :1], points - nodes[:, 0]
    where = np.tile(reference_centre(shape), (len(points), 1))
    moving = np.arange(len(points))
    for _ in range(1 if is_simplex and degree == 1 else steps):
        new = where[moving]
        x, jacobian = mapped(shape, degree, nodes[moving], new)
        regular = np.linalg.slogdet(jacobian)[0] != 0  # not so where a cell's side is collapsed
        misses = (points[moving] - x)[regular, :, None]
        new[regular] += np.linalg.solve(jacobian[regular], misses)[..., 0]
        new = np.clip(new, 0, 1)
        if is_simplex:
            new /= np.maximum(new.sum(axis=1, keepdims=True), 1)
        change = np.abs(new - where[moving]).max(axis=1)
        where[moving] = new
        if len(moving := moving[change > SETTLED]) == 0:
            break
    return where, np.linalg.norm(mapped(shape, degree, nodes, where)[0] - points, axis=1)


def clipped(
    shape: str, nodes: np.ndarray, start: np.ndarray, end: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last t in [0, 1] at which start + t (end − start) is in each cell.

    Cyrus and Beck's clipping: the cell, taken as straight and widened by `margin`, is where
    n·(x − c) ≤ margin for the centre c and outward normal n of every facet. If the segment misses
    the cell, first > last.
    """
    first, last = np.zeros(len(nodes)), np.ones(len(nodes))
    inner = nodes[:, : corner_count(shape)].mean(axis=1)
    for columns in facet_corners(shape):
        x = nodes[:, columns]
        if DIMENSION[shape] == 2:
            normal = (x[:, 1] - x[:, 0])[:, ::-1] * [1, -1]
        else:
            normal = np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1])
        centre = x.mean(axis=1)
        normal *= np.sign(dot(normal, centre - inner))[:, None]
        room = dot(normal, centre - start) + margin * np.linalg.norm(normal, axis=1)
        rate = dot(normal, end - start)
        crossing = np.divide(room, rate, out=np.where(room < 0, -1.0, 1.0), where=rate != 0)
        first = np.where(rate < 0, np.maximum(first, crossing), first)
        last = np.where(rate < 0, last, np.minimum(last, crossing))
    return first, last


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The scalar products of the rows."""
    return np.einsum("ij,ij->i", first, second)
