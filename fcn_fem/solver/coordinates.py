"""The coordinates that a run's vectors are held in, and reading quantities from them."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fcn_fem.fem.space import Space


class Frame(Protocol):
    """Gives meaning to coordinates: they are nodal values, or weights of a basis."""

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        """The nodal values with their ghosts. Not collective."""

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """The L2 norm of each row. Collective."""

    def functional(self, weights: np.ndarray) -> Callable[[np.ndarray], float]:
        """The collective function that gives `weights` · the owned nodal values."""


class NodalFrame:
    """Coordinates that are the nodal values themselves."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates

    def norms(self, rows: np.ndarray) -> np.ndarray:
        space, mass = self.space, self.space.matrices.unit("mass")
        squares = np.array([row[: space.owned] @ space.product(mass, row) for row in rows])
        return np.sqrt(np.abs(space.comm.allreduce(squares)))

    def functional(self, weights: np.ndarray) -> Callable[[np.ndarray], float]:
        return lambda coordinates: self.space.dot(weights, coordinates)


class Functional:
    """A weighted sum of the owned nodal values, which follows a run from frame to frame."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._frame: Frame | None = None
        self._apply: Callable[[np.ndarray], float] = lambda coordinates: math.nan

    def __call__(self, frame: Frame, coordinates: np.ndarray) -> float:
        """Collective."""
        if frame is not self._frame:
            self._frame, self._apply = frame, frame.functional(self.weights)
        return self._apply(coordinates)
