"""A whole mesh as plain arrays on one rank: what readers make and refinement works on."""

from dataclasses import dataclass

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.shapes import DIMENSION

FLAT = 1e-9  # of the mesh's extent: what a rotation in a CAD program may leave behind


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """Cells of one shape, with equispaced nodes in the order of Basix.

    Regions hold cell indices. Boundaries hold sides, `cell * facets per cell + local facet`,
    and both sides of an interior facet, so that each of its cells can tell its own rank.
    """

    shape: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    regions: list[Group]
    boundaries: list[Group]


def flattened(points: np.ndarray, shape: str) -> np.ndarray:
    """The points without the trailing coordinates that cells of this shape do not need."""
    dimension = DIMENSION[shape]
    if points.shape[1] < dimension:
        raise InputError(f"its {shape} cells have only {points.shape[1]} coordinates a node")
    extent = np.ptp(points, axis=0)
    rounding = 8 * np.spacing(np.abs(points).max(axis=0))
    varies = extent > FLAT * extent.max() + rounding
    if varies[dimension:].any():
        axis = dimension + int(np.argmax(varies[dimension:]))
        place = "on a line along x" if dimension == 1 else "in a plane of constant z"
        raise InputError(
            f"its cells are {dimension}D ({shape}) and must lie {place}, but {'xyz'[axis]} runs "
            f"from {points[:, axis].min():g} to {points[:, axis].max():g}. Rotate a flat mesh "
            f"into place. If this is the boundary of a body, mesh the body too (gmsh saves it "
            f"only if it is in a physical group)"
        )
    return np.ascontiguousarray(points[:, :dimension], dtype=np.float64)
