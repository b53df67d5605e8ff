"""The norm of a residual from a few random sums of its entries.

The sums are linear, so those of a residual follow from those of its parts: no long vector is
touched, none is stored, and no digits are lost to squaring. The estimate is typically within 10%.
Rounding leaves a residual in proportion to a node's stiffness, so nodes of like stiffness share
their sums, and a few tiny cells cannot excuse an error elsewhere.
"""

import numpy as np

from fcn_fem.fem.space import Space

STRIDES = (37, 41, 43)  # for each, entries that far apart are summed, with random weights
CLASS_WIDTH = 16.0


class Sketch:
    """Estimates Σ r_i² / `mass`_i over the free nodes, by class of `stiffness`_i / `mass`_i."""

    def __init__(
        self, space: Space, mass: np.ndarray, stiffness: np.ndarray, fixed: np.ndarray
    ) -> None:
        ratio = np.maximum(stiffness / mass, 1e-300)
        exponents = np.floor(np.log(ratio) / np.log(CLASS_WIDTH))
        classes = np.unique(np.concatenate(space.comm.allgather(np.unique(exponents))))
        exponents[fixed] = np.nan
        self._members = [np.flatnonzero(exponents == exponent) for exponent in classes]
        tops = [ratio[nodes].max(initial=0) for nodes in self._members]
        self.stiffness = np.repeat(np.max(space.comm.allgather(tops), axis=0), sum(STRIDES))
        self.size = len(self.stiffness)

        random = np.random.default_rng(space.comm.rank)

        def weights(nodes: np.ndarray, stride: int) -> np.ndarray:
            table, spread = np.zeros((len(nodes) // stride + 1, stride)), random.random(len(nodes))
            sized = spread - 0.5 + np.copysign(0.75, spread - 0.5)
            table.flat[: len(nodes)] = sized / np.sqrt(len(STRIDES) * mass[nodes])
            return table

        self._weights = [[weights(nodes, stride) for stride in STRIDES] for nodes in self._members]

    def local_sums(self, vector: np.ndarray) -> np.ndarray:
        """This rank's share of the sums for the owned entries in `vector`."""
        sums = []
        for nodes, tables in zip(self._members, self._weights, strict=True):
            entries = np.zeros(len(nodes) + max(STRIDES))
            vector.take(nodes, out=entries[: len(nodes)], mode="clip")
            sums += [np.einsum("ij,ij->j", w, entries[: w.size].reshape(w.shape)) for w in tables]
        return np.concatenate(sums)
