"""Solves with a sum of matrices, by PETSc's KSP, with zeros at the fixed nodes."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from fcn_fem.parallel import largest, summed
from fcn_fem.solver.options import Options, default_preconditioner
from fcn_fem.solver.statistics import Statistics
from fcn_fem.space.elements import diagonal
from fcn_fem.space.expansion import Scaled, sum_into
from fcn_fem.space.system import System
from fcn_fem.time.control import StepFailure
from fcn_fem.time.track import StepEquation

FULL_ACCURACY = 1e-11
DRIFT = 3.0  # the factor by which the mass part may change under one preconditioner


def reason_name(reasons: Any, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


class LinearSolver:
    """One matrix and its KSP. With `lagged`, a preconditioner serves many matrices. Collective."""

    def __init__(
        self,
        system: System,
        statistics: Statistics,
        options: Options | None = None,
        lagged: bool = False,
        is_symmetric: bool = True,
    ) -> None:
        self.space, self.statistics = system.space, statistics
        self.options, self.lagged, self.is_symmetric = (
            options or Options(None),
            lagged,
            is_symmetric,
        )
        self.fixed = system.fixed.astype(PETSc.IntType)
        self.matrix = self.space.forms.zero()
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        self.scale = 1.0
        self.ksp: Any = None
        self.defaults: dict[str, Any] = {}
        self._solution, self._rhs = self.matrix.createVecs()
        self._built_for = math.nan  # the stiffness of the preconditioner's matrix
        self._first_pace: float | None = None
        if self.options.given:  # a bad option must show before any file is replaced
            self._choose(1.0)

    def prepare(self, mass: Scaled, stiffness: Scaled) -> None:
        """Make the sum the matrix, with a diagonal near 1: PETSc's pivot tests are absolute."""
        with self.statistics.timing("solves"):
            sizes = [
                sum(abs(scale) * np.abs(diagonal(part)).sum() for scale, part in parts)
                for parts in (mass, stiffness)
            ]
            of_mass, of_stiffness = summed(self.space.comm, np.array(sizes, dtype=float))
            if not 0 < of_mass + of_stiffness < math.inf:
                raise StepFailure("the step matrix is not finite")
            self.scale = self.space.unknowns / (of_mass + of_stiffness)
            self.fill([*mass, *stiffness])
            self._choose(1 + of_stiffness / of_mass if of_mass else math.inf)

    def fill(self, parts: Scaled) -> None:
        """Make the sum the matrix, at the present scale and under the present preconditioner."""
        sum_into(self.matrix, [(self.scale * scale, part) for scale, part in parts])
        self.matrix.zeroRowsColumnsLocal(self.fixed, diag=1.0)

    def _choose(self, stiffness: float) -> None:
        defaults = {"ksp_type": "cg" if self.is_symmetric else "gmres", "ksp_max_it": 5000}
        if "pc_type" not in self.options.given:
            defaults |= default_preconditioner(self.space, self.is_symmetric, stiffness)
        if defaults != self.defaults:
            if self.ksp is not None:
                self.ksp.destroy()
            self.defaults, self.ksp = defaults, PETSc.KSP().create(self.space.comm)
            self.ksp.setOptionsPrefix(self.options.prefix)
            self.ksp.setOperators(self.matrix)
            with self.options.in_force(defaults):
                self.ksp.setFromOptions()
            self._built_for = math.nan
        iterates = self.ksp.getType() != "preonly"
        if not (self.lagged and iterates and 1 / DRIFT < stiffness / self._built_for < DRIFT):
            self._built_for, self._first_pace = stiffness, None

    def solve(self, rhs: np.ndarray, reduction: float = FULL_ACCURACY) -> np.ndarray:
        """The solution with its ghosts, to that `reduction` of the residual or the user's own."""
        with self.statistics.timing("solves"):
            rhs = rhs.copy()
            rhs[self.fixed] = 0
            size = largest(
                self.space.comm, np.nan_to_num(np.abs(rhs), nan=math.inf, posinf=math.inf)
            )
            if size == math.inf:
                raise StepFailure("the solution is no longer finite")
            if size <= 0:
                return np.zeros(self.space.size)
            self._rhs.array_w[:] = rhs / size
            if "ksp_rtol" not in self.options.given:
                self.ksp.setTolerances(rtol=reduction)
            was_lagged = self._first_pace is not None
            if not self._converges(reduction) and not (was_lagged and self._converges(reduction)):
                reason = reason_name(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())
                raise StepFailure(
                    f"the linear solve failed with {reason} after "
                    f"{self.ksp.getIterationNumber()} iterations; try other petsc_options",
                    final=bool(self.options.given),
                )
            solution = self._solution.array_r * (size * self.scale)
            solution[self.fixed] = 0
            return self.space.with_ghosts(solution)

    def _converges(self, reduction: float) -> bool:
        """Solve once. A preconditioner that has failed or grown slow is rebuilt the next time."""
        is_new = self._first_pace is None
        self.ksp.getPC().setReusePreconditioner(not is_new)
        with self.options.in_force(self.defaults):
            self.ksp.solve(self._rhs, self._solution)
        iterations, converged = self.ksp.getIterationNumber(), self.ksp.getConvergedReason() > 0
        self.statistics.solves += 1
        self.statistics.iterations += iterations
        self.statistics.preconditioners += is_new
        pace = iterations / max(1.0, -math.log10(reduction))
        if self._first_pace is None:
            self._first_pace = pace
        elif pace > 2 * self._first_pace + 2:
            self._first_pace = None
        if not converged:
            self._first_pace = None
        return converged


def step_matrix(step: StepEquation, mass: Scaled, stiffness: Scaled) -> tuple[Scaled, Scaled]:
    """The two parts of A_0 M + (1 − θ) K."""
    return (
        [(step.lead * scale, part) for scale, part in mass],
        [((1 - step.offset) * scale, part) for scale, part in stiffness],
    )
