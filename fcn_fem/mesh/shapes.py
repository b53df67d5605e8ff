"""Reference cells, in the numbering of Basix, and the array helpers that work on their rows."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

DIMENSION = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
SIMPLEX = {1: "interval", 2: "triangle", 3: "tetrahedron"}
CUBE = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


def corner_count(shape: str) -> int:
    """The number of vertices of a cell. They are its first nodes."""
    dimension = DIMENSION[shape]
    return 2**dimension if shape in CUBE.values() else dimension + 1


@cache
def facet_corners(shape: str) -> np.ndarray:
    """The vertices of each facet of the reference cell."""
    return np.array(basix.topology(basix.CellType[shape])[-2])


@cache
def edge_corners(shape: str) -> np.ndarray:
    """The two vertices of each edge of the reference cell."""
    return np.array(basix.topology(basix.CellType[shape])[1])


@cache
def lagrange(
    shape: str, degree: int, variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced
) -> basix.finite_element.FiniteElement:
    """The element whose `points` are the nodes of a cell."""
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


def basis(shape: str, degree: int, where: np.ndarray) -> np.ndarray:
    """The weight of each node (columns) at each reference point (rows)."""
    return lagrange(shape, degree).tabulate(0, np.ascontiguousarray(where))[0, :, :, 0]


def reference_centre(shape: str) -> np.ndarray:
    """The centroid of the reference cell."""
    return lagrange(shape, 1).points.mean(axis=0)


def mapped(
    shape: str, degree: int, nodes: np.ndarray, where: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x(ξ) = Σ φ_k(ξ) x_k and its Jacobian ∂x_i/∂ξ_j, in each cell at its row of `where`."""
    table = lagrange(shape, degree).tabulate(1, np.ascontiguousarray(where))[..., 0]
    values = table.transpose(1, 0, 2) @ (nodes - nodes[:, :1])
    return nodes[:, 0] + values[:, 0], values[:, 1:].transpose(0, 2, 1)


def nearest(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The row of `among` that each reference point of `wanted` falls on."""
    return np.linalg.norm(wanted[..., None, :] - among, axis=-1).argmin(axis=-1)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and which of those each row equals.

    Several times faster than `numpy.unique` along an axis.
    """
    order = np.lexsort(rows.T)
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty(len(rows), dtype=np.int64)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which


def batches(length: int, size: int = 20_000) -> Iterator[slice]:
    """Slices that cover an array, to keep its temporaries small."""
    return (slice(start, start + size) for start in range(0, length, size))
