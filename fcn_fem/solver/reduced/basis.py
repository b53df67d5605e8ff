"""A growing orthonormal basis of the unknowns."""

import math
from collections.abc import Callable

import numpy as np

from fcn_fem.fem.space import Space
from fcn_fem.parallel import summed

CAPACITY = 160
BLOCK = 4096  # columns, which stay in the cache while several vectors use them
CANCELLED = 0.6  # of a square; past this, errors in orthogonality grow from vector to vector
DEPENDENT = 1e-13  # a remainder this much smaller than its vector is rounding


class BasisFull(Exception):
    """The basis has no room, or more vectors do not help."""


class Basis:
    """Rows of `vectors`, orthonormal under the diagonal `weights`, each within one field.

    Rows are only ever added, and coordinates always have `capacity` entries, so coordinates stay
    valid as the basis grows. Rows not yet used take no memory.
    """

    def __init__(self, space: Space, weights: np.ndarray) -> None:
        self.space, self.weights = space, weights
        self.capacity = min(CAPACITY * min(len(space.fields), 2), space.unknowns + 1)
        self.size = 0
        self.vectors = np.empty((self.capacity, space.size))
        self.in_field = np.zeros((self.capacity, len(space.fields)))  # 1 in each row's own field
        self._gram = np.zeros((self.capacity, self.capacity))
        self._gram_size = 0

    def local_products(self, vector: np.ndarray, first: int = 0) -> np.ndarray:
        """This rank's share of the product of `vector` with each row from `first` on."""
        owned = self.space.owned
        return self.vectors[first : self.size, :owned] @ vector[:owned]

    def local_table(self, vectors: np.ndarray, first: int = 0) -> np.ndarray:
        """The `local_products` of each of the owned `vectors`, in one pass."""
        rows = self.vectors[first : self.size, : self.space.owned]
        table = np.zeros((len(vectors), len(rows)))
        for block in _blocks(self.space.owned):
            table += vectors[:, block] @ rows[:, block].T
        return table

    def absorb(
        self, vector: np.ndarray, confine: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> np.ndarray:
        """Add the part of `vector` that is new, and return its coordinates. Collective.

        `confine` takes from a new row what rounding has added outside the space that it belongs to.
        """
        coordinates, fields = np.zeros(self.capacity), self.space.fields
        for i, field in enumerate(fields):
            self.in_field[self.size :] = np.arange(len(fields)) == i
            coordinates += self._absorb(vector * field, confine)
        return coordinates

    def _absorb(
        self, rest: np.ndarray, confine: Callable[[np.ndarray], np.ndarray] | None
    ) -> np.ndarray:
        """By Gram–Schmidt, repeated while much cancels. It overwrites `rest`."""
        coordinates, owned, comm = np.zeros(self.capacity), self.space.owned, self.space.comm
        first_square = None
        for _ in range(4):
            weighted = self.weights * rest[:owned]
            sums = summed(comm, np.append(self.local_products(weighted), weighted @ rest[:owned]))
            overlaps, before = sums[:-1], sums[-1]
            first_square = before if first_square is None else first_square
            coordinates[: self.size] += overlaps
            rest -= overlaps @ self.vectors[: self.size]
            if confine is not None:
                rest = confine(rest)
            if not before > DEPENDENT**2 * first_square:
                return coordinates
            if overlaps @ overlaps < CANCELLED * before:
                break
        length = math.sqrt(self.space.dot(self.weights * rest[:owned], rest))
        if length > DEPENDENT * math.sqrt(first_square or 0):
            if self.size == self.capacity:
                raise BasisFull
            # Ghosts are rounded unlike their owners, and each cancellation would magnify the gap.
            np.divide(self.space.with_ghosts(rest[:owned]), length, out=self.vectors[self.size])
            coordinates[self.size] = length
            self.size += 1
        return coordinates

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates[..., : self.size] @ self.vectors[: self.size]

    def expand_few(self, *coordinates: np.ndarray) -> np.ndarray:
        """Like `expand`, but in one pass, which BLAS does not manage for so few."""
        vectors = np.empty((len(coordinates), self.space.size))
        for block in _blocks(self.space.size):
            for weights, vector in zip(coordinates, vectors, strict=True):
                np.matmul(weights[: self.size], self.vectors[: self.size, block], out=vector[block])
        return vectors

    def norms(self, rows: np.ndarray) -> np.ndarray:
        space, size = self.space, self.size
        for i in range(self._gram_size, size):
            image = space.product(space.gram, self.vectors[i])
            self._gram[i, :size] = self._gram[:size, i] = summed(
                space.comm, self.local_products(image)
            )
        self._gram_size = size
        rows = rows[:, :size]
        return np.sqrt(
            np.abs((rows.dot(self._gram[:size, :size]) * rows).dot(self.in_field[:size]))
        )

    def lengths(self, coordinates: np.ndarray) -> np.ndarray:
        """The norm of each field under the `weights`, which needs no communication."""
        return np.sqrt((coordinates * coordinates).dot(self.in_field))

    def functional(self, weights: np.ndarray) -> Callable[[np.ndarray], float]:
        values, known = np.zeros(self.capacity), 0

        def apply(coordinates: np.ndarray) -> float:
            nonlocal known
            if known < self.size:
                values[known : self.size] = summed(
                    self.space.comm, self.local_products(weights, known)
                )
                known = self.size
            return float(values @ coordinates)

        return apply


def _blocks(length: int) -> list[slice]:
    return [slice(start, start + BLOCK) for start in range(0, length, BLOCK)]
