"""Steps taken on the nodal values, with a KSP or SNES solve each."""

from collections import deque

import numpy as np
from petsc4py import PETSc

from fcn_fem.parallel import summed
from fcn_fem.solver.frames import NodalFrame
from fcn_fem.solver.linear import FULL_ACCURACY, LinearSolver, step_matrix
from fcn_fem.solver.loads import load_times, nodal_load
from fcn_fem.solver.newton import Newton
from fcn_fem.space.expansion import Scaled
from fcn_fem.space.system import System
from fcn_fem.time.track import StepEquation

RECYCLED = 4  # increments; each costs a matrix product a step


class NodalStepper:
    """Solves any step. With `recycle`, KSP starts from the best mix of recent increments."""

    def __init__(self, system: System, linear: LinearSolver, weighted: bool, recycle: bool) -> None:
        self.system, self.linear, self.weighted = system, linear, weighted
        self.frame = NodalFrame(system.space)
        self._recent: deque[np.ndarray] = deque(maxlen=RECYCLED if recycle else 0)
        self._newton = Newton(system.reaction, linear) if system.reaction else None

    def increment(self, step: StepEquation) -> np.ndarray:
        """Collective."""
        system, space = self.system, self.system.space
        with self.linear.statistics.timing("loads"):
            if system.mass.moving or system.stiffness.moving:
                PETSc.garbage_cleanup(space.comm)  # the last step's matrices
            mass, stiffness = system.mass.at(step.time), system.stiffness.at(step.time)
            load = nodal_load(system, load_times(step.start, step.end, step.offset, self.weighted))
            increment, fixed = np.zeros(space.size), system.fixed_with_ghosts
            increment[fixed] = (system.vector(system.values.at(step.end), space.size) - step.u)[
                fixed
            ]
        load -= system.apply(mass, step.past + step.lead * increment)
        rhs = load - system.apply(stiffness, step.u + (1 - step.offset) * increment)
        rhs[system.fixed] = 0
        matrix = step_matrix(step, mass, stiffness)
        self.linear.prepare(*matrix)
        if self._newton is not None:
            return increment + self._newton.solve(step, [*matrix[0], *matrix[1]], rhs, increment)
        free = self._solve(rhs)
        if system.is_closed:
            free += self._imbalance(matrix[0], load, free)
        return increment + free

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
                before, after = summed(space.comm, np.array([rhs @ rhs, left @ left]))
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
