"""Steps taken in the span of earlier solves. KSP is called only when the residual asks for it."""

import math

import numpy as np

from fcn_fem.fem.system import System
from fcn_fem.solver.full.linear import FULL_ACCURACY, LinearSolver, step_matrix
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.loads import load_times
from fcn_fem.solver.reduced.basis import BasisFull
from fcn_fem.solver.reduced.loads import NonseparableLoads
from fcn_fem.solver.reduced.projection import ReducedSystem
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation

ACCURACY = 4e-8  # of the solution, if every residual were as large as allowed and in one slow mode
ROUNDING = 16 * np.finfo(float).eps
TAIL = 1e-2  # a solution that has decayed below this share of its peak is held to that size
LASTING = 1e3  # a peak counts for this many of its own steps, so that a spike is soon forgotten
LOOSEST_SOLVE = 1e-2  # vectors rougher than this serve too few later steps
MOST_SOLVES = 6  # in one step
SIMILAR = 1.0  # the relative change in its terms after which the solver's matrix is renewed


def suits_a_basis(system: System) -> bool:
    parts = (system.mass, system.stiffness, system.values)
    return system.reaction is None and not any(part.nonseparable for part in parts)


class BasisStepper:
    """Solves steps on coordinates in a basis. No step needs the mesh unless its load is moving.

    On such short vectors calls cost more than arithmetic, and `dot` costs half as much as `@`.
    """

    def __init__(
        self, linear: LinearSolver, guard: GrowthGuard, weighted: bool, t: float, rounding: float
    ) -> None:
        """`rounding` is the error that a residual of ε·K_ii at each node would leave."""
        self.system = system = guard.system
        self.linear, self.guard, self.weighted = linear, guard, weighted
        self.statistics = linear.statistics
        self.reduced = ReducedSystem(system, t)
        self.frame = self.reduced.basis
        self._moving = (
            NonseparableLoads(self.reduced, weighted) if system.load.nonseparable else None
        )
        self.steps = self.added = 0
        self.peak = self.impulse = 0.0  # the largest ‖u‖, and the largest ‖u‖·τ
        self._shares = np.eye(3, 2)  # of the mass and the stiffness
        self._steady_factors = self.reduced.factors(t)
        share = ACCURACY / max(ACCURACY, rounding * ROUNDING / np.finfo(float).eps)
        self._rounding = share * ROUNDING * self.reduced.sketch.stiffness
        # The basis weighs by the capacity, and the accuracy must hold where that is small too.
        self._accuracy = ACCURACY / math.sqrt(self.reduced.capacity_contrast)
        # A quadratic through growing steps carries an error in the slope on to the end of the run.
        self._highest_rate = guard.orders.rate(2 * t) if guard.scheme.quadratic_last else math.inf
        self._prepared = np.nan * self._steady_factors[0]  # the weights in the solver's matrix

    def increment(self, step: StepEquation) -> np.ndarray:
        """Collective, but free of communication while the basis suffices and the load separates."""
        reduced, basis = self.reduced, self.frame
        if reduced.is_steady:
            factors, mass_size, rounding = self._steady_factors, 1.0, self._rounding
        else:
            factors = reduced.factors(step.time)
            mass_size, stiffness_size = reduced.relative_sizes(factors)
            rounding = stiffness_size * self._rounding
        # The rows of `state`, times these, give the weight of each A_i v_j in the equation.
        self._shares[2] = step.lead, 1 - step.offset
        mixing = self._shares.dot(factors)
        state = np.zeros((3, basis.capacity))
        state[0], state[1], increment = step.past, step.u, state[2]
        if first := reduced.first_free:
            values = self.system.values.factors_from_left(step.end, step.end_time)
            increment[:first] = values @ reduced.lifts - step.u[:first]
        load_factors, moving = self._load_factors(step), None
        before = math.sqrt(step.u.dot(step.u))
        self.peak = max(self.peak, before)
        self.impulse = max(self.impulse, before * (step.end - step.start))
        least = TAIL * min(self.peak, LASTING * self.impulse / step.end)
        allowed = rounding + self._accuracy * min(step.rate, self._highest_rate) * mass_size

        for solves in range(MOST_SOLVES + 1):
            size, width = basis.size, basis.capacity
            load = load_factors.dot(reduced.load_rows)
            if self._moving:
                with self.statistics.timing("loads"):
                    moving, row = self._moving.at(step)
                load += row
            terms = state[:, :size].T
            if size > first:
                images = reduced.projected[:size].reshape(-1, width)[:, first:size]
                rhs = load[first:size] - terms.dot(mixing).ravel() @ images
                increment[first:size] += reduced.solve(mixing[2], rhs)
            sketches = reduced.sketched[:size].reshape(-1, len(rounding))
            residual = load[width:] - terms.dot(mixing).ravel().dot(sketches)
            scaled, after = residual / allowed, step.u + increment
            norm = max(before, math.sqrt(after.dot(after)), least)
            if (error := math.sqrt(scaled.dot(scaled))) > norm > 0:
                # A sudden change makes the time terms large, and their rounding with them.
                sudden = np.linalg.norm(step.past) + step.lead * np.linalg.norm(increment)
                error = float(
                    np.linalg.norm(residual / (allowed + ROUNDING * mass_size * sudden / norm))
                )
            if not math.isfinite(error + norm):
                raise StepFailure("the solution is no longer finite")
            if error <= norm:
                self.steps += 1
                if self._moving:
                    self._moving.forget(step)
                return increment
            self._prepare(step, factors, exactly=solves >= 2)
            self._widen(step, state, load_factors, moving, norm / error)
        raise BasisFull

    def _load_factors(self, step: StepEquation) -> np.ndarray:
        load, times = self.system.load, load_times(step.start, step.end, step.offset, self.weighted)
        if len(times) == 1:
            return np.array(load.factors(times[0][1]))
        return np.dot([weight for weight, _ in times], [load.factors(t) for _, t in times])

    def _prepare(self, step: StepEquation, factors: np.ndarray, exactly: bool) -> None:
        """Choose the matrix whose solve widens the basis.

        The history spans all rates from this step's down to the whole run's. A vector made for
        their geometric mean serves more steps than one made for this step.
        """
        system, lead = self.system, step.lead
        if not exactly:
            definite = 2 * self.guard.bound(step.time)
            lead = min(lead, max(math.sqrt(lead) * math.sqrt(step.rate), definite))
        weights = np.array([lead, 1 - step.offset]) @ factors
        gaps = np.abs(weights - self._prepared)
        if exactly or not np.all(gaps <= SIMILAR * np.minimum(abs(weights), abs(self._prepared))):
            mass, stiffness = system.mass.at(step.time), system.stiffness.at(step.time)
            self.linear.prepare(*step_matrix(step._replace(lead=lead), mass, stiffness))
            self._prepared = weights

    def _widen(
        self,
        step: StepEquation,
        state: np.ndarray,
        load_factors: np.ndarray,
        moving: np.ndarray | None,
        shortfall: float,
    ) -> None:
        """Add the correction that cuts the true residual by the factor `shortfall`, and more."""
        system = self.system
        if self.frame.size == self.frame.capacity:
            raise BasisFull
        with self.statistics.timing("basis"):
            past, u, increment = state
            mass, stiffness = system.mass.at(step.time), system.stiffness.at(step.time)
            loads = list(zip(load_factors, self.reduced.loads, strict=True))
            residual = system.vector(loads, system.space.owned) + (0 if moving is None else moving)
            derivative, level = self.frame.expand_few(
                past + step.lead * increment, u + (1 - step.offset) * increment
            )
            residual -= system.apply(mass, derivative)
            residual -= system.apply(stiffness, level)
            reduction = min(LOOSEST_SOLVE, max(0.3 * shortfall, FULL_ACCURACY))
            correction = self.linear.solve(residual, reduction)
            self.reduced.absorb(correction)
            self.added += 1
            self.statistics.basis_size = max(self.statistics.basis_size, self.frame.size)
