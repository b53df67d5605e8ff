"""Solves steps for any number of trajectories, in the cheapest coordinates that serve."""

from collections.abc import Callable, Sequence

import numpy as np

from fcn_fem.fem.system import Start, System
from fcn_fem.solver.coordinates import Coordinates
from fcn_fem.solver.full.contrast import (
    HARMLESS,
    ROUNDING_ADVICE,
    DifferenceForm,
    worst_rounding_error,
)
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.options import Options
from fcn_fem.solver.full.resolvent import Resolvent
from fcn_fem.solver.full.steps import FullStepper, Overshoot
from fcn_fem.solver.full.switches import unseen_increment
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.norm import ErrorNorm
from fcn_fem.solver.reduced.basis import BasisFull
from fcn_fem.solver.reduced.galerkin import GalerkinStepper
from fcn_fem.solver.reduced.least_squares import LeastSquaresStepper
from fcn_fem.solver.reduced.steps import ACCURACY, LOOSEST_ACCURACY, BasisStepper, suits_a_basis
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.control import StepFailure
from fcn_fem.time.schemes import Scheme
from fcn_fem.time.trajectory import StepEquation, Trajectory

NEGLIGIBLE = 1e-12  # singular values that a compression drops
LOPSIDED = 1e5  # the contrast in A_0 across the body
STEPS_PER_VECTOR = 1.5  # a basis that fills faster than this costs more than it saves


