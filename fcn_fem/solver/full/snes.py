"""A first solve of a nonlinear step by PETSc's SNES, for users who give options for it."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from fcn_fem.compat import unlimited_line_search
from fcn_fem.fem.system import Nonlinearity
from fcn_fem.parallel import largest
from fcn_fem.solver.full.equations import StepEquations
from fcn_fem.solver.full.linear import LinearSolver

# Rounding in K u can keep the residual from falling, so a small correction ends the iteration too.
DEFAULTS = {"snes_rtol": 1e-10, "snes_stol": 1e-7, "snes_atol": 1e-300, "snes_max_it": 40}
DEFAULTS |= unlimited_line_search()
SMALLEST = 1e-290  # below this, numbers soon lose digits
LINEAR_ACCURACY = 1e-6  # two such solves reach the tolerance


class Snes:
    """Options may stop it anywhere, so its result is a guess. It works on u + d, to judge by u."""

    def __init__(self, nonlinearity: Nonlinearity, linear: LinearSolver) -> None:
        self.nonlinearity, self.linear, self.space = nonlinearity, linear, linear.space
        self._unknown, self._residual = linear.matrix.createVecs()

    def guess(self, equations: StepEquations) -> np.ndarray:
        """The free entries of the increment, or 0 if SNES fails. Collective."""
        space, linear, step = self.space, self.linear, equations.step
        linear.prepare(equations.storage, equations.stiffness, is_new=True)
        with np.errstate(all="ignore"):  # bad data must raise here, not inside PETSc
            first = linear.scale * equations.residual(nothing := np.zeros(space.size))
        # SNES squares its vectors, which underflows in the far tail of a pulse.
        size = largest(space.comm, np.abs(np.nan_to_num(np.append(first, step.u), nan=1.0)))
        if size < SMALLEST:
            return nothing
        unit = 2.0 ** min(math.frexp(size)[1], 0)
        start = step.u[: space.owned] / unit

        def free_part(unknown: Any) -> np.ndarray:
            free = (unknown.array_r - start) * unit
            free[linear.fixed] = 0
            return space.with_ghosts(free)

        def residual(snes: Any, unknown: Any, result: Any) -> None:
            result.array_w[:] = -linear.scale * equations.residual(free_part(unknown)) / unit

        def jacobian(snes: Any, unknown: Any, *matrices: Any) -> None:
            slope = self.nonlinearity.jacobian(equations.level(free_part(unknown)), step.time)
            linear.fill([*equations.storage, *equations.stiffness, (-equations.weight, slope)])

        with linear.statistics.timing("solves"), np.errstate(all="ignore"):
            self._unknown.array_w[:] = start
            return free_part(self._unknown) if self._run(residual, jacobian) else nothing

    def _run(self, residual: Any, jacobian: Any) -> bool:
        linear, statistics = self.linear, self.linear.statistics
        snes = PETSc.SNES().create(self.space.comm)
        try:
            snes.setOptionsPrefix(linear.options.prefix)
            snes.setKSP(linear.ksp)
            snes.setFunction(residual, self._residual)
            snes.setJacobian(jacobian, linear.matrix)
            with linear.options.in_force(
                linear.defaults | DEFAULTS | {"ksp_rtol": LINEAR_ACCURACY}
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
        return code > 0
