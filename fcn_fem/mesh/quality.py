"""Finding cells that are flat or turned inside out, at any scale."""

import basix
import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.shapes import (
    DIMENSION,
    SIMPLEX,
    batches,
    facet_corners,
    lagrange,
    reference_centre,
)

ROUNDING = 16 * np.finfo(float).eps


def position(point: np.ndarray) -> str:
    """A point as it is written in messages. A zero that was rounded off is 0 again."""
    size = np.abs(point[np.isfinite(point)]).max(initial=0)
    point = np.where(np.abs(point) <= ROUNDING * size, 0, point)
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def jacobians(shape: str, degree: int, nodes: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The Jacobian matrices of cells (first axis) at reference points (second axis)."""
    slopes = lagrange(shape, degree).tabulate(1, where)[1:, :, :, 0].transpose(1, 0, 2)
    return slopes @ (nodes - nodes[:, :1])[:, None]


def check_cells(
    shape: str, degree: int, points: np.ndarray, cells: np.ndarray, prefix: str = ""
) -> np.ndarray:
    """Raise if a cell is flat or tangled. Returns each cell's orientation, 1 or -1."""
    if not np.isfinite(points).all():
        raise InputError(f"{prefix}a node has a coordinate that is NaN or infinite")
    dimension = DIMENSION[shape]
    where = reference_centre(shape)[None]
    if degree > 1 or shape not in SIMPLEX.values():
        lattice = basix.create_lattice(
            basix.CellType[shape], 2 * degree - 1, basix.LatticeType.equispaced, True
        )
        where = np.vstack([where, lattice])
    orientation = np.empty(len(cells), dtype=np.int8)
    for batch in batches(len(cells), max(1, 100_000 // len(where))):
        nodes = points[cells[batch]].astype(np.float64)
        size = np.abs(nodes - nodes[:, :1]).max(axis=(1, 2))
        size[size == 0] = 1
        scaled = jacobians(shape, degree, nodes / size[:, None, None], where)
        volumes = np.linalg.det(scaled)
        # What rounding the coordinates can do to the determinant: a thin cell is not a flat one.
        spans = np.linalg.norm(scaled[:, 0], axis=2)
        faces = sum(np.delete(spans, axis, axis=1).prod(axis=1) for axis in range(dimension))
        noise = ROUNDING * degree**2 * faces * np.abs(nodes).max(axis=(1, 2)) / size
        orientation[batch] = np.sign(volumes[:, 0])
        tangled = (volumes.min(axis=1) < -noise) & (volumes.max(axis=1) > noise)
        measure = ("length", "area", "volume")[dimension - 1]
        for bad, fault in (
            (tangled, "is tangled: it is not convex, or its nodes are out of order"),
            (np.abs(volumes[:, 0]) <= noise, f"is degenerate: it has no {measure}"),
        ):
            if bad.any():
                centre = position(nodes[np.argmax(bad)].mean(axis=0))
                raise InputError(f"{prefix}the {shape} at {centre} {fault}")
    return orientation


def check_neighbours(
    shape: str,
    points: np.ndarray,
    cells: np.ndarray,
    orientation: np.ndarray,
    facet_of_side: np.ndarray,
) -> None:
    """Raise if two cells lie on the same side of a facet that they share.

    Each cell may be numbered either way round, so a negative volume alone is no fault.
    """
    corners, reference = facet_corners(shape), lagrange(shape, 1).points
    ring = corners[:, [0, 1, 3, 2]] if shape == "hexahedron" else corners
    # Whether each reference facet, walked round in this order, faces out of its cell.
    frames = reference[corners[:, : DIMENSION[shape]]] - reference.mean(axis=0)
    facing = orientation[:, None] * np.sign(np.linalg.det(frames)).astype(np.int8)
    walk = cells[:, ring].reshape(-1, ring.shape[1])
    lowest, rows = walk.argmin(axis=1), np.arange(len(walk))
    if ring.shape[1] > 2:
        backwards = walk[rows, (lowest + 1) % ring.shape[1]] > walk[rows, lowest - 1]
    else:
        backwards = lowest == 1
    half = 2 * facet_of_side + ((facing.ravel() > 0) ^ backwards)
    if len(crowded := np.flatnonzero(np.bincount(half)[half] > 1)):
        where = position(points[walk[crowded[0]]].mean(axis=0))
        raise InputError(f"it is tangled: cells overlap at the facet at {where}")
