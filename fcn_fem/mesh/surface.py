"""The parts of a distributed mesh, and its exterior facets gathered on one rank."""

from dataclasses import dataclass
from functools import cached_property

import basix
import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.mesh.quality import ROUNDING
from fcn_fem.mesh.shapes import (
    DIMENSION,
    basis,
    corner_count,
    facet_corners,
    lagrange,
    mapped,
    reference_centre,
)
from fcn_fem.mesh.transfer import equispaced, facets_of_cells

CONTACT = 1e-6  # of a cell's height: a narrower gap is taken for the round-off of a mesher
WIDEST_CONTACT = 1e-4  # of a cell's height, however few digits the coordinates have


@dataclass(frozen=True, eq=False)
class Surface:
    """Exterior facets, one a row, in an order that does not depend on the partition.

    Each has the `nodes`, global `cell_vertices` and `part` of its cell, and is its facet `side`.
    """

    shape: str
    degree: int
    nodes: np.ndarray
    cell_vertices: np.ndarray
    part: np.ndarray
    side: np.ndarray

    @cached_property
    def vertices(self) -> np.ndarray:
        """The global numbers of each facet's vertices."""
        return np.take_along_axis(self.cell_vertices, facet_corners(self.shape)[self.side], axis=1)

    @cached_property
    def corners(self) -> np.ndarray:
        """The coordinates of those vertices."""
        columns = facet_corners(self.shape)[self.side]
        return np.take_along_axis(self.nodes, columns[:, :, None], axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward unit normals J⁻ᵀn / |J⁻ᵀn| near the centres, n being the reference cell's."""
        centres = lagrange(self.shape, 1).points[facet_corners(self.shape)].mean(axis=1)
        # Just inside, because J is singular on the collapsed side of a degenerate quadrilateral.
        where = 0.999 * centres + 0.001 * reference_centre(self.shape)
        jacobian = mapped(self.shape, self.degree, self.nodes, where[self.side])[1]
        outward = basix.cell.facet_outward_normals(basix.CellType[self.shape])[self.side]
        normals = np.linalg.solve(jacobian.transpose(0, 2, 1), outward[:, :, None])[:, :, 0]
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    @cached_property
    def tolerance(self) -> np.ndarray:
        """The distance from each facet within which another cell touches it."""
        centres = np.tile(reference_centre(self.shape), (len(self.nodes), 1))
        jacobian = mapped(self.shape, self.degree, self.nodes, centres)[1]
        height = 1 / np.linalg.norm(np.linalg.inv(jacobian), axis=2).max(axis=1)
        # Sides at right angles to an axis are printed with the same error, and slanted ones not.
        is_slanted = np.abs(self.normals).max(axis=1) < 1 - CONTACT
        printed = 1e-5 * is_slanted if _is_printed_short(self.corners) else 0
        stored = 2 * np.finfo(np.float32).eps if _is_single(self.corners) else ROUNDING
        noise = (printed + stored) * np.abs(self.nodes).max(axis=(1, 2))
        return np.clip(noise, CONTACT * height, WIDEST_CONTACT * height)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest corners of boxes that hold the facets and their tolerance."""
        margin = self.tolerance[:, None]
        if self.degree > 1:
            element = lagrange(self.shape, self.degree)
            vertices = self.nodes[:, : corner_count(self.shape)]
            bulge = np.abs(self.nodes - basis(self.shape, 1, element.points) @ vertices)
            on_facet = np.array(element.entity_closure_dofs[-2])[self.side, :, None]
            # Twice, because a curve may pass beyond its nodes.
            margin = margin + 2 * np.take_along_axis(bulge, on_facet, axis=1).max(axis=1)
        return self.corners.min(axis=1) - margin, self.corners.max(axis=1) + margin

    def points(self, facets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """On each of these facets, curved or not, the point with these weights on its corners."""
        reference = lagrange(self.shape, 1).points[facet_corners(self.shape)][self.side[facets]]
        where = (weights[..., None] * reference).sum(axis=1)
        return mapped(self.shape, self.degree, self.nodes[facets], where)[0]


def cell_nodes(mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """The coordinates of the equispaced nodes of these local cells."""
    rows = compat.geometry_dofmap(mesh)[cells]
    return equispaced(mesh, mesh.geometry.x[:, : mesh.topology.dim], rows)[rows]


def find_parts(mesh: dolfinx.mesh.Mesh) -> tuple[int, np.ndarray]:
    """The number of parts, and the part of each local cell. Collective.

    A part is a largest set of cells that are connected through facets.
    """
    comm, dimension = mesh.comm, mesh.topology.dim
    first, last = _cells_of_facets(mesh)
    count, piece = _components(len(facets_of_cells(mesh)), first, last)
    piece = piece + (comm.scan(count) - count)
    # Pieces on two ranks are one part if both have the same facet.
    at_owner = dolfinx.la.vector(mesh.topology.index_map(dimension - 1), dtype=np.float64)
    at_owner.array[:] = piece[first]
    at_owner.scatter_forward()
    links = np.column_stack([piece[first], at_owner.array.astype(np.int64)])
    links = np.concatenate(comm.allgather(np.unique(links[links[:, 0] != links[:, 1]], axis=0)))
    count, part = _components(comm.allreduce(count), *links.T)
    return count, part[piece]


def gather_surface(mesh: dolfinx.mesh.Mesh, part: np.ndarray) -> Surface | None:
    """The surface on rank 0, given the `part` of each local cell. Collective."""
    topology, shape = mesh.topology, mesh.topology.cell_name()
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    cells = _cells_of_facets(mesh)[0][facets]
    side = np.argmax(facets_of_cells(mesh)[cells] == facets[:, None], axis=1)
    local = topology.connectivity(DIMENSION[shape], 0).array.reshape(-1, corner_count(shape))[cells]
    vertices = topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
    original = np.asarray(topology.original_cell_index)[cells]
    shares = mesh.comm.gather((original, cell_nodes(mesh, cells), vertices, part[cells], side))
    if shares is None:
        return None
    original, *columns = map(np.concatenate, zip(*shares, strict=True))
    order = np.lexsort([columns[-1], original])
    return Surface(shape, compat.coordinate_map(mesh).degree, *(each[order] for each in columns))


def _is_single(x: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(x.astype(np.float32), x)


def _is_printed_short(x: np.ndarray) -> bool:
    """Whether all numbers have at most 7 digits, as C's %g and %e print them."""
    x = np.abs(x[x != 0])
    digits = 10 ** (6 + np.log10(x) % 1)
    return np.allclose(digits, np.rint(digits), rtol=1e-12, atol=0)


def _cells_of_facets(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The local cells on the two sides of each local facet: the same twice if it has one."""
    links = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return links.array[links.offsets[:-1]], links.array[links.offsets[1:] - 1]


def _components(size: int, starts: np.ndarray, ends: np.ndarray) -> tuple[int, np.ndarray]:
    from scipy.sparse import coo_matrix, csgraph  # slow to load, and a box does without it

    graph = coo_matrix((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return csgraph.connected_components(graph, directed=False)
