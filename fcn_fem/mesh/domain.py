"""A mesh with its regions and boundaries."""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.errors import InputError, count, warn
from fcn_fem.mesh.contacts import doubt_contacts
from fcn_fem.mesh.groups import Group, select
from fcn_fem.mesh.memory import require_room
from fcn_fem.mesh.quality import check_cells
from fcn_fem.mesh.refinement import refined
from fcn_fem.mesh.shapes import DIMENSION, lagrange
from fcn_fem.mesh.tags import groups_from_tags
from fcn_fem.mesh.transfer import Parts, collect, connect, equispaced, spread
from fcn_fem.mesh.whole import flattened
from fcn_fem.parallel import together


class Domain:
    """A DOLFINx mesh with its regions (groups of cells) and boundaries (groups of facets).

    `box` and `read_mesh` make one. The constructor, which is collective, takes a mesh of your
    own, with names as `{name: number}`. That mesh is used as it is, unless it has single
    precision, spare coordinates (a flat mesh stored in 3D), or is 1D and partitioned without ghost
    cells: then `mesh` is a copy. Cells that touch or overlap without being joined give a warning.

    Every rank has the same lists of groups. Groups may overlap, and a boundary may be interior.
    """

    mesh: dolfinx.mesh.Mesh
    regions: list[Group]
    boundaries: list[Group]

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        *,
        region_names: Mapping[str, int] | None = None,
        boundary_names: Mapping[str, int] | None = None,
    ) -> None:
        _check_own_mesh(mesh)
        connect(mesh)
        dimension = mesh.topology.dim
        regions = groups_from_tags(mesh, dimension, cell_tags, region_names, "cell_tags")
        boundaries = groups_from_tags(mesh, dimension - 1, facet_tags, boundary_names, "facet_tags")
        parts = mesh, regions, boundaries
        if _needs_copy(mesh):
            compat.free_when_safe(mesh)
            parts = _copy(parts)
        self._given = mesh  # `as_domain` knows it by its id, which must not be reused
        self._adopt(parts)
        for doubt in doubt_contacts(self.mesh):
            warn(f"mesh: {doubt}")

    @classmethod
    def _from_parts(cls, parts: Parts) -> "Domain":
        """For meshes made in this package, which are connected and checked already."""
        domain = cls.__new__(cls)
        domain._adopt(parts)
        return domain

    def _adopt(self, parts: Parts) -> None:
        self.mesh = parts[0]
        compat.free_when_safe(self.mesh)
        self.regions, self.boundaries = (
            [group.holding(group.entities.astype(np.int32)) for group in groups]
            for groups in parts[1:]
        )

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the mesh."""
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        """1, 2 or 3: of the cells and of the coordinates alike."""
        return self.mesh.topology.dim

    def cells(self, key: str | int) -> np.ndarray:
        """The local cells of the region with this name or number."""
        return select(self.regions, key, "region")

    def facets(self, key: str | int) -> np.ndarray:
        """The local facets of the boundary with this name or number."""
        return select(self.boundaries, key, "boundary")

    def refine(self, times: int = 1) -> "Domain":
        """The domain with every edge halved `times` times, and the same groups. Collective."""
        times = count("times", times, least=0)
        if times == 0:
            return self
        topology = self.mesh.topology
        cells = topology.index_map(self.dimension).size_global << self.dimension * min(times, 64)
        require_room(self.comm, f"refining {times} times", topology.cell_name(), cells)
        whole = collect(self.mesh, self.regions, self.boundaries)
        with together(self.comm):
            if whole is not None:
                # Rank 0 does the work, so that the result does not depend on the partition.
                require_room(MPI.COMM_SELF, f"refining {times} times", whole.shape, cells)
                for _ in range(times):
                    whole = refined(whole)
        return Domain._from_parts(spread(self.comm, whole, self._has_ghost_cells()))

    def with_ghost_cells(self) -> "Domain":
        """The domain with the same groups, where each rank also holds the cells next to its own.

        Integrals over interior facets need those. It is this domain itself if that has them, or
        lies on one rank. Collective.
        """
        if self.comm.size == 1 or self._has_ghost_cells():
            return self
        whole = collect(self.mesh, self.regions, self.boundaries)
        return Domain._from_parts(spread(self.comm, whole, ghosts=True))

    def _has_ghost_cells(self) -> bool:
        return self.comm.allreduce(self.mesh.topology.index_map(self.dimension).num_ghosts) > 0

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"<Domain of {topology.index_map(self.dimension).size_global} {topology.cell_name()} "
            f"cells, regions {[group.label for group in self.regions]}, "
            f"boundaries {[group.label for group in self.boundaries]}>"
        )


def _check_own_mesh(mesh: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"mesh: got {type(mesh).__name__}, expected a DOLFINx mesh")
    shape, degree = mesh.topology.cell_name(), compat.coordinate_map(mesh).degree
    if not DIMENSION.get(shape):
        raise InputError(f"mesh: got {shape} cells, expected one of: {', '.join([*DIMENSION][1:])}")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise InputError("mesh: it has no cells")
    cells = compat.geometry_dofmap(mesh)
    if cells.shape[1] != lagrange(shape, degree).dim:
        raise InputError(
            f"mesh: its {shape} cells of {cells.shape[1]} nodes are not Lagrange cells"
        )
    with together(mesh.comm):
        if mesh.geometry.dim == mesh.topology.dim:
            points = equispaced(mesh, mesh.geometry.x[:, : mesh.geometry.dim], cells)
            check_cells(shape, degree, points, cells, "mesh: ")


def _needs_copy(mesh: dolfinx.mesh.Mesh) -> bool:
    """Whether the solver cannot work on the mesh as it is. Collective."""
    topology = mesh.topology
    if mesh.geometry.dim != topology.dim or mesh.geometry.x.dtype != np.float64:
        return True
    if topology.dim > 1:
        return False
    vertices, cells = (mesh.comm.allreduce(topology.index_map(d).num_ghosts) for d in (0, 1))
    return vertices > 0 and cells == 0  # see `compat.ghost_mode`


def _copy(parts: Parts) -> Parts:
    comm, whole = parts[0].comm, collect(*parts)
    with together(comm):
        if whole is not None:
            try:
                whole = replace(whole, points=flattened(whole.points, whole.shape))
                check_cells(whole.shape, whole.degree, whole.points, whole.cells)
            except InputError as error:
                raise InputError(f"mesh: {error}") from None
    return spread(comm, whole)


_domain_of_mesh: weakref.WeakValueDictionary[int, Domain] = weakref.WeakValueDictionary()


def as_domain(given: Any) -> Domain:
    """A `Domain` from itself, a mesh, `(mesh, cell_tags, facet_tags)` or `MeshData`. Collective.

    A bare mesh gives the same domain again for as long as that domain is in use.
    """
    if isinstance(given, Domain):
        return given
    if isinstance(given, dolfinx.mesh.Mesh):
        domain = _domain_of_mesh.get(id(given))
        # The garbage collector may have dropped it on some ranks only.
        if given.comm.allreduce(domain is None, op=MPI.LOR) or domain is None:
            domain = _domain_of_mesh[id(given)] = Domain(given)
        return domain
    if parts := compat.gmsh_parts(given):
        mesh, cell_tags, facet_tags, physical = parts
        regions, boundaries = (
            {name: number for name, (of, number) in physical.items() if of == dimension and name}
            for dimension in (mesh.topology.dim, mesh.topology.dim - 1)
        )
        return Domain(mesh, cell_tags, facet_tags, region_names=regions, boundary_names=boundaries)
    if isinstance(given, tuple) and 1 <= len(given) <= 3:
        return Domain(*given)
    raise InputError(
        f"domain: got {type(given).__name__}, expected the result of box() or read_mesh(), "
        "a DOLFINx mesh, or (mesh, cell_tags, facet_tags)"
    )
