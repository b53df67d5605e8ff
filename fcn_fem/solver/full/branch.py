"""Keeping a nonlinear step on the branch of the solution that it set out on."""

import numpy as np

from fcn_fem.fem.system import Nonlinearity, System
from fcn_fem.parallel import largest

NEAR, NEARER = 20, 30  # halvings of the way to a zero of a denominator
POLE_GROWTH = 10.0  # between the two; a simple pole gives about a thousand


class PoleGuard:
    """Tells a state that lies beyond a pole of the laws, seen from the `reference`. Collective.

    A denominator may also pass through 0 with its numerator, as in u/(1 − e^(−u)). Such a one is
    known by N staying bounded, and is not watched again.
    """

    def __init__(self, system: System, nonlinearity: Nonlinearity) -> None:
        self._comm, self._nonlinearity = system.space.comm, nonlinearity
        self._is_watched = np.ones(len(nonlinearity.denominators), dtype=bool)
        self.reference: np.ndarray | None = None

    def crossed(self, u: np.ndarray, t: float) -> str | None:
        """The name of a law with a pole between the reference and `u`."""
        if self.reference is None or not self._is_watched.any():
            return None
        changes = self._nonlinearity.sign_changes(self.reference, u, t)
        for i in np.flatnonzero(changes & self._is_watched).tolist():
            if self._is_pole(i, self.reference, u, t):
                return self._nonlinearity.denominators[i]
            self._is_watched[i] = False
        return None

    def _is_pole(self, i: int, start: np.ndarray, end: np.ndarray, t: float) -> bool:
        """Bisect for the first zero of that denominator, and compare N at two distances from it."""
        low, high = 0.0, 1.0
        for _ in range(NEARER + 2):
            middle = (low + high) / 2
            if self._nonlinearity.sign_changes(start, start + middle * (end - start), t)[i]:
                high = middle
            else:
                low = middle
        states = (start + (high + 2.0**-n) * (end - start) for n in (NEAR, NEARER))
        loads = (np.nan_to_num(self._nonlinearity.load(u, t), nan=np.inf) for u in states)
        near, nearer = (largest(self._comm, np.abs(load)) for load in loads)
        return not nearer <= POLE_GROWTH * near < 1e300
