"""The nodes of a space in an order that depends on their places alone."""

import numpy as np

from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.parallel import on_root

ROUNDING = 1e-12  # of the largest coordinate: places this close are the same


class Nodes:
    """Moves vectors between the ranks and rank 0, which holds them by x, then y, then z.

    Rank 0 also has the `places`: each node's coordinates, then the mean centre of its cells, which
    tells apart the two sides of a crack. `index` is the position of each local node in that order.
    All methods are collective.
    """

    def __init__(self, space: ScalarSpace) -> None:
        self.space, self.comm = space, space.comm
        self._counts = self.comm.allgather(space.owned)
        self._tolerance = ROUNDING * np.abs([space.low, space.high]).max()
        self.places = np.column_stack([self._joined(column) for column in _places(space)])
        self._order = np.arange(len(self.places))
        ranks = [_ranks(column, self._tolerance) for column in self.places.T]
        self._arrange(np.lexsort(ranks[::-1]))

    @property
    def points(self) -> np.ndarray:
        """The coordinates, on rank 0."""
        return self.places[:, : self.space.dimension]

    def gather(self, vector: np.ndarray) -> np.ndarray:
        """The whole vector on rank 0, and an empty one on the others."""
        return self._joined(vector[: self.space.owned])[self._order]

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        """Each rank's entries, with ghosts, of the vector that rank 0 holds."""
        owned, by_rank = np.empty(self.space.owned), np.empty(len(self._order))
        if self.comm.rank == 0:
            by_rank[self._order] = whole
        self.comm.Scatterv((by_rank, self._counts) if self.comm.rank == 0 else None, owned)
        return self.space.with_ghosts(owned)

    def align(self, places: np.ndarray) -> bool:
        """Take the order of the `places` that rank 0 gives, if they are these nodes."""
        order = np.empty(0, dtype=int)

        def match() -> bool:
            from scipy.spatial import KDTree

            nonlocal order
            if places.shape != self.places.shape:
                return False
            distances, order = KDTree(self.places).query(places)
            return distances.max() <= self._tolerance and len(np.unique(order)) == len(order)

        if matches := on_root(self.comm, match):
            self._arrange(order)
        return bool(matches)

    def _arrange(self, change: np.ndarray) -> None:
        self.places, self._order = self.places[change], self._order[change]
        self.index = self.scatter(np.arange(len(change))).astype(np.int64)

    def _joined(self, owned: np.ndarray) -> np.ndarray:
        whole = np.empty(self.space.unknowns if self.comm.rank == 0 else 0)
        target = (whole, self._counts) if self.comm.rank == 0 else None
        self.comm.Gatherv(np.ascontiguousarray(owned, dtype=float), target)
        return whole


def _places(space: ScalarSpace) -> list[np.ndarray]:
    """The columns of `places`, for the owned nodes."""
    dimension = space.dimension
    points, sums = np.zeros((dimension, space.size)), np.zeros((dimension + 1, space.size))
    seen = np.zeros(space.size)  # with ghost cells, a rank may own a node but none of its cells
    for block, dofs in space.sampler.at_dofs():
        points[:, dofs], seen[dofs] = block.x, 1
        for total, values in zip(sums, [*block.x.mean(axis=2), 1.0], strict=True):
            np.add.at(total, dofs.ravel(), np.broadcast_to(values, dofs.T.shape).T.ravel())
    *centres, cells = (space.accumulated(total) for total in sums)
    holders, owned = space.accumulated(seen), slice(space.owned)
    shared = [space.accumulated(axis) / holders for axis in points]
    return [*np.where(seen[owned], points[:, owned], shared), *(np.array(centres) / cells)]


def _ranks(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Whole numbers in the order of `values`, equal where those differ by rounding alone."""
    order, ranks = np.argsort(values), np.empty(len(values), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=-np.inf) > tolerance)
    return ranks
