"""The nodes of a space in an order that depends on their places alone."""

import numpy as np

from fcn_fem.fem.places import ROUNDING, Ordering
from fcn_fem.fem.scalar import ScalarSpace


class Nodes:
    """A `Numbering` of nodal values by x, then y, then z.

    The `places` are each node's coordinates, then the mean centre of its cells, which tells apart
    the two sides of a crack. `index` is the position of each local node in that order.
    """

    def __init__(self, space: ScalarSpace) -> None:
        self.space, self.comm = space, space.comm
        tolerance = ROUNDING * np.abs([space.low, space.high]).max()
        self._ordering = Ordering(space.comm, _places(space), tolerance)
        self._number()

    @property
    def places(self) -> np.ndarray:
        return self._ordering.keys

    @property
    def points(self) -> np.ndarray:
        """The coordinates, on rank 0."""
        return self.places[:, : self.space.dimension]

    def gather(self, vector: np.ndarray) -> np.ndarray:
        return self._ordering.gather(vector[: self.space.owned])

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        return self.space.with_ghosts(self._ordering.scatter(whole))

    def align(self, places: np.ndarray) -> bool:
        if matches := self._ordering.align(places):
            self._number()
        return matches

    def _number(self) -> None:
        self.index = self.space.with_ghosts(self._ordering.positions()).astype(np.int64)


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
