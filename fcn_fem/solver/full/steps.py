"""Steps taken on all the unknowns, with a KSP or SNES solve each."""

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
from fcn_fem.solver.full.linear import FULL_ACCURACY, LinearSolver
from fcn_fem.solver.full.newton import Newton, Residual
from fcn_fem.solver.loads import load_times, sampled_load
from fcn_fem.time.trajectory import StepEquation

RECYCLED = 4  # increments; each costs a matrix product a step
REFINED = 1e-10  # of the solution: a correction this small is the last
REFINING_ACCURACY = 1e-7
MOST_REFINEMENTS = 30


class FullStepper:
    """Solves any step. With `recycle`, KSP starts from the best mix of recent increments.

    With `differences`, products with K are free of cancellation, and each solve is refined by them.
    """

    def __init__(
        self,
        linear: LinearSolver,
        weighted: bool,
        recycle: bool,
        differences: DifferenceForm | None = None,
    ) -> None:
        self.system = system = linear.system
        self.linear, self.weighted = linear, weighted
        self.differences = differences
        self.coordinates = FullCoordinates(system.space)
        self._recent: deque[np.ndarray] = deque(maxlen=RECYCLED * (recycle and system.is_diffusive))
        self._newton = system.nonlinearity and Newton(system.nonlinearity, linear)
        # The user's options may stop SNES anywhere.
        self._refines = differences is not None or bool(self._newton and linear.options.given)
        self._has_warned = False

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
        for mass, derivative in zip(masses, step.past + step.leads * known, strict=True):
            load -= system.apply(mass, derivative)
        storage = weighted(step.leads, masses)
        level = step.u + weight * known
        rhs = load - times_stiffness(level)
        rhs[system.fixed] = 0

        def residual(free: np.ndarray) -> np.ndarray:
            values = rhs - system.apply(storage, free) - weight * times_stiffness(free)
            if system.nonlinearity is not None:
                values += system.nonlinearity.load(level + weight * free, step.time)
            return system.restrict(values)

        stiffness = [(weight * scale, part) for scale, part in stiffness]
        self.linear.prepare(storage, stiffness)
        if self._newton:
            free = self._newton.solve(step, [*storage, *stiffness], residual, level)
        else:
            free = self._solve(rhs)
        if self._refines:
            free = self._refined(free, residual, step)
        if system.is_closed and not self._newton:
            free += self._imbalance(storage, load, free)
        return known + free

    def _refined(self, free: np.ndarray, residual: Residual, step: StepEquation) -> np.ndarray:
        """Iterative refinement, judged by its corrections: a small residual is no small error."""
        space = self.system.space
        size, last = largest(space.comm, np.abs([step.u, step.u + free])), math.inf
        for _ in range(MOST_REFINEMENTS):
            correction = self.linear.solve(residual(free), REFINING_ACCURACY)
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
                f"{last / size:.0e} of the solution still moving: "
                + (ROUNDING_ADVICE if self.differences else "try other petsc_options")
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
