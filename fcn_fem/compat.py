"""What differs between releases of DOLFINx and PETSc, found by feature where that can be done."""

import ctypes
import weakref
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

JIT_OPTIONS = {"timeout": 120}  # another process may be compiling the same form
_released: list[Any] = []


def free_when_safe(mesh: dolfinx.mesh.Mesh) -> None:
    """Once `mesh` is dropped, keep its communicator until the next call.

    A temporary may die while an exception is on its way up. If its communicator is freed then,
    mpi4py's clean-up loses the exception and never releases a lock.
    """
    _released.clear()
    weakref.finalize(mesh, _released.append, mesh._cpp_object).atexit = False


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The rows of `mesh.geometry.x` that make each local cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "cmaps") else geometry.dofmap


def coordinate_map(mesh: dolfinx.mesh.Mesh) -> Any:
    """The element that maps the reference cell to the cells of the mesh."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(type(geometry), "cmaps") else geometry.cmap


def ghost_mode(dimension: int) -> dolfinx.mesh.GhostMode:
    """No ghost cells, except in 1D: without them 0.11 takes a partition's end for a boundary."""
    return dolfinx.mesh.GhostMode.shared_facet if dimension == 1 else dolfinx.mesh.GhostMode.none


def _partitioner(mode: dolfinx.mesh.GhostMode) -> Any:
    try:
        return dolfinx.mesh.create_cell_partitioner(mode, 2)  # at most two cells share a facet
    except TypeError:
        return dolfinx.mesh.create_cell_partitioner(mode)


def create_mesh(
    comm: MPI.Comm,
    shape: str,
    degree: int,
    points: np.ndarray,
    cells: np.ndarray,
    ghosts: bool = False,
) -> dolfinx.mesh.Mesh:
    """A partitioned mesh, from cells with equispaced nodes, with `ghosts` if asked. Collective."""
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element(
        "Lagrange", shape, degree, variant, shape=(points.shape[1],), dtype=np.float64
    )
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else ghost_mode(points.shape[1])
    partitioner = _partitioner(mode) if comm.size > 1 else None
    # By keyword, because 0.10 swapped the points and the element.
    return dolfinx.mesh.create_mesh(
        comm, cells=cells, x=points, e=ufl.Mesh(element), partitioner=partitioner
    )


def split_edges(mesh: dolfinx.mesh.Mesh, edges: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """Plaza's refinement of straight simplices on one rank, and each new cell's parent.

    The defaults of 0.9 would partition the result and give no parents.
    """
    option = dolfinx.mesh.RefinementOption.parent_cell
    fine, parents, _ = dolfinx.mesh.refine(mesh, edges, partitioner=None, option=option)
    return fine, parents[fine.topology.original_cell_index]  # they come in the order of making


def gmsh_parts(data: Any) -> tuple[Any, Any, Any, dict[str, tuple[int, int]]] | None:
    """The mesh, tags and {name: (dimension, number)} of a gmsh `MeshData`, which 0.9 lacks."""
    if not all(hasattr(data, part) for part in ("mesh", "cell_tags", "physical_groups")):
        return None
    return data.mesh, data.cell_tags, data.facet_tags, dict(data.physical_groups)


def option_was_read(option: str) -> bool:
    """Through the C function, because the petsc4py of DOLFINx 0.9 does not offer it."""
    flag = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, option.encode(), ctypes.byref(flag))
    return bool(flag.value)


def unlimited_line_search() -> dict[str, float]:
    """SNES options without which PETSc before 3.24 caps a step at a length of 1e8, in any unit."""
    return {"snes_linesearch_maxstep": 1e300} if PETSc.Sys.getVersion() < (3, 24) else {}


def interpolation_points(element: Any) -> np.ndarray:
    """A method in 0.9, and a property since."""
    points = element.interpolation_points
    return points() if callable(points) else points
