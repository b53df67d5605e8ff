"""The coordinates that a run's vectors are held in, and reading quantities from them."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fcn_fem.fem.bounds import Bounds
from fcn_fem.fem.space import Space


class Coordinates(Protocol):
    """Gives meaning to a vector: its entries are the unknowns, or the weights of a basis."""

    space: Space

    def expand(self, vector: np.ndarray) -> np.ndarray:
        """The unknowns with their ghosts. Not collective."""

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """The L2 norm of each row, in a column for each field. Collective."""

    def functional(self, weights: np.ndarray) -> Callable[[np.ndarray], float]:
        """The collective function that gives `weights` · the owned unknowns."""


class FullCoordinates:
    """The unknowns themselves."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def expand(self, vector: np.ndarray) -> np.ndarray:
        return vector

    def norms(self, rows: np.ndarray) -> np.ndarray:
        return self.space.norms(rows)

    def functional(self, weights: np.ndarray) -> Callable[[np.ndarray], float]:
        return lambda vector: self.space.dot(weights, vector)


class Functional:
    """A weighted sum of the owned unknowns, which follows a run as its coordinates change."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self._coordinates: Coordinates | None = None
        self._apply: Callable[[np.ndarray], float] = lambda vector: math.nan
        self._range: tuple[float, float] | None = None

    def range_within(self, bounds: Bounds) -> tuple[float, float]:
        """Its least and largest value, for a solution that keeps the `bounds`. Collective."""
        self._range = self._range or bounds.of_sum(self.weights)
        return self._range

    def __call__(self, coordinates: Coordinates, vector: np.ndarray) -> float:
        """Collective."""
        if coordinates is not self._coordinates:
            self._coordinates, self._apply = coordinates, coordinates.functional(self.weights)
        return self._apply(vector)
