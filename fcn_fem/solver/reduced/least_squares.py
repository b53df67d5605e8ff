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
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.reduced.projection import ReducedSystem
from fcn_fem.solver.reduced.sketch import Sketch
from fcn_fem.solver.reduced.steps import ACCURACY, LASTING, TAIL, BasisStepper
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation

STRIDES = (127, 131, 137)  # many more sums than vectors, or the fit would hide the residual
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
        import scipy.linalg  # slow to load, and most runs never need it

        reduced, basis, increment = self.reduced, self.coordinates, state[-1]
        first, size = reduced.first_free, basis.size
        sketches = reduced.sketched[:size]
        weights = state[:, :size].T.dot(mixing)
        residual = load[basis.capacity :] - np.tensordot(weights, sketches)
        # The terms may be far larger than their sum, and their rounding with them.
        terms = np.abs(state[:, :size].T).dot(np.abs(mixing))
        rounding = np.finfo(float).eps * np.tensordot(terms, reduced.sketch_sizes(self._by_field))
        if size > first:
            expected = np.maximum(self._expected, basis.lengths(step.u + increment))
            allowed = self._allowed(expected, rounding)
            columns = (mixing[-1] @ sketches[first:]) / allowed
            lengths = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
            if not np.isfinite(lengths.sum() + residual.sum()):
                raise StepFailure("the solution is no longer finite")
            columns /= lengths[:, None]
            change = scipy.linalg.lstsq(
                columns.T, residual / allowed, 1e-15, check_finite=False, lapack_driver="gelsy"
            )[0]
            increment[first:size] += change / lengths
            residual -= change @ columns * allowed
        error = np.linalg.norm(
            residual / self._allowed(basis.lengths(step.u + increment), rounding)
        )
        if not np.isfinite(error):
            raise StepFailure("the solution is no longer finite")
        return 1 / max(float(error), 1e-300)

    def _by_field(self, sketches: np.ndarray) -> np.ndarray:
        return np.linalg.norm(sketches.reshape(*sketches.shape[:2], *self._sketch.shape), axis=-1)

    def _allowed(self, sizes: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """The error that each entry of the sketch may show, if the fields have these `sizes`."""
        sizes = np.maximum(sizes, self._least)
        shares = np.array([1, 1 / self._boost])[: len(rounding), None]
        allowed = ACCURACY * shares * sizes + ROUNDING * (
            self._resolvent.rounding(sizes) + rounding
        )
        tiny = 1e-40 * allowed.max() or 1e-100
        return np.repeat(np.maximum(allowed, tiny).ravel(), self._sketch.shape[-1])
