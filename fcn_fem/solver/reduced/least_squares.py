"""Steps in a basis for any linear form, by the least residual.

Galerkin's equations can be singular for a saddle point, and a plain residual has other units in
each equation. So the increment minimises S⁻¹r, with the `Resolvent` S, field by field against that
field's size. Both come from sketches, so no step touches a long vector.
"""

import numpy as np

from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import System
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.resolvent import Resolvent
from fcn_fem.solver.growth import GrowthGuard, refuse_signs
from fcn_fem.solver.reduced.projection import ReducedSystem
from fcn_fem.solver.reduced.sketch import Sketch
from fcn_fem.solver.reduced.steps import ACCURACY, LASTING, TAIL, BasisStepper
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation

STRIDES = (127, 131, 137)  # many more sums than vectors, or the fit would hide the residual
ACCURACY_SHARE = 0.25  # S⁻¹r estimates the error, and does not bound it
LEAST_REDUCTION = 1e-9
ROUNDING = 64  # times the estimate of it


class ErrorSketch:
    """The sketch of S⁻¹r in each field, and then that of the part from the constraints alone."""

    def __init__(self, system: System, resolvent: Resolvent) -> None:
        space, self._resolvent = system.space, resolvent
        members = [np.flatnonzero(field[: space.owned]) for field in space.fields]
        self._sketch = Sketch(space, members, np.sqrt(diagonal(space.gram)), STRIDES)
        self._rows: list[np.ndarray | float] = [1.0]
        if system.memory.has_constraints:
            self._rows.append(1.0 * (system.diagonal(system.mass, 0.0) == 0))
        self.shape = len(self._rows), len(members), sum(STRIDES)
        self.size = int(np.prod(self.shape))

    def local_sums(self, vector: np.ndarray) -> np.ndarray:
        """Collective."""
        errors = (self._resolvent.solve(rows * vector) for rows in self._rows)
        return np.concatenate([self._sketch.local_sums(error) for error in errors])


class LeastSquaresStepper(BasisStepper):
    """Each vector of the basis lies in one field, so the fields' units do not matter."""

    def __init__(
        self, linear: LinearSolver, guard: GrowthGuard, weighted: bool, resolvent: Resolvent
    ) -> None:
        system, self._resolvent = linear.system, resolvent
        self._sketch = ErrorSketch(system, resolvent)
        reduced = ReducedSystem(system, diagonal(system.space.gram), self._sketch)
        super().__init__(linear, guard, weighted, reduced)
        self._rates = system.memory.rates(system.end)
        self._expected = np.zeros(len(system.space.fields))

    def _begin(self, step: StepEquation, factors: np.ndarray) -> None:
        before = self.coordinates.lengths(step.u)
        self.peak = np.maximum(self.peak, before)
        self.impulse = np.maximum(self.impulse, before * (step.end - step.start))
        least = TAIL * np.minimum(self.peak, LASTING * self.impulse / step.end)
        self._least, self._expected = np.maximum(before, least), 0 * before
        # A constraint's error acts on its multiplier through the time derivative.
        self._boost = max(1.0, float((step.leads[:, 0] / self._rates).max()))

    def _note_correction(self, coordinates: np.ndarray) -> None:
        self._expected = np.maximum(self._expected, self.coordinates.lengths(coordinates))

    def _project(
        self, step: StepEquation, state: np.ndarray, mixing: np.ndarray, load: np.ndarray
    ) -> float:
        reduced, basis, increment = self.reduced, self.coordinates, state[-1]
        first, size = reduced.first_free, basis.size
        sketches, terms = reduced.sketched[:size], state[:, :size].T
        increment[first:] = 0  # a fit that failed may have given up one field for another
        residual = load[basis.capacity :] - np.tensordot(terms.dot(mixing), sketches)

        def margin() -> float:
            # The terms may be far larger than their sum, and their rounding with them.
            sizes = np.tensordot(
                np.abs(terms).dot(np.abs(mixing)), reduced.sketch_sizes(self._by_field)
            )
            allowed = self._allowed(basis.lengths(step.u + increment), sizes)
            if not np.isfinite(error := np.linalg.norm(residual / allowed)):
                raise StepFailure("the solution is no longer finite")
            return 1 / max(float(error), 1e-300)

        found, initial = margin(), self._by_field(residual)
        if size == first:
            return found
        # No field weighs so much that the others are given up for a residual it cannot lose.
        expected = np.maximum(self._expected, basis.lengths(step.u + increment))
        allowed = np.maximum(
            self._allowed(expected, initial), self._spread(LEAST_REDUCTION * initial)
        )
        columns = (mixing[-1] @ sketches[first:]) / allowed
        lengths = np.maximum(np.sqrt(np.einsum("ij,ij->i", columns, columns)), 1e-300)
        columns /= lengths[:, None]
        for fit in _by_normal_equations, _by_orthogonalisation:
            change = fit(columns, residual / allowed)
            increment[first:size] += change / lengths
            residual -= change @ columns * allowed
            if (found := margin()) >= 1:
                self._check_growth(increment[first:size], mixing[-1])
                break
        return found

    def _check_growth(self, free: np.ndarray, weights: np.ndarray) -> None:
        """As `refuse_reversal` does, from the increment's coordinates and the step's `weights`."""
        if not self.system.memory.has_constraints:
            own = slice(self.reduced.first_free, self.coordinates.size)
            images = np.tensordot(free, self.reduced.projected[own, :, own], 1) * free
            sums = (weights[:, None] * images) @ self.coordinates.in_field[own]
            stored = sums[: len(sums) - len(self.system.stiffness.terms)].sum(axis=0)
            refuse_signs(np.column_stack([stored, sums.sum(axis=0)]), "the solution")

    def _by_field(self, sketches: np.ndarray) -> np.ndarray:
        return np.linalg.norm(sketches.reshape(*sketches.shape[:-1], *self._sketch.shape), axis=-1)

    def _spread(self, by_field: np.ndarray) -> np.ndarray:
        return np.repeat(by_field.ravel(), self._sketch.shape[-1])

    def _allowed(self, sizes: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The error that each entry of the sketch may show, if the fields have these `sizes`."""
        sizes = np.maximum(sizes, self._least)
        shares = ACCURACY_SHARE * np.array([1, 1 / self._boost])[: len(terms), None]
        allowed = ACCURACY * shares * sizes + ROUNDING * self._resolvent.rounding(sizes)
        allowed += np.minimum(ROUNDING * np.finfo(float).eps * terms, ACCURACY * sizes)
        return self._spread(np.maximum(allowed, 1e-40 * allowed.max() or 1e-100))


def _by_normal_equations(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Ten times faster than orthogonalisation, and with one refinement nearly always enough."""
    from scipy.linalg.lapack import dpotrf, dpotrs  # slow to load, and most runs never need it

    factor, failed = dpotrf(columns @ columns.T + 1e-14 * np.eye(len(columns)))
    change = np.zeros(len(columns))
    for _ in range(0 if failed else 2):
        change += dpotrs(factor, columns @ (target - change @ columns))[0]
    return change


def _by_orthogonalisation(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    from scipy.linalg import lstsq

    return lstsq(columns.T, target, 1e-15, check_finite=False, lapack_driver="gelsy")[0]
