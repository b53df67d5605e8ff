"""The step matrix of one step as long as the run, which turns a residual into an error."""

from functools import partial

import numpy as np

from fcn_fem.errors import warn
from fcn_fem.fem.space import diagonal
from fcn_fem.fem.system import System
from fcn_fem.solver.full.linear import LinearSolver
from fcn_fem.solver.full.options import Options
from fcn_fem.solver.statistics import Statistics
from fcn_fem.time.control import StepFailure

DOUBTFUL = 1e-6  # of a field; the estimate can be a hundred times too low


class Resolvent:
    """S = Σ s·k̂_j(s) M_j + K − N′(u), at s = 1/end. A lasting residual r changes u by about S⁻¹r.

    Unlike r, that is in the units of u, for any form. All methods are collective.
    """

    def __init__(
        self, system: System, u: np.ndarray, statistics: Statistics, options: Options
    ) -> None:
        self.space, t = system.space, system.typical_times()[0]
        self.linear = LinearSolver(system, Statistics(), options)
        self._rounding = np.zeros((len(self.space.fields),) * 2)
        stiffness = system.linearised(u, t)
        storage = system.storage(system.memory.rates(system.end), t)
        self._times = partial(system.apply, [*storage, *stiffness])
        try:
            with statistics.timing("solves"):
                self.linear.prepare(storage, stiffness)
                spread = np.array([self._spread(field) for field in self.space.fields])
        except StepFailure:
            if system.nonlinearity is None:
                raise
            return  # singular in this one state, which the run may well leave
        if (worst := spread.diagonal().max()) < DOUBTFUL:
            self._rounding = spread
        elif system.nonlinearity is None:
            warn(
                f"the result may be wrong, as rounding can change it by {min(worst, 1):.0e} of "
                "its size. The equations leave something undetermined, such as a rigid motion, or "
                "their coefficients differ too much; add a condition, or lessen the contrast"
            )

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return self.linear.solve(residual)

    def rounding(self, sizes: np.ndarray) -> np.ndarray:
        """The norm of the rounding error in each field, if the fields have these norms."""
        return sizes @ self._rounding

    def _spread(self, field: np.ndarray) -> np.ndarray:
        """What a unit of one field leaves in each: ε·S⁻¹ applied to |S|·u with random signs."""
        space = self.space
        first, second = np.random.default_rng(space.comm.rank).choice([-1, 1], (2, space.owned))
        u = first * field[: space.owned]
        size = np.sqrt(space.dot(u, u * diagonal(space.gram)))
        residual = second * self._times(u)
        return np.finfo(float).eps * space.norms(self.solve(residual)[None])[0] / size
