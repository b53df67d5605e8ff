"""Where the cells of a refined mesh lie in the mesh it came from, however both are partitioned."""

import basix
import dolfinx
import numpy as np

from fcn_fem import compat
from fcn_fem.errors import InputError
from fcn_fem.mesh.collisions import box_tree, pulled_back
from fcn_fem.mesh.quality import ROUNDING, position
from fcn_fem.mesh.shapes import basis, batches, corner_count, lagrange, reference_centre
from fcn_fem.mesh.transfer import equispaced
from fcn_fem.parallel import together

NEWTON_STEPS = 30
MISFIT = 1e-8  # of a parent's size: a node further from its place is not that of a child


class Nesting:
    """The parent in `coarse` of each local cell of `fine`, ghosts included. Collective.

    `corners` has each cell's corners in the reference coordinates of its parent. A parent is the
    cell that holds the child's centre, and rank 0 looks for it.
    """

    def __init__(self, coarse: dolfinx.mesh.Mesh, fine: dolfinx.mesh.Mesh) -> None:
        self.comm, shape = coarse.comm, coarse.topology.cell_name()
        if fine.topology.cell_name() != shape:
            raise InputError(
                f"the new mesh has {fine.topology.cell_name()} cells, expected {shape}"
            )
        self._owned = coarse.topology.index_map(coarse.topology.dim).size_local
        degree, fine_degree = (compat.coordinate_map(mesh).degree for mesh in (coarse, fine))
        old, new = _cell_nodes(coarse), _cell_nodes(fine)
        middle = basis(shape, fine_degree, reference_centre(shape)[None])[0]
        centres = self.comm.gather(new[:, 0] + middle @ (new - new[:, :1]))
        everywhere = self._gathered(old)
        self._parents = []
        with together(self.comm):
            if centres is not None:
                parents = _holding(shape, degree, everywhere, np.concatenate(centres))
                self._parents = np.split(parents, np.cumsum([len(own) for own in centres[:-1]]))
        old = self._scattered(everywhere)
        self.corners = np.empty((len(new), corner_count(shape), new.shape[2]))
        with together(self.comm):
            for batch in batches(len(new), 5000):
                self.corners[batch] = _corners(shape, degree, old[batch], fine_degree, new[batch])

    def from_parents(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each local coarse cell, the parent's for each fine cell. Collective."""
        return self._scattered(self._gathered(rows))

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        pieces = self.comm.gather(rows[: self._owned])
        return np.concatenate(pieces) if pieces else rows[:0]

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        return self.comm.scatter([rows[parents] for parents in self._parents] or None)


def _cell_nodes(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    cells = compat.geometry_dofmap(mesh)
    return equispaced(mesh, mesh.geometry.x[:, : mesh.geometry.dim], cells)[cells]


def _holding(shape: str, degree: int, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the nearest of the cells whose bounding box holds it."""
    tree, cell_of = box_tree(*_bounds(shape, degree, nodes))
    found = np.empty(len(points), dtype=np.int64)
    for batch in batches(len(points), 5000):
        x = points[batch]
        hits = dolfinx.geometry.compute_collisions_points(
            tree, np.pad(x, [(0, 0), (0, 3 - x.shape[1])])
        )
        counts, cells = np.diff(hits.offsets), cell_of[hits.array]
        if not counts.all():
            raise _not_nested(x[np.argmin(counts)])
        point = np.arange(len(x)).repeat(counts)
        gaps = pulled_back(shape, degree, nodes[cells], x[point], NEWTON_STEPS)[1]
        found[batch] = cells[np.lexsort((gaps, point))[hits.offsets[:-1]]]
    return found


def _bounds(shape: str, degree: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Boxes round cells, which may bulge beyond their nodes.

    If the nodes are d_k away from those of the straight cell, no point is further from its own
    than Λ max |d_k|, where Λ = max Σ |φ_k(ξ)| is Lebesgue's constant.
    """
    corners = nodes[:, : corner_count(shape)]
    low, high = corners.min(axis=1), corners.max(axis=1)
    if degree == 1:
        return low, high
    samples = basix.create_lattice(
        basix.CellType[shape], 4 * degree, basix.LatticeType.equispaced, True
    )
    lebesgue = 1.5 * np.abs(basis(shape, degree, samples)).sum(axis=1).max()  # with room to spare
    straight = basis(shape, 1, lagrange(shape, degree).points) @ corners
    bulge = lebesgue * np.abs(nodes - straight).max(axis=1)
    return low - bulge, high + bulge


def _corners(
    shape: str, degree: int, parents: np.ndarray, fine_degree: int, children: np.ndarray
) -> np.ndarray:
    """The children's corners in reference coordinates. Raises unless all their nodes fit those."""
    count, dimension = corner_count(shape), children.shape[2]
    x = children[:, :count].reshape(-1, dimension)
    corners = pulled_back(shape, degree, parents.repeat(count, axis=0), x, NEWTON_STEPS)[0]
    corners = corners.reshape(-1, count, dimension)

    where = basis(shape, 1, lagrange(shape, fine_degree).points) @ corners
    weights = basis(shape, degree, where.reshape(-1, dimension)).reshape(*where.shape[:2], -1)
    spans = parents - parents[:, :1]
    misfit, size, distance = (
        np.abs(vectors).max(axis=(1, 2))
        for vectors in (weights @ spans - (children - parents[:, :1]), spans, parents)
    )
    if (wrong := misfit > MISFIT * size + 16 * ROUNDING * distance).any():
        raise _not_nested(children[np.argmax(wrong)].mean(axis=0))
    return corners


def _not_nested(point: np.ndarray) -> InputError:
    return InputError(
        f"the new mesh is not a refinement of the old: its cell at {position(point)} "
        "is not a part of one old cell"
    )
