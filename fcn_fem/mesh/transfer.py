"""Between a whole mesh on rank 0 and a DOLFINx mesh spread over the ranks."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.shapes import facet_corners, lagrange
from fcn_fem.mesh.whole import WholeMesh
from fcn_fem.parallel import together

Parts = tuple[dolfinx.mesh.Mesh, list[Group], list[Group]]


def connect(mesh: dolfinx.mesh.Mesh) -> None:
    """Create the facets and their links to the cells. Collective."""
    dimension = mesh.topology.dim
    mesh.topology.create_entities(dimension - 1)
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)


def facets_of_cells(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The local facets of each local cell."""
    dimension = mesh.topology.dim
    per_cell = len(facet_corners(mesh.topology.cell_name()))
    return mesh.topology.connectivity(dimension, dimension - 1).array.reshape(-1, per_cell)


def spread(comm: MPI.Comm, whole: WholeMesh | None, ghosts: bool = False) -> Parts:
    """Partition the mesh that rank 0 holds, with its regions and boundaries. Collective."""
    shape, degree, points, cells = comm.bcast(
        whole and (whole.shape, whole.degree, whole.points[:0], whole.cells[:0])
    )
    if whole is not None:
        points, cells = whole.points, whole.cells
    mesh = compat.create_mesh(comm, shape, degree, points, cells, ghosts)
    connect(mesh)
    facets = facets_of_cells(mesh)
    holdings = comm.gather(np.array(mesh.topology.original_cell_index))
    with together(comm):
        shares = [_share(whole, held) for held in holdings] if whole and holdings else None
    regions, sides = comm.scatter(shares)
    boundaries = [group.holding(np.unique(facets.ravel()[group.entities])) for group in sides]
    return mesh, regions, boundaries


def _share(whole: WholeMesh, held: np.ndarray) -> tuple[list[Group], list[Group]]:
    """The regions and sides of the cells `held`, in the numbering of the rank that holds them."""
    local = np.full(len(whole.cells), -1)
    local[held] = np.arange(len(held))

    def renumbered(group: Group, per_cell: int) -> Group:
        cell, part = np.divmod(group.entities, per_cell)
        return group.holding(np.sort((local[cell] * per_cell + part)[local[cell] >= 0]))

    sides = len(facet_corners(whole.shape))
    regions = [renumbered(group, 1) for group in whole.regions]
    return regions, [renumbered(group, sides) for group in whole.boundaries]


def collect(
    mesh: dolfinx.mesh.Mesh, regions: list[Group], boundaries: list[Group]
) -> WholeMesh | None:
    """The whole mesh on rank 0, in the order it had before it was partitioned. Collective."""
    comm, shape = mesh.comm, mesh.topology.cell_name()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    facets = facets_of_cells(mesh)[:owned]
    node_map = mesh.geometry.index_map()
    nodes = node_map.local_to_global(np.arange(len(mesh.geometry.x), dtype=np.int32))

    def joined(array: np.ndarray) -> np.ndarray:
        pieces = comm.gather(np.array(array))
        return np.concatenate(pieces) if pieces else array

    first = comm.scan(owned) - owned
    cell_order = np.argsort(joined(mesh.topology.original_cell_index[:owned]), kind="stable")
    node_order = np.argsort(joined(mesh.geometry.input_global_indices[: node_map.size_local]))
    points = joined(mesh.geometry.x[: node_map.size_local, : mesh.geometry.dim])
    cells = joined(nodes[compat.geometry_dofmap(mesh)[:owned]])
    members = [joined(first + g.entities[g.entities < owned].astype(np.int64)) for g in regions]
    per_cell = facets.shape[1]
    sides = [
        joined(first * per_cell + np.flatnonzero(np.isin(facets, group.entities)))
        for group in boundaries
    ]
    if comm.rank > 0:
        return None

    place = np.argsort(cell_order)
    cells = np.argsort(node_order)[cells[cell_order]]
    degree = compat.coordinate_map(mesh).degree
    return WholeMesh(
        shape,
        degree,
        equispaced(mesh, points[node_order].astype(np.float64), cells),
        cells,
        [group.holding(place[held]) for group, held in zip(regions, members, strict=True)],
        [
            group.holding(place[held // per_cell] * per_cell + held % per_cell)
            for group, held in zip(boundaries, sides, strict=True)
        ],
    )


def equispaced(mesh: dolfinx.mesh.Mesh, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The nodes that describe the same cells when they are equally spaced on the reference."""
    shape, element = mesh.topology.cell_name(), compat.coordinate_map(mesh)
    variant = basix.LagrangeVariant(element.variant)
    if element.degree > 2 and variant != basix.LagrangeVariant.equispaced:
        wanted = lagrange(shape, element.degree).points
        weights = lagrange(shape, element.degree, variant).tabulate(0, wanted)[0, :, :, 0]
        points = points.copy()
        points[cells] = weights @ points[cells]
    return points
