"""Solves with a sum of matrices, by PETSc's KSP, with zeros at the fixed nodes."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc

from fcn_fem.errors import warn
from fcn_fem.fem.affine import Scaled, sum_into
from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import System
from fcn_fem.parallel import anywhere, largest, summed
from fcn_fem.solver.full.options import Options, default_preconditioner, direct_solver, overlapping
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.control import StepFailure

FULL_ACCURACY = 1e-11
# Under high contrast, CG's residual can rise by many orders on its way down.
KSP_DEFAULTS: dict[str, Any] = {"ksp_max_it": 5000, "ksp_divtol": 1e100}
# A restart would lose the slow modes again.
LONG_GMRES = {"ksp_gmres_restart": 300, "ksp_gmres_modifiedgramschmidt": None}
SLACK = 100.0  # by which the true residual may miss the reduction, as KSP judges another norm
MOST_PASSES = 12
MILD = 2000.0  # the stiffness up to which a plain residual shows the smooth errors well enough
UNBALANCED = 100.0  # the ratio between the sizes of fields from which they are scaled
PATIENCE = {1: 300, 2: 300, 3: 3000}  # iterations by dimension, after which LU is tried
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
        is_symmetric: bool | None = None,
    ) -> None:
        """Unless told, the matrix `is_symmetric` if the system's steps are."""
        self.system, self.space, self.statistics = system, system.space, statistics
        self.options, self.lagged = options or Options(None), lagged
        if is_symmetric is None:
            is_symmetric = system.is_symmetric
            is_symmetric &= system.nonlinearity is None or system.nonlinearity.is_symmetric
        self.is_symmetric = is_symmetric
        self.fixed = system.fixed.astype(PETSc.IntType)
        self._has_fixed = anywhere(self.space.comm, self.fixed >= 0)
        self.matrix = self.space.zero()
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        self.scale, self.is_ill_conditioned = 1.0, False
        self.serves_newton = False
        self.is_direct = not system.suits_krylov
        self.units: Any = 1.0  # of the unknowns
        self._field_units = np.ones(len(self.space.fields))
        self.ksp: Any = None
        self.defaults: dict[str, Any] = {}
        self._solution, self._rhs = self.matrix.createVecs()
        self._built_for = math.nan  # the stiffness of the preconditioner's matrix
        self._built_diagonal: Any = None
        self._first_pace: float | None = None
        if self.options.given:  # a bad option must show before any file is replaced
            self._choose(1.0)

    def balance(self, sizes: np.ndarray) -> None:
        """Solve for each field in units of its size, or KSP would overlook the small ones."""
        sizes = np.where(sizes > 0, sizes / (sizes.max() or 1.0), 1.0).clip(1e-50)
        ratios = sizes / self._field_units
        if (
            not self.is_direct
            and not self.options.given
            and ratios.max() > UNBALANCED * ratios.min()
        ):
            self._field_units, self._built_for = sizes, math.nan
            self.units = (sizes @ np.array(self.space.fields))[: self.space.owned]

    def prepare(self, mass: Scaled, stiffness: Scaled, is_new: bool = False) -> None:
        """Make the sum the matrix, with a diagonal near 1: PETSc's pivot tests are absolute.

        If it `is_new`, no earlier preconditioner serves it.
        """
        self._built_for = math.nan if is_new else self._built_for
        with self.statistics.timing("solves"):
            sizes = [
                sum(abs(scale) * np.abs(diagonal(part)).sum() for scale, part in parts)
                for parts in (mass, stiffness)
            ]
            of_mass, of_stiffness = summed(self.space.comm, np.array(sizes, dtype=float))
            if not (size := of_mass + of_stiffness or 1.0) < math.inf:
                raise StepFailure("the step matrix is not finite")
            self.scale = self.space.unknowns / size
            self.fill([*mass, *stiffness])
            self._choose(1 + of_stiffness / of_mass if of_mass else math.inf)

    def fill(self, parts: Scaled) -> None:
        """Make the sum the matrix, at the present scale and under the present preconditioner."""
        sum_into(self.matrix, [(self.scale * scale, part) for scale, part in parts])
        if np.ndim(self.units):
            self._rhs.array_w[:], self._solution.array_w[:] = 1 / self.units, self.units
            self.matrix.diagonalScale(self._rhs, self._solution)
        if self._has_fixed:
            self.matrix.zeroRowsColumnsLocal(self.fixed, diag=1.0)
        for vector, _ in self.system.null_space:
            self._pin(np.flatnonzero(vector[: self.space.owned]))

    def _pin(self, rows: np.ndarray) -> None:
        """Add to the diagonal in one of the `rows`. That picks one of the solutions."""
        if self.space.comm.allgather(len(rows) > 0).index(True) == self.space.comm.rank:
            row = self.matrix.getOwnershipRange()[0] + rows[0]
            size = np.abs(self.matrix.getRow(row)[1]).max()
            self.matrix.setValue(row, row, max(size, size**2), addv=True)
        self.matrix.assemble()

    def _choose(self, stiffness: float) -> None:
        self.stiffness = stiffness  # the diagonal of the matrix over that of its mass part
        iterates, preconditioner = not self.is_direct, self.options.given.get("pc_type")
        defaults = KSP_DEFAULTS | {"ksp_type": "cg" if self.is_symmetric and iterates else "gmres"}
        defaults |= {"ksp_max_it": PATIENCE[self.space.dimension]} if self._may_turn_direct else {}
        defaults |= LONG_GMRES if self.is_ill_conditioned else {}
        if iterates and "pc_type" not in self.options.given:
            defaults |= default_preconditioner(self.space, self.is_symmetric, stiffness)
        elif not iterates and preconditioner in (None, "lu"):
            defaults |= direct_solver()
        if self.serves_newton and iterates and not self.options.given:
            defaults |= self._for_newton(stiffness, defaults["ksp_type"])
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
        entries = np.abs(diagonal(self.matrix)) if self.lagged and iterates else None
        if (
            entries is None
            or not 1 / DRIFT < stiffness / self._built_for < DRIFT
            or self._has_shifted(entries)
        ):
            self._built_for, self._built_diagonal, self._first_pace = stiffness, entries, None

    def _for_newton(self, stiffness: float, method: str) -> dict[str, Any]:
        """Its loose solves take an iteration or two, so it pays to save a preconditioning."""
        options = overlapping(self.space, stiffness) if self.space.comm.size > 1 else {}
        method = "gmres" if options else method
        if stiffness >= MILD or not self.lagged:
            return options | {"ksp_type": method}
        method = "fgmres" if method == "gmres" else method
        return options | {"ksp_type": method, "ksp_norm_type": "unpreconditioned"}

    @property
    def _may_turn_direct(self) -> bool:
        """No preconditioner suits every Jacobian, or every coupling of fields."""
        is_general = self.system.nonlinearity is not None or not self.system.is_diffusive
        return is_general and not (self.is_direct or self.options.given)

    def _has_shifted(self, entries: np.ndarray) -> bool:
        """Whether rows have changed against each other. KSP would overlook some of them."""
        is_known = (entries > 0) & (self._built_diagonal > 0)
        ratios = entries[is_known] / self._built_diagonal[is_known]
        return largest(self.space.comm, ratios) * largest(self.space.comm, 1 / ratios) > DRIFT**3

    def solve(self, rhs: np.ndarray, reduction: float = FULL_ACCURACY) -> np.ndarray:
        """The solution with its ghosts, to that `reduction` of the residual."""
        with self.statistics.timing("solves"):
            rhs = self.system.restrict(rhs / self.units)
            size = np.abs(rhs).max(initial=0)
            size = largest(self.space.comm, np.array(math.inf if math.isnan(size) else size))
            if size == math.inf:
                raise StepFailure("the solution is no longer finite")
            if size <= 0:
                return np.zeros(self.space.size)
            rhs /= size
            solution = self._pass(rhs, reduction)
            if self.options.given:
                solution = self._verified(solution, rhs, reduction)
            return self.system.centred(
                self.space.with_ghosts(solution * (self.units * size * self.scale))
            )

    def _pass(self, rhs: np.ndarray, reduction: float) -> np.ndarray:
        self._rhs.array_w[:] = rhs
        if "ksp_rtol" not in self.options.given:
            self.ksp.setTolerances(rtol=reduction)
        was_lagged = self._first_pace is not None
        if not self._converges(reduction) and not (was_lagged and self._converges(reduction)):
            if self._may_turn_direct:  # CG yields to GMRES first, as an iterate may be indefinite
                self.is_direct, self.is_symmetric = not self.is_symmetric, False
                self._choose(self.stiffness)
                return self._pass(rhs, reduction)
            reason = reason_name(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())
            advice = "try other petsc_options"
            if not self.system.is_diffusive and not self.options.given:
                advice = "the equations may not determine every unknown"
            raise StepFailure(
                f"the linear solve failed with {reason} after "
                f"{self.ksp.getIterationNumber()} iterations; {advice}",
                final=bool(self.options.given),
            )
        solution = self._solution.array_r.copy()
        solution[self.fixed] = 0
        return solution

    def _verified(self, solution: np.ndarray, rhs: np.ndarray, reduction: float) -> np.ndarray:
        """Solve again for the true residual until it is small, whatever KSP has reported.

        Options can make KSP stop anywhere: `preonly` applies the preconditioner once. Rows are
        weighed by the diagonal, so that none drowns among larger ones.
        """
        space, roots, last = self.space, np.sqrt(np.abs(diagonal(self.matrix))), math.inf
        if not self.system.is_diffusive:  # a constraint's row counts by its Schur complement
            starts, _, entries = self.matrix.getValuesCSR()
            roots = np.where(roots > 0, roots, np.maximum.reduceat(np.abs(entries), starts[:-1]))
        for _ in range(MOST_PASSES):
            residual = rhs - space.product(self.matrix, solution)
            rows = np.array([residual / roots, rhs / roots, solution * roots])
            left, given, terms = np.sqrt(summed(space.comm, (rows * rows).sum(axis=1)))
            if left <= min(SLACK * reduction, 0.1) * given + 1e-14 * terms:
                return solution
            if not left < last / 5:
                break
            solution, last = solution + self._pass(residual, reduction), left
        complaint = f"petsc_options: {self.options.given} leave {left / given:.0e} of the residual"
        if not self.options.drop_stopping_rules():
            raise StepFailure(f"{complaint}; try others", final=True)
        warn(
            f"{complaint}, so the run goes on with the default Krylov method and tolerances. "
            "ksp_type preonly needs an exact pc_type, such as lu"
        )
        self.defaults = {}
        self._choose(self.stiffness)
        return self._verified(self._pass(rhs, reduction), rhs, reduction)

    def _converges(self, reduction: float) -> bool:
        """Solve once. A preconditioner that has failed or grown slow is rebuilt the next time."""
        is_new = self._first_pace is None
        self.ksp.getPC().setReusePreconditioner(not is_new)
        # Only the set-up of a preconditioner reads options, but the user's may fail at any time.
        with (
            self.options.in_force(self.defaults) if is_new or self.options.given else nullcontext()
        ):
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
