"""The norm of a residual from a few random sums of its entries.

The sums are linear, so those of a residual follow from those of its parts: no long vector is
touched, none is stored, and no digits are lost to squaring. The estimate is typically within 10%.
Rounding leaves a residual in proportion to a node's stiffness, so nodes of like stiffness share
their sums, and a few tiny cells cannot excuse an error elsewhere.
"""

import numpy as np

from fcn_fem.space.elements import Space

ROUNDS, BUCKETS = 3, 40  # each entry goes into one bucket in each round
CLASS_WIDTH = 16.0


class Sketch:
    """Estimates Σ r_i² / `mass`_i over the free nodes, by class of `stiffness`_i / `mass`_i."""

    def __init__(
        self, space: Space, mass: np.ndarray, stiffness: np.ndarray, fixed: np.ndarray
    ) -> None:
        ratio = np.maximum(stiffness / mass, 1e-300)
        exponents = np.floor(np.log(ratio) / np.log(CLASS_WIDTH))
        classes = np.unique(np.concatenate(space.comm.allgather(np.unique(exponents))))
        member = np.searchsorted(classes, exponents)
        tops = np.zeros(len(classes))
        np.maximum.at(tops, member, ratio)
        self.stiffness = np.repeat(np.max(space.comm.allgather(tops), axis=0), ROUNDS * BUCKETS)
        self.size = len(self.stiffness)

        random, shape = np.random.default_rng(space.comm.rank), (ROUNDS, space.owned)
        starts = (member * ROUNDS + np.arange(ROUNDS)[:, None]) * BUCKETS
        self._buckets = (starts + random.integers(BUCKETS, size=shape)).ravel()
        spread = random.uniform(-0.5, 0.5, shape)
        self._weights = (spread + np.copysign(0.75, spread)) / np.sqrt(ROUNDS * mass)
        self._weights[:, fixed] = 0

    def local_sums(self, vector: np.ndarray) -> np.ndarray:
        """This rank's share of the sums for the owned entries in `vector`."""
        return np.bincount(self._buckets, (self._weights * vector).ravel(), self.size)
