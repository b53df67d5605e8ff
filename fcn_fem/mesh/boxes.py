"""Intervals, rectangles and boxes with named sides."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.errors import InputError, choice, count, finite, positive
from fcn_fem.mesh.domain import Domain
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.memory import require_room
from fcn_fem.mesh.shapes import CUBE, SIMPLEX, facet_corners
from fcn_fem.mesh.transfer import connect, facets_of_cells


def box(
    cells: Sequence[int] | int,
    size: Sequence[float] | float | None = None,
    *,
    origin: Sequence[float] | float | None = None,
    cell: str = "simplex",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box in 1 to 3 dimensions, with `cells` equal divisions along each axis. Collective.

    It runs from `origin` (0) to `origin + size` (1). Its sides are "xmin", "xmax", "ymin", ...,
    numbered from 1. `cell` is "simplex", or "quadrilateral" in 2D and "hexahedron" in 3D.
    """
    divisions = _entries("cells", cells, count)
    dimension = len(divisions)
    lengths = [1.0] * dimension if size is None else _entries("size", size, positive, dimension)
    start = [0.0] * dimension if origin is None else _entries("origin", origin, finite, dimension)
    known = dict.fromkeys(["simplex", SIMPLEX[dimension], CUBE[dimension]])
    shape = SIMPLEX[dimension] if choice(f"{dimension}D cell", cell, known) == "simplex" else cell
    per_division = math.factorial(dimension) if shape == SIMPLEX[dimension] else 1
    require_room(comm, f"cells = {cells!r}", shape, per_division * math.prod(divisions))
    for low, length, parts in zip(start, lengths, divisions, strict=True):
        if not length / parts > 1000 * np.spacing(abs(low) + length):
            raise InputError(
                f"origin: at {low:g}, cells of size {length / parts:g} are lost to rounding; "
                "expected an origin nearer to 0"
            )

    mesh = _unit_box(comm, divisions, shape)
    connect(mesh)
    x = mesh.geometry.x[:, :dimension]
    steps = np.rint(x * divisions)
    x[:] = start + steps / divisions * lengths
    return Domain._from_parts((mesh, [], _sides(mesh, steps, divisions)))


def _entries(
    name: str, given: Any, check: Callable[[str, object], Any], length: int | None = None
) -> list[Any]:
    entries = given.tolist() if isinstance(given, np.ndarray) else given
    entries = [entries] if isinstance(entries, numbers.Real) else entries
    allowed = [1, 2, 3] if length is None else [length]
    if not isinstance(entries, list | tuple) or len(entries) not in allowed:
        expected = "1 to 3 numbers" if length is None else f"{length} number(s), as in cells"
        raise InputError(f"{name}: got {given!r}, expected a list of {expected}")
    return [check(name, entry) for entry in entries]


def _unit_box(comm: MPI.Comm, divisions: list[int], shape: str) -> dolfinx.mesh.Mesh:
    """Of size 1, because DOLFINx holds a box's size to an absolute tolerance."""
    options = {"dtype": np.float64, "ghost_mode": compat.ghost_mode(len(divisions))}
    if len(divisions) == 1:
        return dolfinx.mesh.create_unit_interval(comm, *divisions, **options)
    create = (
        dolfinx.mesh.create_unit_square if len(divisions) == 2 else dolfinx.mesh.create_unit_cube
    )
    return create(comm, *divisions, cell_type=dolfinx.mesh.to_type(shape), **options)


def _sides(mesh: dolfinx.mesh.Mesh, steps: np.ndarray, divisions: list[int]) -> list[Group]:
    """The facets whose vertices are all on the first or last grid line of an axis."""
    nodes, facets = compat.geometry_dofmap(mesh), facets_of_cells(mesh)
    corners = facet_corners(mesh.topology.cell_name())
    sides: list[Group] = []
    for axis, parts in enumerate(divisions):
        for end, line in (("min", 0), ("max", parts)):
            on_side = (steps[:, axis] == line)[nodes]
            near = np.flatnonzero(on_side) // nodes.shape[1]
            found = facets[near][on_side[near][:, corners].all(axis=2)]
            sides.append(Group("xyz"[axis] + end, len(sides) + 1, np.unique(found)))
    return sides
