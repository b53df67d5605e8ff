"""A step with a nonlinear term, by PETSc's SNES."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from fcn_fem.compat import unlimited_line_search
from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.system import Nonlinearity
from fcn_fem.parallel import largest
from fcn_fem.solver.full.linear import LinearSolver, reason_name
from fcn_fem.time.control import StepFailure
from fcn_fem.time.trajectory import StepEquation

# Rounding in K u can keep the residual from falling, so a small correction ends the iteration too.
DEFAULTS = {"snes_rtol": 1e-10, "snes_stol": 1e-7, "snes_atol": 1e-300, "snes_max_it": 40}
DEFAULTS |= unlimited_line_search()
SMALLEST = 1e-290  # below this, numbers soon lose digits
LINEAR_ACCURACY = 1e-6  # two such solves reach the tolerance
# Under high contrast the residual is mostly rounding, so it cannot guide a line search.
BY_CORRECTIONS = {"snes_linesearch_type": "basic"}
Residual = Callable[[np.ndarray], np.ndarray]  # of the increment at the free nodes


class Newton:
    """Finds the zero of a step's residual. SNES works on u + d, to judge its steps against u."""

    def __init__(self, nonlinearity: Nonlinearity, linear: LinearSolver) -> None:
        self.nonlinearity, self.linear, self.space = nonlinearity, linear, linear.space
        self._defaults = DEFAULTS | (BY_CORRECTIONS if linear.is_ill_conditioned else {})
        self._unknown, self._residual = linear.matrix.createVecs()

    def solve(
        self, step: StepEquation, matrix: Scaled, residual_of: Residual, level: np.ndarray
    ) -> np.ndarray:
        """The increment at the free nodes, without which u^(n−θ) is `level`. Collective."""
        space, linear, nonlinearity = self.space, self.linear, self.nonlinearity
        with np.errstate(all="ignore"):  # bad data must raise here, not inside PETSc
            first = linear.scale * residual_of(np.zeros(space.size))
        # SNES squares its vectors, which underflows in the far tail of a pulse.
        size = largest(space.comm, np.abs(np.nan_to_num(np.append(first, step.u), nan=1.0)))
        if size < SMALLEST:
            return np.zeros(space.size)
        unit = 2.0 ** min(math.frexp(size)[1], 0)
        start, weight = step.u[: space.owned] / unit, 1 - step.offset

        def free_part(unknown: Any) -> np.ndarray:
            free = (unknown.array_r - start) * unit
            free[linear.fixed] = 0
            return space.with_ghosts(free)

        def residual(snes: Any, unknown: Any, result: Any) -> None:
            result.array_w[:] = -linear.scale * residual_of(free_part(unknown)) / unit

        def jacobian(snes: Any, unknown: Any, *matrices: Any) -> None:
            slope = nonlinearity.jacobian(level + weight * free_part(unknown), step.time)
            linear.fill([*matrix, (-weight, slope)])

        with linear.statistics.timing("solves"), np.errstate(all="ignore"):
            self._unknown.array_w[:] = start
            self._run(residual, jacobian)
            free = free_part(self._unknown)
            # Too long a step has spurious roots, at which the Jacobian is not positive.
            if (
                linear.system.is_diffusive
                and space.dot(free, space.product(linear.matrix, free)) < 0
            ):
                raise StepFailure("the step is too long for the growth of the reaction")
        return linear.system.centred(free)

    def _run(self, residual: Any, jacobian: Any) -> None:
        linear, statistics = self.linear, self.linear.statistics
        snes = PETSc.SNES().create(self.space.comm)
        try:
            snes.setOptionsPrefix(linear.options.prefix)
            snes.setKSP(linear.ksp)
            snes.setFunction(residual, self._residual)
            snes.setJacobian(jacobian, linear.matrix)
            with linear.options.in_force(
                linear.defaults | self._defaults | {"ksp_rtol": LINEAR_ACCURACY}
            ):
                snes.setFromOptions()
                snes.solve(None, self._unknown)
            code, iterations = snes.getConvergedReason(), snes.getIterationNumber()
            statistics.iterations += snes.getLinearSolveIterations()
        finally:
            snes.destroy()
            linear.ksp.setOperators(linear.matrix)  # which SNES has reset
        statistics.newton_iterations += iterations
        statistics.solves += iterations
        statistics.preconditioners += iterations
        if code <= 0:
            reason = reason_name(PETSc.SNES.ConvergedReason, code)
            raise StepFailure(
                f"Newton's method failed with {reason} after {iterations} iterations; the step may "
                "be too long, the reaction undefined there, or the solution blowing up"
            )
