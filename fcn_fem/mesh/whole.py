"""A whole mesh as plain arrays on one rank: what readers make and refinement works on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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


def as_arrays(whole: WholeMesh) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The mesh as values that JSON can hold and four arrays, from which `from_arrays` makes it."""
    plain: dict[str, Any] = {"shape": whole.shape, "degree": int(whole.degree)}
    arrays = {"points": whole.points, "cells": whole.cells}
    for kind, groups in (("regions", whole.regions), ("boundaries", whole.boundaries)):
        plain[kind] = [group.identity() | {"size": len(group.entities)} for group in groups]
        arrays[kind] = np.concatenate([np.empty(0, np.int64), *(g.entities for g in groups)])
    return plain, arrays


def from_arrays(plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> WholeMesh:
    """The mesh that `as_arrays` took apart. Further entries of either argument are ignored."""

    def groups(kind: str) -> list[Group]:
        parts = np.split(
            arrays[kind], np.cumsum([entry["size"] for entry in plain[kind]], dtype=int)
        )
        return [
            Group(entry["name"], entry["number"], entities)
            for entry, entities in zip(plain[kind], parts[:-1], strict=True)
        ]

    points, cells = arrays["points"], arrays["cells"]
    return WholeMesh(
        plain["shape"], plain["degree"], points, cells, groups("regions"), groups("boundaries")
    )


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
