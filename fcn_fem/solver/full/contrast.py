"""Keeping rounding out of the slow modes, where diffusion in one part far outruns the rest.

A row of K sums to its true value only to within ε·K_ii. In a conductive core behind a tight coat,
that acts as a leak which can outweigh the real one. The residual does not show it, since it is
small against the row.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np
from petsc4py import PETSc

from fcn_fem.errors import NotFinite, warn
from fcn_fem.fem.affine import Scaled, total
from fcn_fem.fem.system import System
from fcn_fem.parallel import largest
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.growth import GrowthGuard
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.control import StepFailure

EPSILON = np.finfo(float).eps
HARMLESS = 3e-8  # as the bound below, which the error is a tenth of or less
HOPELESS = 1e3
ROUNDING_ADVICE = (
    "diffusion within some part is so much faster than the run that rounding outweighs the slow "
    "changes; lower the largest diffusivity, which no longer affects the answer, or coarsen the "
    "mesh there"
)


def worst_rounding_error(guard: GrowthGuard) -> float:
    """The `rounding_error` of a run. It warns if nothing can help. Collective."""
    system, error = guard.system, 0.0
    rate = float(system.memory.rate(system.end))
    for t in system.typical_times() if system.is_diffusive else ():
        with suppress(NotFinite):  # the steps will meet it, and can say when
            error = max(error, rounding_error(system, max(rate, 2 * guard.bound(t)), t))
    if error > HOPELESS:
        warn(f"the result may be wrong: {ROUNDING_ADVICE}")
    return error


def rounding_error(system: System, rate: float, t: float) -> float:
    """A bound on the relative change in u that the rounding of K makes. Collective.

    It is the largest entry of ε·(rate·M + K)⁻¹ diag K, where `rate` is that of the whole run. No
    solve is needed if even ε·diag K/(rate·diag M) is harmless.
    """
    space = system.space
    mass, stiffness = (np.abs(diagonal) for diagonal in system.diagonals(t))
    if (bound := EPSILON * largest(space.comm, stiffness / mass) / rate) <= HARMLESS / 8:
        return bound
    holds_total = system.is_closed and system.nonlinearity is None  # exactly, by the solvers
    if holds_total:
        stiffness -= mass * space.dot(stiffness, mass**0) / space.dot(mass, mass**0)
    linear = LinearSolver(system, Statistics(), is_symmetric=system.is_symmetric)
    try:
        linear.prepare([(rate * c, part) for c, part in system.mass.at(t)], system.stiffness.at(t))
        response = linear.solve(stiffness, 1e-4)
    except StepFailure:
        return bound
    top, bottom = (largest(space.comm, sign * response) for sign in (1, -1))
    error = EPSILON * (top + bottom if holds_total else max(top, bottom))
    return min(bound, error) if math.isfinite(error) else bound


class DifferenceForm:
    """K u as Σ_j K_ij (u_j − u_i) + s_i u_i, with the row sums s taken from the data.

    Diffusion and convection add nothing to s, so a constant gives exactly 0, and what rounding
    takes from one node it gives to its neighbour. All methods are collective.
    """

    def __init__(self, system: System) -> None:
        self.system, self._row_sums = system, system.row_sums()
        pattern = system.space.gram  # all the matrices have it
        self._starts, columns, _ = pattern.getValuesCSR()
        rows = np.repeat(np.arange(*pattern.getOwnershipRange()), np.diff(self._starts))
        self._differences = PETSc.Mat().createAIJ(
            ((len(rows), None), pattern.getSizes()[1]), nnz=(2, 1), comm=system.space.comm
        )
        ends = np.column_stack([columns, rows]).astype(PETSc.IntType).ravel()
        starts = 2 * np.arange(len(rows) + 1, dtype=PETSc.IntType)
        self._differences.setValuesCSR(starts, ends, np.tile([1.0, -1.0], len(rows)), addv=True)
        self._differences.assemble()
        self._nodal, self._across = self._differences.createVecs()

    def at(self, stiffness: Scaled, t: float) -> "partial[np.ndarray]":
        """The product with `stiffness`, which is K at time `t`. It gives the owned entries."""
        entries = total([(scale, matrix.getValuesCSR()[2]) for scale, matrix in stiffness])
        row_sums = self.system.vector(self._row_sums.at(t), self.system.space.owned)
        return partial(self._product, entries, row_sums)

    def _product(self, entries: np.ndarray, row_sums: np.ndarray, u: np.ndarray) -> np.ndarray:
        self._nodal.array_w[:] = owned = u[: len(row_sums)]
        self._differences.mult(self._nodal, self._across)
        return np.add.reduceat(entries * self._across.array_r, self._starts[:-1]) + row_sums * owned
