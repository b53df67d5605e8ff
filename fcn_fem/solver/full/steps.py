"""Steps taken on all the unknowns, with linear solves or Newton's method."""

import math
from collections import deque
from functools import partial

import numpy as np
from petsc4py import PETSc

from fcn_fem.errors import warn
from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import weighted
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.coordinates import FullCoordinates
from fcn_fem.solver.full.contrast import ROUNDING_ADVICE, DifferenceForm
from fcn_fem.solver.full.equations import StepEquations
from fcn_fem.solver.full.linear import FULL_ACCURACY, LinearSolver
from fcn_fem.solver.full.newton import Newton
from fcn_fem.solver.full.snes import Snes
from fcn_fem.solver.growth import refuse_reversal
from fcn_fem.solver.loads import load_times, sampled_load
from fcn_fem.time.trajectory import StepEquation

RECYCLED = 4  # increments; each costs a matrix product a step
REFINED = 1e-10  # of the solution: a correction this small is the last
REFINING_ACCURACY = 1e-7
MOST_REFINEMENTS = 30


class Overshoot(Exception):
    """A step has left the bounds so far that cutting it off would change the amounts."""


class FullStepper:
    """Solves any step. If `fast`, KSP starts from the best mix of recent increments.

    With `differences`, products with K are free of cancellation, and each solve is refined by them.
    """

    def __init__(
        self,
        linear: LinearSolver,
        weighted: bool,
        fast: bool,
        differences: DifferenceForm | None = None,
    ) -> None:
        self.system = system = linear.system
        self.linear, self.weighted = linear, weighted
        self.differences = differences
        self.coordinates = FullCoordinates(system.space)
        self._recent: deque[np.ndarray] = deque(maxlen=RECYCLED * (fast and system.is_diffusive))
        self._newton, self._snes = None, None
        if system.nonlinearity is not None:
            if any(key.startswith(("snes_", "npc_")) for key in linear.options.given):
                self._snes = Snes(system.nonlinearity, linear)
            self._newton = Newton(system.nonlinearity, linear, fast and not self._snes)
        self._has_warned = False

    def set_out_from(self, u: np.ndarray) -> None:
        """Stay on the side of any pole of the laws that `u` is on."""
        if self._newton:
            self._newton.poles.reference = u

    def increment(self, step: StepEquation) -> np.ndarray:
        """The d of (Σ A_0j M_j + (1 − θ) K) d = F + N − K u − Σ M_j past_j. Collective."""
        system, space, weight = self.system, self.system.space, 1 - step.offset
        with self.linear.statistics.timing("loads"):
            if not system.has_affine_matrices:
                PETSc.garbage_cleanup(space.comm)  # the last step's matrices
            masses = [mass.at(step.time) for mass in system.masses]
            stiffness = system.stiffness.at(step.time)
            load = sampled_load(system, system.load.at, load_times(*step.span, self.weighted))
            known, fixed = np.zeros(space.size), system.fixed_with_ghosts
            values = system.vector(system.values.from_left(step.end, step.end_time), space.size)
            known[fixed] = (values - step.u)[fixed]
        times_stiffness = partial(system.apply, stiffness)
        if self.differences is not None:
            times_stiffness = self.differences.at(stiffness, step.time)
        storage = weighted(step.leads, masses)
        stiffness = [(weight * scale, part) for scale, part in stiffness]
        equations = StepEquations(
            system, step, known, load, masses, storage, stiffness, times_stiffness
        )
        if self._newton:
            free = self._newton.solve(
                equations, self._snes.guess(equations) if self._snes else None
            )
            return self._within_bounds(step, known + free)

        for mass, derivative in zip(masses, step.past + step.leads * known, strict=True):
            load = load - system.apply(mass, derivative)
        rhs = load - times_stiffness(step.u + weight * known)
        rhs[system.fixed] = 0
        self.linear.prepare(storage, stiffness)
        free = self._solve(rhs)
        if self.differences is not None:
            free = self._refined(free, equations)
        if system.is_closed:
            free += self._imbalance(storage, load, free)
        if not system.is_diffusive:
            refuse_reversal(system, free, storage, stiffness, "the solution")
        return known + free

    def _within_bounds(self, step: StepEquation, increment: np.ndarray) -> np.ndarray:
        """A law may make a slight overshoot grow, so none is left in a lumped solution."""
        if (bounds := self.system.kept_bounds) is None:
            return increment
        masses = self.system.diagonal(self.system.mass, step.time)
        new, is_kept = bounds.restored(step.u + increment, masses, self.system.fixed_with_ghosts)
        if not is_kept and step.offset > 0:
            raise Overshoot
        return new - step.u

    def _refined(self, free: np.ndarray, equations: StepEquations) -> np.ndarray:
        """Iterative refinement, judged by its corrections: a small residual is no small error."""
        space, step = self.system.space, equations.step
        size, last = largest(space.comm, np.abs([step.u, step.u + free])), math.inf
        for _ in range(MOST_REFINEMENTS):
            correction = self.linear.solve(equations.residual(free), REFINING_ACCURACY)
            change = largest(space.comm, np.abs(correction))
            if change > last:
                break
            free, last = free + correction, change
            if change <= REFINED * size:
                return free
        if last > 1e3 * REFINED * size and not self._has_warned:
            self._has_warned = True
            warn(
                f"the step to t = {step.end:g} is not solved to full accuracy, with "
                f"{last / size:.0e} of the solution still moving: {ROUNDING_ADVICE}"
            )
        return free

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        space, linear = self.system.space, self.linear
        guess, reduction = np.zeros(space.size), FULL_ACCURACY
        if self._recent:
            recent = np.array(self._recent)
            images = np.array([space.product(linear.matrix, row) for row in recent]) / linear.scale
            products = summed(space.comm, recent[:, : space.owned] @ np.vstack([images, rhs]).T)
            if np.isfinite(products).all():
                mix = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-14)[0]
                # Not from the images, whose rounding a mix of nearly equal rows magnifies.
                mixed = mix @ recent
                left = rhs - space.product(linear.matrix, mixed) / linear.scale
                # By the diagonal, or a gain in the stiff rows would excuse an error in the others.
                rows = np.array([rhs, left]) / diagonal(linear.matrix)
                before, after = summed(space.comm, (rows * rows).sum(axis=1))
                if 0 < after < before:
                    guess, rhs = mixed, left
                    reduction = min(1e-2, reduction * np.sqrt(before / after))
        solution = guess + linear.solve(rhs, reduction)
        if self._recent.maxlen and (length := np.sqrt(space.dot(solution, solution))) > 0:
            self._recent.append(solution / length)
        return solution

    def _imbalance(self, mass: Scaled, load: np.ndarray, increment: np.ndarray) -> float:
        """The constant that restores the sum of the equations, in which K cancels."""
        system = self.system
        storage = system.apply(mass, np.ones(system.space.size))
        sums = [load.sum() - storage @ increment[: system.space.owned], storage.sum()]
        missing, capacity = summed(system.space.comm, np.array(sums))
        return missing / capacity
