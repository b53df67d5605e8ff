"""Carrying a solution to the mesh that `Domain.refine` makes of its own, without loss."""

import basix
import numpy as np

from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import Sampler

NEWTON_STEPS = 8  # from the middle of a cell, these reach rounding on any untangled one


class Prolongation:
    """The values of a function of `coarse` at the owned nodes of `fine`. Collective.

    Each cell knows its parent by its number, so no search, with its tolerance, is needed. Every
    rank holds the whole coarse mesh, because the two meshes are partitioned differently.
    """

    def __init__(self, coarse: ScalarSpace, fine: ScalarSpace) -> None:
        self.coarse, sampler = coarse, coarse.sampler
        owned = slice(sampler.cell_count)
        numbers = coarse.functions.dofmap.index_map.local_to_global(
            np.arange(coarse.size, dtype=np.int32)
        )
        order = np.argsort(
            self._whole(coarse.mesh.topology.original_cell_index[owned]), kind="stable"
        )
        cell_of_node = np.empty(fine.size, dtype=int)
        cell_of_node[fine.sampler.dofs] = np.arange(len(fine.sampler.dofs))[:, None]
        children = np.asarray(fine.mesh.topology.original_cell_index)[cell_of_node[: fine.owned]]
        parents = order[children >> fine.dimension]

        corners = self._whole(sampler.coordinates.T[sampler.nodes[owned]])[parents]
        points = fine.functions.tabulate_dof_coordinates()[: fine.owned, None, : fine.dimension]
        self.sources = self._whole(numbers[sampler.dofs[owned]])[parents]
        self.weights = np.empty(self.sources.shape)
        if fine.owned:
            reference = _pulled_back(sampler, corners - points)
            self.weights = sampler.element.tabulate(0, reference)[0, :, :, 0]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (self._whole(values[: self.coarse.owned])[self.sources] * self.weights).sum(axis=1)

    def _whole(self, owned: np.ndarray) -> np.ndarray:
        return np.concatenate(self.coarse.comm.allgather(np.array(owned)))


def _pulled_back(sampler: Sampler, cells: np.ndarray) -> np.ndarray:
    """For each cell, given by its nodes, the reference point that it maps to the origin."""
    reference = np.tile(basix.geometry(sampler.cell_type).mean(axis=0), (len(cells), 1))
    for _ in range(1 if sampler.is_affine else NEWTON_STEPS):
        table = sampler.shape.tabulate(1, reference)[..., 0]
        mapped = np.einsum("kpn,pni->pik", table, cells)
        reference -= np.linalg.solve(mapped[..., 1:], mapped[..., :1])[..., 0]
    return reference
