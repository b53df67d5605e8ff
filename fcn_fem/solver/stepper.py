"""Solves steps for any number of trajectories, and keeps their vectors in the cheapest frame."""

from collections.abc import Callable, Iterable

import numpy as np

from fcn_fem.solver.coordinates import Frame
from fcn_fem.solver.full.contrast import (
    HARMLESS,
    ROUNDING_ADVICE,
    DifferenceForm,
    worst_rounding_error,
)
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.steps import NodalStepper
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.reduced.basis import BasisFull
from fcn_fem.solver.reduced.steps import BasisStepper, suits_a_basis
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation, Trajectory

NEGLIGIBLE = 1e-12  # singular values that a compression drops
STEPS_PER_VECTOR = 1.5  # a basis that fills faster than this costs more than it saves


class Engine:
    """Starts in a basis if it may. A full one is compressed, and a useless one given up."""

    def __init__(
        self, linear: LinearSolver, guard: GrowthGuard, end: float, fast: bool, weighted: bool
    ) -> None:
        self.system, self.linear, self.guard = guard.system, linear, guard
        self._rounding = worst_rounding_error(guard, end)
        self._differences = DifferenceForm(self.system) if self._rounding > HARMLESS else None
        linear.is_ill_conditioned = self._differences is not None
        self.fast, self.weighted = fast, weighted
        self.trajectories: list[Trajectory] = []
        self.stepper: BasisStepper | NodalStepper = self._nodal_stepper()

    def _basis_stepper(self, t: float) -> BasisStepper:
        return BasisStepper(self.linear, self.guard, self.weighted, t, self._rounding)

    def _nodal_stepper(self) -> NodalStepper:
        return NodalStepper(self.system, self.linear, self.weighted, self.fast, self._differences)

    @property
    def frame(self) -> Frame:
        return self.stepper.frame

    @property
    def batch(self) -> int:
        """The steps to plan at once. Each holds a vector, so long vectors get fewer."""
        return 32 if isinstance(self.stepper, BasisStepper) else 8

    def adopt(self, vectors: Callable[[], Iterable[np.ndarray]], t: float) -> np.ndarray:
        """Drop all trajectories, and give these vectors as rows of coordinates. Collective."""
        self.trajectories = []
        # Under high contrast, the rounding in a basis's small matrices hides the slow modes.
        if self.fast and suits_a_basis(self.system) and self._differences is None:
            try:
                with self.linear.statistics.timing("basis"):
                    if not isinstance(self.stepper, BasisStepper):
                        self.stepper = self._basis_stepper(t)
                    self.stepper.peak = self.stepper.impulse = 0.0
                    return np.array([self.stepper.reduced.absorb(vector) for vector in vectors()])
            except BasisFull:
                self.stepper = self._nodal_stepper()
        return np.array(list(vectors()))

    def advance(self, trajectory: Trajectory) -> None:
        """Take the trajectory's next planned step. Collective."""
        while True:
            try:
                return trajectory.advance(self._increment)
            except BasisFull:
                with self.linear.statistics.timing("basis"):
                    change = self._make_room(trajectory.levels[-1].t)
                    for each in self.trajectories:
                        each.transform(change)

    def _increment(self, step: StepEquation) -> np.ndarray:
        for watch in self.system.watches:
            watch.check(step.time)
        self.guard.check(step)
        try:
            return self.stepper.increment(step)
        except StepFailure as failure:
            if self._differences is None:
                raise
            raise StepFailure(
                f"{failure}. It may be that {ROUNDING_ADVICE}", failure.final
            ) from None

    def _make_room(self, t: float) -> Callable[[np.ndarray], np.ndarray]:
        """Change the stepper, and return the map from the old coordinates to the new."""
        old = self.stepper
        assert isinstance(old, BasisStepper)
        basis = old.frame
        if basis.size == basis.capacity and old.steps > STEPS_PER_VECTOR * old.added:
            live = np.array(
                [vector for trajectory in self.trajectories for vector in trajectory.vectors()]
            )
            lengths = np.linalg.norm(live, axis=1, keepdims=True)
            _, values, directions = np.linalg.svd(live / np.maximum(lengths, 1e-300), False)
            directions = directions[values > NEGLIGIBLE]
            if 0 < len(directions) < 0.75 * basis.capacity - old.reduced.first_free:
                self.stepper = new = self._basis_stepper(t)
                new.peak, new.impulse = old.peak, old.impulse
                images = np.array([new.reduced.absorb(basis.expand(row)) for row in directions])
                self.linear.statistics.compressions += 1
                return lambda rows: rows @ directions.T @ images
        self.stepper = self._nodal_stepper()
        return basis.expand
