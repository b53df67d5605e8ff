"""The norm of a residual from a few random sums of its entries.

The sums are linear, so those of a residual follow from those of its parts: no long vector is
touched, none is stored, and no digits are lost to squaring. The estimate is typically within 10%.
"""

from typing import Protocol

import numpy as np

from fcn_fem.fem.space import Space

STRIDES = (37, 41, 43)
CLASS_WIDTH = 16.0


class Sketcher(Protocol):
    """A linear map from the owned entries of a residual to `size` numbers."""

    size: int

    def local_sums(self, vector: np.ndarray) -> np.ndarray:
        """This rank's share of them."""


def stiffness_classes(
    space: Space, mass: np.ndarray, stiffness: np.ndarray, fixed: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The free nodes by class of `stiffness`_i / `mass`_i, and the top ratio of each. Collective.

    Rounding leaves a residual in proportion to a node's stiffness. With sums of their own for each
    class, a few tiny cells cannot excuse an error elsewhere.
    """
    ratio = np.maximum(stiffness / mass, 1e-300)
    exponents = np.floor(np.log(ratio) / np.log(CLASS_WIDTH))
    classes = np.unique(np.concatenate(space.comm.allgather(np.unique(exponents))))
    exponents[fixed] = np.nan
    members = [np.flatnonzero(exponents == exponent) for exponent in classes]
    tops = [ratio[nodes].max(initial=0) for nodes in members]
    return members, np.max(space.comm.allgather(tops), axis=0)


class Sketch:
    """Estimates Σ (scales_i·r_i)² over each class of `members`.

    For each of the `strides`, entries that far apart are summed, with random weights.
    """

    def __init__(
        self,
        space: Space,
        members: list[np.ndarray],
        scales: np.ndarray,
        strides: tuple[int, ...] = STRIDES,
    ) -> None:
        self._members, self._padding = members, max(strides)
        self.size = len(members) * sum(strides)
        random = np.random.default_rng(space.comm.rank)

        def weights(nodes: np.ndarray, stride: int) -> np.ndarray:
            table, spread = np.zeros((len(nodes) // stride + 1, stride)), random.random(len(nodes))
            sized = spread - 0.5 + np.copysign(0.75, spread - 0.5)
            table.flat[: len(nodes)] = sized * scales[nodes] / np.sqrt(len(strides))
            return table

        self._weights = [[weights(nodes, stride) for stride in strides] for nodes in members]

    def local_sums(self, vector: np.ndarray) -> np.ndarray:
        """This rank's share of the sums for the owned entries in `vector`."""
        sums = []
        for nodes, tables in zip(self._members, self._weights, strict=True):
            entries = np.zeros(len(nodes) + self._padding)
            vector.take(nodes, out=entries[: len(nodes)], mode="clip")
            sums += [np.einsum("ij,ij->j", w, entries[: w.size].reshape(w.shape)) for w in tables]
        return np.concatenate(sums)
