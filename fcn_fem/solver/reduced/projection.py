"""The system as a basis sees it: Galerkin matrices and loads, with sketches of the residual."""

import math

import numpy as np

from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import System
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.reduced.basis import Basis
from fcn_fem.solver.reduced.sketch import Sketch

PATIENCE = 6  # solves with an unchanged basis, after which diagonalising it pays


class ReducedSystem:
    """Tables over `basis`, for the `matrices` of the mass and then of the stiffness.

    The first `first_free` vectors carry the boundary values, and the others vanish at the fixed
    nodes. `projected[j, i, k]` is v_k · A_i v_j, and `sketched[j, i]` is the sketch of A_i v_j.
    """

    def __init__(self, system: System, t: float) -> None:
        """`t` is a time at which the coefficients are typical. Collective."""
        self.system, self.space = system, system.space
        self.matrices = [*system.mass.terms.values(), *system.stiffness.terms.values()]
        self.loads = list(system.load.terms.values())
        self.is_steady = system.mass.is_steady and system.stiffness.is_steady
        diagonals = np.abs([diagonal(matrix) for matrix in self.matrices])
        self._traces = summed(self.space.comm, diagonals.sum(axis=1))
        self._typical = np.abs(self.factors(t)) @ self._traces
        mass, stiffness = np.abs(self.factors(t)) @ diagonals
        capacity = mass / diagonal(self.space.matrices.unit("mass"))
        extremes = (largest(self.space.comm, values) for values in (capacity, 1 / capacity))
        self.capacity_contrast = math.prod(extremes)
        self.basis = basis = Basis(self.space, mass)
        self.sketch = Sketch(self.space, mass, stiffness, system.fixed)

        lifts = [basis.absorb(values) for values in system.values.terms.values()]
        self.first_free = basis.size
        self.lifts = np.reshape(lifts, (-1, basis.capacity))[:, : basis.size]
        if system.is_closed:
            basis.absorb(np.ones(self.space.size))

        count, width = len(self.matrices), basis.capacity
        self.projected = np.zeros((width, count, width))
        self.sketched = np.zeros((width, count, self.sketch.size))
        # A load's row holds its products with the basis, then its sketch.
        self.load_rows = np.zeros((len(self.loads), width + self.sketch.size))
        for row, load in zip(self.load_rows, self.loads, strict=True):
            row[width:] = summed(self.space.comm, self.sketch.local_sums(load))
        self._tabulated = self._solves = 0
        self._spectrum: tuple[np.ndarray, np.ndarray] | None = None
        self._tabulate()

    def factors(self, t: float) -> np.ndarray:
        """Row 0 combines the matrices into the mass at `t`, and row 1 into the stiffness."""
        factors, masses = np.zeros((2, len(self.matrices))), len(self.system.mass.terms)
        factors[0, :masses] = self.system.mass.factors(t)
        factors[1, masses:] = self.system.stiffness.factors(t)
        return factors

    def relative_sizes(self, factors: np.ndarray) -> np.ndarray:
        """The mass and the stiffness, against those that the basis and the sketch were made for."""
        return np.abs(factors) @ self._traces / self._typical

    def absorb(self, vector: np.ndarray) -> np.ndarray:
        """Widen the basis to hold `vector`, and return its coordinates. Collective."""
        coordinates = self.basis.absorb(vector, zero_at=self.system.fixed_with_ghosts)
        self._tabulate()
        return coordinates

    def _tabulate(self) -> None:
        basis, space, size = self.basis, self.space, self.basis.size
        for j in range(self._tabulated, size):
            vector = basis.vectors[j]
            images = np.array([space.product(matrix, vector) for matrix in self.matrices])
            columns = rows = basis.local_table(images)
            if not self.system.is_symmetric:
                backwards = [space.product(m, vector, transpose=True) for m in self.matrices]
                rows = basis.local_table(np.array(backwards))
            sketches = np.array([self.sketch.local_sums(image) for image in images])
            loads = [load @ vector[: space.owned] for load in self.loads]
            sums = summed(space.comm, np.append(np.hstack([columns, rows, sketches]), loads))
            tables = sums[: len(sums) - len(loads)].reshape(len(self.matrices), -1)
            self.projected[j, :, :size] = tables[:, :size]
            self.projected[:size, :, j] = tables[:, size : 2 * size].T
            self.sketched[j] = tables[:, 2 * size :]
            self.load_rows[:, j] = sums[len(sums) - len(loads) :]
            self._solves, self._spectrum = 0, None
        self._tabulated = size
        if self.system.is_closed:  # rounding in K·1 would leak away the total over a long run
            masses = len(self.system.mass.terms)
            self.projected[0, masses:] = self.projected[:, masses:, 0] = 0

    def solve(self, weights: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Solve with Σ `weights`_i A_i, on the free vectors."""
        if self._spectrum is None:
            free = slice(self.first_free, self.basis.size)
            self._solves += 1
            if not (self.is_steady and self.system.is_symmetric and self._solves > PATIENCE):
                return np.linalg.solve((weights @ self.projected[free, :, free]).T, rhs)
            mass, stiffness = self.projected[free, :, free].swapaxes(0, 1)
            whitening = np.linalg.inv(np.linalg.cholesky(mass))
            values, vectors = np.linalg.eigh(whitening @ stiffness @ whitening.T)
            self._spectrum = np.array([np.ones_like(values), values]), whitening.T @ vectors
        values, vectors = self._spectrum
        return vectors.dot(rhs.dot(vectors) / weights.dot(values))