class StepSolver:
    """Starts in a basis if it may. A full one is compressed, and a useless one given up."""

    def __init__(
        self,
        system: System,
        start: Start,
        scheme: Scheme,
        statistics: Statistics,
        options: Options,
        fast: bool,
        weighted: bool,
    ) -> None:
        self.system, self.scheme, self.fast, self.weighted = system, scheme, fast, weighted
        self.linear = LinearSolver(system, statistics, options, lagged=fast)
        self.guard = GrowthGuard(system, scheme, statistics)
        self.norm = ErrorNorm(len(system.space.fields))
        self.resolvent = None
        if not system.is_diffusive and (system.nonlinearity is None or not system.suits_krylov):
            self.resolvent = Resolvent(system, start.u, statistics, options)
        self._rounding = worst_rounding_error(self.guard)
        self._differences = DifferenceForm(system) if self._rounding > HARMLESS else None
        self.linear.is_ill_conditioned = self._differences is not None
        self.trajectories: list[Trajectory] = []
        self.stepper: BasisStepper | FullStepper = self._full_stepper()
        self.stepper.set_out_from(start.u if start.given is None else start.given)

    def _basis_stepper(self) -> BasisStepper:
        if self.resolvent is None:
            return GalerkinStepper(self.linear, self.guard, self.weighted, self._rounding)
        return LeastSquaresStepper(self.linear, self.guard, self.weighted, self.resolvent)

    def _full_stepper(self) -> FullStepper:
        return FullStepper(self.linear, self.weighted, self.fast, self._differences)

    @property
    def coordinates(self) -> Coordinates:
        return self.stepper.coordinates

    @property
    def has_basis(self) -> bool:
        return isinstance(self.stepper, BasisStepper)

    @property
    def batch(self) -> int:
        """The steps to plan at once. Each holds a vector, so long vectors get fewer."""
        return 32 if self.has_basis else 8

    def adopt(self, vectors: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """Drop all trajectories, and give these vectors as rows of coordinates. Collective."""
        self.trajectories = []
        # Under high contrast, the rounding in a basis's small matrices hides the slow modes.
        if self.fast and suits_a_basis(self.system) and self._differences is None:
            try:
                with self.linear.statistics.timing("basis"):
                    if not isinstance(self.stepper, BasisStepper):
                        self.stepper = self._basis_stepper()
                    self.stepper.peak = self.stepper.impulse = 0.0
                    return np.array([self.stepper.absorb(vector) for vector in vectors])
            except BasisFull:
                self.stepper = self._full_stepper()
        return np.array(vectors)

    def begin(
        self, start: Start, scheme: Scheme, count: int, compressed: bool, damped: int = 0
    ) -> None:
        """Drop all trajectories, and set up that many at the `start`. Collective."""
        u, *rates = self.adopt([start.u] + ([] if start.rate is None else [start.rate]))
        self.trajectories = [
            Trajectory(u, self.system.memory, scheme, compressed, damped, *rates)
            for _ in range(count)
        ]

    def relax(self, accuracy: float) -> None:
        """Let steps in a basis leave that relative error, if it is more than the usual."""
        if isinstance(self.stepper, BasisStepper):
            self.stepper.slack = min(max(accuracy, ACCURACY), LOOSEST_ACCURACY) / ACCURACY

    def advance(self, trajectory: Trajectory) -> None:
        """Take the trajectory's next planned step. Collective."""
        while True:
            try:
                return trajectory.advance(self._increment)
            except Overshoot:
                trajectory.plan([trajectory.next_time], damped=True)
            except BasisFull:
                with self.linear.statistics.timing("basis"):
                    change = self._make_room()
                    for each in self.trajectories:
                        each.transform(change)

    def unseen_error(self, trajectory: Trajectory) -> float:
        """That of the step just taken, from a switch in a law that it passed over. Collective."""
        if (laws := self.system.nonlinearity) is None or not laws.may_switch:
            return 0.0
        old, new = trajectory.levels[-2:]
        change, *sizes = self.norm(self.coordinates.norms(np.array([new.u - old.u, old.u, new.u])))
        if not 0 < change < np.inf:
            return 0.0
        t, share = (old.t + new.t) / 2, change / max(*sizes, self.norm.least)
        missed = unseen_increment(laws, self.linear, (old.u, new.u), t, share)
        return float(self.norm(self.coordinates.norms(missed[None]))[0])

    def _increment(self, step: StepEquation) -> np.ndarray:
        self.system.check(step.time)
        self.guard.check(step)
        try:
            if len(step.leads) > 1 and self._is_lopsided(step):
                return self._outside_the_basis(step)
            return self.stepper.increment(step)
        except StepFailure as failure:
            if self._differences is None:
                raise
            raise StepFailure(
                f"{failure}. It may be that {ROUNDING_ADVICE}", failure.final
            ) from None

    def _is_lopsided(self, step: StepEquation) -> bool:
        """Orders that differ by region do this to tiny steps. A basis would lose one region."""
        is_galerkin = isinstance(self.stepper, GalerkinStepper)
        return is_galerkin and self.system.memory.contrast(step.leads[:, 0]) > LOPSIDED

    def _outside_the_basis(self, step: StepEquation) -> np.ndarray:
        """Solve on all the unknowns, and widen the basis to hold the increment."""
        stepper, expand = self.stepper, self.coordinates.expand
        assert isinstance(stepper, BasisStepper)
        whole = step._replace(u=expand(step.u), past=expand(step.past))
        increment = self._full_stepper().increment(whole)
        stepper.note_other_solve()
        return stepper.absorb(increment)

    def _make_room(self) -> Callable[[np.ndarray], np.ndarray]:
        """Change the stepper, and return the map from the old coordinates to the new."""
        old = self.stepper
        assert isinstance(old, BasisStepper)
        basis = old.coordinates
        if basis.size == basis.capacity and old.steps > STEPS_PER_VECTOR * old.added:
            live = np.array(
                [vector for trajectory in self.trajectories for vector in trajectory.vectors()]
            )
            directions = np.vstack([_directions(live * own) * own for own in basis.in_field.T])
            if 0 < len(directions) < 0.75 * basis.capacity - old.reduced.first_free:
                self.stepper = new = self._basis_stepper()
                new.peak, new.impulse, new.slack = old.peak, old.impulse, old.slack
                images = np.array([new.reduced.absorb(basis.expand(row)) for row in directions])
                self.linear.statistics.compressions += 1
                return lambda rows: rows @ directions.T @ images
        self.stepper = self._full_stepper()
        return basis.expand


def _directions(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the `rows` span, each to the same relative accuracy."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(rows / np.maximum(lengths, 1e-300), False)
    return directions[values > NEGLIGIBLE]
