"""Steps in a basis for diffusion, by Galerkin's equations. The plain residual judges them."""

import math

import numpy as np

from fcn_fem.fem.space import diagonal
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.reduced.projection import ReducedSystem
from fcn_fem.solver.reduced.sketch import STRIDES, Sketch, stiffness_classes
from fcn_fem.solver.reduced.steps import ACCURACY, LASTING, TAIL, BasisStepper
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation

ROUNDING = 16 * np.finfo(float).eps


class GalerkinStepper(BasisStepper):
    """A residual r leaves an error of at most ‖M⁻¹r‖ over the `rate` of the time so far."""

    def __init__(
        self, linear: LinearSolver, guard: GrowthGuard, weighted: bool, rounding: float
    ) -> None:
        """`rounding` is the error that a residual of ε·K_ii at each node would leave."""
        system, space, scheme = linear.system, linear.space, guard.scheme
        mass, stiffness = (
            system.vector(
                [(abs(c), np.abs(diagonal(m))) for c, m in part.at(system.end / 2)], space.owned
            )
            for part in (system.mass, system.stiffness)
        )
        members, ratios = stiffness_classes(space, mass, stiffness, system.fixed)
        reduced = ReducedSystem(system, mass, Sketch(space, members, mass**-0.5))
        super().__init__(linear, guard, weighted, reduced)
        traces = [np.abs(diagonal(matrix)).sum() for matrix in reduced.matrices]
        self._traces = summed(space.comm, np.array(traces))
        self._typical = np.abs(self._typical_factors) @ self._traces
        share = ACCURACY / max(ACCURACY, rounding * ROUNDING / np.finfo(float).eps)
        self._rounding = share * ROUNDING * np.repeat(ratios, sum(STRIDES))
        # The basis weighs by the capacity, and the accuracy must hold where that is small too.
        capacity = mass / diagonal(space.gram)
        contrast = math.prod(largest(space.comm, values) for values in (capacity, 1 / capacity))
        self._accuracy = ACCURACY / math.sqrt(contrast)
        # A quadratic through growing steps carries an error in the slope on to the end of the run.
        is_unstable = scheme.quadratic_last and scheme.most_growth == math.inf
        self._highest_rate = system.memory.rate(system.end) if is_unstable else math.inf

    def _begin(self, step: StepEquation, factors: np.ndarray) -> None:
        self._mass_size, rounding = 1.0, self._rounding
        if not self.reduced.is_steady:  # against the sizes that the sketch was made for
            sizes, typical = np.abs(factors) @ self._traces, self._typical
            self._mass_size = sizes[:-1].sum() / typical[:-1].sum()
            rounding = rounding * (sizes[-1] / typical[-1] if typical[-1] else 1.0)
        before = math.sqrt(step.u.dot(step.u))
        self.peak = max(self.peak, before)
        self.impulse = max(self.impulse, before * (step.end - step.start))
        self._least = max(before, TAIL * min(self.peak, LASTING * self.impulse / step.end))
        rate = min(step.rate, self._highest_rate)
        self._allowed = rounding + self.slack * self._accuracy * rate * self._mass_size

    def _project(
        self, step: StepEquation, state: np.ndarray, mixing: np.ndarray, load: np.ndarray
    ) -> float:
        reduced, increment, allowed = self.reduced, state[-1], self._allowed
        first, size, width = reduced.first_free, reduced.basis.size, len(increment)
        terms = state[:, :size].T
        if size > first:
            images = reduced.projected[:size].reshape(-1, width)[:, first:size]
            rhs = load[first:size] - terms.dot(mixing).ravel() @ images
            increment[first:size] += reduced.solve(mixing[-1], rhs)
        sketches = reduced.sketched[:size].reshape(-1, len(allowed))
        residual = load[width:] - terms.dot(mixing).ravel().dot(sketches)
        scaled, after = residual / allowed, step.u + increment
        norm = max(self._least, math.sqrt(after.dot(after)))
        if (error := math.sqrt(scaled.dot(scaled))) > norm > 0:
            # A sudden change makes the time terms large, and their rounding with them.
            sizes = np.linalg.norm(step.past, axis=1) + step.leads[:, 0] * np.linalg.norm(increment)
            sudden = self._mass_size * sizes @ self.system.memory.shares.max(axis=0)
            error = float(np.linalg.norm(residual / (allowed + ROUNDING * sudden / norm)))
        if not math.isfinite(error + norm):
            raise StepFailure("the solution is no longer finite")
        return norm / error if error else math.inf
