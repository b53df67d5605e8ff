"""The system as a basis sees it: Galerkin matrices and loads, with sketches of the residual."""

from collections.abc import Callable

import numpy as np

from fcn_fem.fem.system import System
from fcn_fem.parallel import summed
from fcn_fem.solver.reduced.basis import Basis
from fcn_fem.solver.reduced.sketch import Sketcher

PATIENCE = 6  # solves with an unchanged basis, after which diagonalising it pays


class ReducedSystem:
    """Tables over `basis`, for the `matrices` of each mass and then of the stiffness.

    The first `first_free` vectors carry the boundary values, and the others vanish at the fixed
    nodes. `projected[j, i, k]` is v_k · A_i v_j, and `sketched[j, i]` is the sketch of A_i v_j.
    """

    def __init__(self, system: System, weights: np.ndarray, sketch: Sketcher) -> None:
        """The basis is orthonormal under the diagonal `weights`. Collective."""
        self.system, self.space, self.sketch = system, system.space, sketch
        self._operators = [*system.masses, system.stiffness]
        self.matrices = [matrix for part in self._operators for matrix in part.terms.values()]
        self.loads = list(system.load.terms.values())
        self.is_steady = system.has_steady_matrices
        self._has_spectrum = self.is_steady and system.is_symmetric
        self._has_spectrum &= len(self._operators) == len(self.matrices) == 2
        self.basis = basis = Basis(self.space, weights)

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
        self._sizes: np.ndarray | None = None
        self._tabulate()

    def factors(self, t: float) -> np.ndarray:
        """Row j combines the matrices into M_j at `t`, and the last row into the stiffness."""
        factors, first = np.zeros((len(self._operators), len(self.matrices))), 0
        for row, operator in zip(factors, self._operators, strict=True):
            row[first : (first := first + len(operator.terms))] = operator.factors(t)
        return factors

    def sketch_sizes(self, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`measure` of the `sketched` table, which is kept until the basis grows."""
        if self._sizes is None:
            self._sizes = measure(self.sketched[: self.basis.size])
        return self._sizes

    def absorb(self, vector: np.ndarray) -> np.ndarray:
        """Widen the basis to hold `vector`, and return its coordinates. Collective."""
        coordinates = self.basis.absorb(vector, self._confine)
        self._tabulate()
        return coordinates

    def _confine(self, vector: np.ndarray) -> np.ndarray:
        vector[self.system.fixed_with_ghosts] = 0
        return self.system.centred(vector)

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
            self._solves, self._spectrum, self._sizes = 0, None, None
        self._tabulated = size
        if self.system.is_closed:  # rounding in K·1 would leak away the total over a long run
            masses = len(self.matrices) - len(self.system.stiffness.terms)
            self.projected[0, masses:] = self.projected[:, masses:, 0] = 0

    def solve(self, weights: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Solve with Σ `weights`_i A_i, on the free vectors."""
        if self._spectrum is None:
            free = slice(self.first_free, self.basis.size)
            self._solves += 1
            if not (self._has_spectrum and self._solves > PATIENCE):
                return np.linalg.solve((weights @ self.projected[free, :, free]).T, rhs)
            mass, stiffness = self.projected[free, :, free].swapaxes(0, 1)
            whitening = np.linalg.inv(np.linalg.cholesky(mass))
            values, vectors = np.linalg.eigh(whitening @ stiffness @ whitening.T)
            self._spectrum = np.array([np.ones_like(values), values]), whitening.T @ vectors
        values, vectors = self._spectrum
        return vectors.dot(rhs.dot(vectors) / weights.dot(values))
