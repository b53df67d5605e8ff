"""Steps taken on the nodal values, with a KSP or SNES solve each."""

import math
from collections import deque
from functools import partial

import numpy as np
from petsc4py import PETSc

from fcn_fem.errors import warn
from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import System
from fcn_fem.parallel import largest, summed
from fcn_fem.solver.coordinates import NodalFrame
from fcn_fem.solver.full.contrast import ROUNDING_ADVICE, DifferenceForm
from fcn_fem.solver.full.linear import FULL_ACCURACY, LinearSolver, step_matrix
from fcn_fem.solver.full.newton import Newton, Residual
from fcn_fem.solver.loads import load_times, nodal_load
from fcn_fem.time.trajectory import StepEquation

RECYCLED = 4  # increments; each costs a matrix product a step
REFINED = 1e-10  # of the solution: a correction this small is the last
REFINING_ACCURACY = 1e-7
MOST_REFINEMENTS = 30


class NodalStepper:
    """Solves any step. With `recycle`, KSP starts from the best mix of recent increments.

    With `differences`, products with K are free of cancellation, and each solve is refined by them.
    """

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        weighted: bool,
        recycle: bool,
        differences: DifferenceForm | None,
    ) -> None:
        self.system, self.linear, self.weighted = system, linear, weighted
        self.differences = differences
        self.frame = NodalFrame(system.space)
        self._recent: deque[np.ndarray] = deque(maxlen=RECYCLED if recycle else 0)
        self._newton = system.reaction and Newton(system.reaction, linear)
        # The user's options may stop SNES anywhere.
        self._refines = differences is not None or bool(self._newton and linear.options.given)
        self._has_warned = False

    def increment(self, step: StepEquation) -> np.ndarray:
        """Collective."""
        system, space, weight = self.system, self.system.space, 1 - step.offset
        with self.linear.statistics.timing("loads"):
            if system.mass.nonseparable or system.stiffness.nonseparable:
                PETSc.garbage_cleanup(space.comm)  # the last step's matrices
            mass, stiffness = system.mass.at(step.time), system.stiffness.at(step.time)
            load = nodal_load(system, load_times(step.start, step.end, step.offset, self.weighted))
            known, fixed = np.zeros(space.size), system.fixed_with_ghosts
            values = system.vector(system.values.from_left(step.end, step.end_time), space.size)
            known[fixed] = (values - step.u)[fixed]
        times_stiffness = partial(system.apply, stiffness)
        if self.differences is not None:
            times_stiffness = self.differences.at(stiffness, step.time)
        load -= system.apply(mass, step.past + step.lead * known)
        level = step.u + weight * known
        rhs = load - times_stiffness(level)
        rhs[system.fixed] = 0

        def residual(free: np.ndarray) -> np.ndarray:
            values = rhs - step.lead * system.apply(mass, free) - weight * times_stiffness(free)
            if system.reaction is not None:
                values += system.reaction.load(level + weight * free, step.time)
            values[system.fixed] = 0
            return values

        matrix = step_matrix(step, mass, stiffness)
        self.linear.prepare(*matrix)
        if self._newton:
            free = self._newton.solve(step, [*matrix[0], *matrix[1]], residual, level)
        else:
            free = self._solve(rhs)
        if self._refines:
            free = self._refined(free, residual, step)
        if system.is_closed and not self._newton:
            free += self._imbalance(matrix[0], load, free)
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
                left = rhs - mix @ images
                # By the diagonal, or a gain in the stiff rows would excuse an error in the others.
                rows = np.array([rhs, left]) / diagonal(linear.matrix)
                before, after = summed(space.comm, (rows * rows).sum(axis=1))
                if 0 < after < before:
                    guess, rhs = mix @ recent, left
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
