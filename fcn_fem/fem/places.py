"""An order of nodes or cells that depends on their places alone, and not on the partition."""

from typing import Protocol

from mpi4py import MPI

import numpy as np

from fcn_fem.parallel import on_root

ROUNDING = 1e-12  # of the largest coordinate: places this close are the same


class Numbering(Protocol):
    """Moves vectors to and from rank 0, in an order that its `places` fix. All is collective."""

    @property
    def places(self) -> np.ndarray:
        """On rank 0, a row of coordinates for each node or cell."""

    def gather(self, vector: np.ndarray) -> np.ndarray:
        """The whole vector on rank 0, and an empty one on the others."""

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        """Each rank's entries, with ghosts, of the vector that rank 0 holds."""

    def align(self, places: np.ndarray) -> bool:
        """Take the order of the `places` that rank 0 gives, if they are those of this mesh."""


class Ordering:
    """Rank 0 holds the `keys` of all ranks' items, sorted by their `columns` in turn.

    Keys within `tolerance` are equal. All methods are collective.
    """

    def __init__(self, comm: MPI.Comm, columns: list[np.ndarray], tolerance: float = 0.0) -> None:
        self.comm, self._tolerance = comm, tolerance
        self._counts = comm.allgather(len(columns[0]))
        keys = np.column_stack([self._joined(column) for column in columns])
        self._order = np.lexsort([_ranks(column, tolerance) for column in keys.T[::-1]])
        self.keys = keys[self._order]

    def gather(self, own: np.ndarray) -> np.ndarray:
        """A number for each item: all in order on rank 0, and none on the others."""
        return self._joined(own)[self._order]

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        """The inverse of `gather`."""
        own, by_rank = np.empty(self._counts[self.comm.rank]), np.empty(len(self._order))
        if self.comm.rank == 0:
            by_rank[self._order] = whole
        self.comm.Scatterv((by_rank, self._counts) if self.comm.rank == 0 else None, own)
        return own

    def positions(self) -> np.ndarray:
        """Where each of this rank's items stands in the order."""
        return self.scatter(np.arange(len(self._order)))

    def align(self, keys: np.ndarray) -> bool:
        """Take the order of the `keys` that rank 0 gives, if they are these."""
        order = np.empty(0, dtype=int)

        def match() -> bool:
            from scipy.spatial import KDTree

            nonlocal order
            if keys.shape != self.keys.shape:
                return False
            distances, order = KDTree(self.keys).query(keys)
            return distances.max() <= self._tolerance and len(np.unique(order)) == len(order)

        if matches := on_root(self.comm, match):
            self.keys, self._order = self.keys[order], self._order[order]
        return bool(matches)

    def _joined(self, own: np.ndarray) -> np.ndarray:
        whole = np.empty(sum(self._counts) if self.comm.rank == 0 else 0)
        target = (whole, self._counts) if self.comm.rank == 0 else None
        self.comm.Gatherv(np.ascontiguousarray(own, dtype=float), target)
        return whole


def _ranks(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Whole numbers in the order of `values`, equal where those differ by rounding alone."""
    order, ranks = np.argsort(values), np.empty(len(values), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=-np.inf) > tolerance)
    return ranks
