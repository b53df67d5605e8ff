"""The step matrix of one step as long as the run, which turns a residual into an error."""

import numpy as np

from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import System
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.options import Options
from fcn_fem.solver.statistics import Statistics


class Resolvent:
    """S = Σ s·k̂_j(s) M_j + K, at s = 1/end. A residual r that lasts changes u by about S⁻¹r.

    Unlike r, that is in the units of u, for any form. All methods are collective.
    """

    def __init__(self, system: System, statistics: Statistics, options: Options) -> None:
        self.space, t = system.space, system.typical_times()[0]
        self.linear = LinearSolver(system, Statistics(), options)
        stiffness = system.stiffness.at(t)
        if system.nonlinearity is not None:
            slope = system.nonlinearity.jacobian(np.zeros(self.space.size), t)
            stiffness = [*stiffness, (-1.0, slope)] if np.isfinite(slope.norm()) else stiffness
        with statistics.timing("solves"):
            self.linear.prepare(system.storage(system.memory.rates(system.end), t), stiffness)
            self._rounding = np.array([self._spread(field) for field in self.space.fields])

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return self.linear.solve(residual)

    def rounding(self, sizes: np.ndarray) -> np.ndarray:
        """The norm of the rounding error in each field, if the fields have these norms."""
        return sizes @ self._rounding

    def _spread(self, field: np.ndarray) -> np.ndarray:
        """What a unit of one field leaves in each: ε·S⁻¹ applied to |S|·u with random signs."""
        space, linear = self.space, self.linear
        first, second = np.random.default_rng(space.comm.rank).choice([-1, 1], (2, space.owned))
        u = first * field[: space.owned]
        size = np.sqrt(space.dot(u, u * diagonal(space.gram)))
        residual = second * space.product(linear.matrix, u) / linear.scale
        return np.finfo(float).eps * space.norms(self.solve(residual)[None])[0] / size
