"""Steps taken in the span of earlier solves. KSP is called only when the residual asks for it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fcn_fem.fem.system import System
from fcn_fem.solver.full.linear import FULL_ACCURACY, LinearSolver
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.loads import load_times
from fcn_fem.solver.reduced.basis import BasisFull
from fcn_fem.solver.reduced.loads import NonseparableLoads
from fcn_fem.solver.reduced.projection import ReducedSystem
from fcn_fem.time.grids import offset_time
from fcn_fem.time.trajectory import StepEquation

ACCURACY = 4e-8  # of the solution, if every residual were as large as allowed and in one slow mode
LOOSEST_ACCURACY = 1e-3
TAIL = 1e-2  # a solution that has decayed below this share of its peak is held to that size
LASTING = 1e3  # a peak counts for this many of its own steps, so that a spike is soon forgotten
LOOSEST_SOLVE = 1e-2  # vectors rougher than this serve too few later steps
MOST_SOLVES = 6  # in one step
SIMILAR = 1.0  # the relative change in its terms after which the solver's matrix is renewed


def suits_a_basis(system: System) -> bool:
    is_affine = system.has_affine_matrices and not system.values.nonseparable
    return is_affine and system.nonlinearity is None


class BasisStepper(ABC):
    """Solves steps on coordinates in a basis. No step needs the mesh if its load separates.

    On such short vectors calls cost more than arithmetic, and `dot` costs half as much as `@`.
    """

    def __init__(
        self, linear: LinearSolver, guard: GrowthGuard, weighted: bool, reduced: ReducedSystem
    ) -> None:
        self.system = system = linear.system
        self.linear, self.guard, self.weighted = linear, guard, weighted
        self.statistics, self.reduced, self.coordinates = linear.statistics, reduced, reduced.basis
        self._rest = NonseparableLoads(reduced, weighted) if system.load.nonseparable else None
        self._factors: dict[tuple[float, float, float], np.ndarray] = {}  # of the load, by span
        self.steps = self.added = 0
        self.slack = 1.0  # a factor on the `ACCURACY` of Galerkin steps, for a run that needs less
        self.peak: Any = 0.0  # the largest ‖u‖
        self.impulse: Any = 0.0  # the largest ‖u‖·τ
        self._shares = np.eye(len(system.masses) + 2, len(system.masses) + 1)  # of the M_j and K
        self._typical_factors = reduced.factors(system.end / 2)
        self._prepared = np.nan * self._typical_factors[0]  # the weights in the solver's matrix

    def increment(self, step: StepEquation) -> np.ndarray:
        """Collective, but free of communication while the basis suffices and the load separates."""
        reduced, shares = self.reduced, self._shares
        factors = self._typical_factors if reduced.is_steady else reduced.factors(step.time)
        # The rows of `state`, times these, give the weight of each A_i v_j in the equation.
        shares[-1, :-1], shares[-1, -1] = step.leads.T, 1 - step.offset
        mixing = shares.dot(factors)
        state = np.zeros((len(shares), len(step.u)))
        state[:-2], state[-2], increment = step.past, step.u, state[-1]
        if first := reduced.first_free:
            values = self.system.values.factors_from_left(step.end, step.end_time)
            increment[:first] = values @ reduced.lifts - step.u[:first]
        load_factors, rest = self._load_factors(step), None
        self._begin(step, factors)

        for solves in range(MOST_SOLVES + 1):
            load = load_factors.dot(reduced.load_rows)
            if self._rest:
                with self.statistics.timing("loads"):
                    rest, row = self._rest.at(step)
                load += row
            if (margin := self._project(step, state, mixing, load)) >= 1:
                self.steps += 1
                if self._rest:
                    self._rest.forget(step)
                return increment
            self._prepare(step, factors, exactly=solves >= 2)
            self._widen(step, state, load_factors, rest, margin)
        raise BasisFull

    def absorb(self, vector: np.ndarray) -> np.ndarray:
        """Widen the basis to hold `vector`, and return its coordinates. Collective."""
        coordinates, statistics = self.reduced.absorb(vector), self.statistics
        statistics.basis_size = max(statistics.basis_size, self.coordinates.size)
        return coordinates

    def note_other_solve(self) -> None:
        """A step was solved on all the unknowns, which has changed the solver's matrix."""
        self.steps, self._prepared = self.steps + 1, np.nan * self._prepared

    @abstractmethod
    def _begin(self, step: StepEquation, factors: np.ndarray) -> None:
        """Work out how large a residual this step may leave."""

    @abstractmethod
    def _project(
        self, step: StepEquation, state: np.ndarray, mixing: np.ndarray, load: np.ndarray
    ) -> float:
        """Improve the increment in `state`. Return the residual allowed over the one it leaves."""

    def _note_correction(self, coordinates: np.ndarray) -> None:  # noqa: B027
        """Called with each correction that widens the basis."""

    def _load_factors(self, step: StepEquation) -> np.ndarray:
        """Those of all planned steps are found together, which costs little more than one."""
        load, span = self.system.load, step[:3]
        if span not in self._factors and not self.weighted and len(spans := step.planned()) > 2:
            table = load.factor_table(np.array([offset_time(*each) for each in spans]))
            self._factors = dict(zip(spans, table, strict=True)) if np.isfinite(table).all() else {}
        if (found := self._factors.get(span)) is not None:
            return found
        times = load_times(*span, self.weighted)
        if len(times) == 1:
            return np.array(load.factors(times[0][1]))
        return np.dot([weight for weight, _ in times], [load.factors(t) for _, t in times])

    def _prepare(self, step: StepEquation, factors: np.ndarray, exactly: bool) -> None:
        """Choose the matrix whose solve widens the basis.

        The history spans all rates from this step's down to the whole run's. A vector made for
        their geometric mean serves more steps than one made for this step.
        """
        system, leads = self.system, step.leads[:, 0]
        if not exactly:
            definite = 2 * self.guard.bound(step.time) / step.lead * leads
            means = np.sqrt(leads) * np.sqrt(system.memory.rates(step.end))
            leads = np.minimum(leads, np.maximum(means, definite))
        weights = np.append(leads, 1 - step.offset) @ factors
        gaps = np.abs(weights - self._prepared)
        if exactly or not np.all(gaps <= SIMILAR * np.minimum(abs(weights), abs(self._prepared))):
            stiffness = [
                ((1 - step.offset) * c, part) for c, part in system.stiffness.at(step.time)
            ]
            self.linear.prepare(system.storage(leads, step.time), stiffness)
            self._prepared = weights

    def _widen(
        self,
        step: StepEquation,
        state: np.ndarray,
        load_factors: np.ndarray,
        rest: np.ndarray | None,
        shortfall: float,
    ) -> None:
        """Add the correction that cuts the true residual by the factor `shortfall`, and more."""
        system, basis = self.system, self.coordinates
        if basis.size == basis.capacity:
            raise BasisFull
        with self.statistics.timing("basis"):
            past, (u, increment) = state[:-2], state[-2:]
            loads = list(zip(load_factors, self.reduced.loads, strict=True))
            residual = system.vector(loads, system.space.owned) + (0 if rest is None else rest)
            vectors = basis.expand_few(
                *(past + step.leads * increment), u + (1 - step.offset) * increment
            )
            for operator, vector in zip((*system.masses, system.stiffness), vectors, strict=True):
                residual -= system.apply(operator.at(step.time), vector)
            reduction = min(LOOSEST_SOLVE, max(0.3 * shortfall, FULL_ACCURACY))
            self._note_correction(self.absorb(self.linear.solve(residual, reduction)))
            self.added += 1
