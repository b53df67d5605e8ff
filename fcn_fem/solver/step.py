"""One level of a run, as users see it."""

from typing import Any

import numpy as np

from fcn_fem.fem.space import Space
from fcn_fem.solver.coordinates import Frame
from fcn_fem.time.trajectory import Level


class Step:
    """Level `n`, at time `t`. It stays valid after the run has moved on."""

    __slots__ = ("_frame", "_function", "_level", "_previous", "_space", "n", "t")

    def __init__(self, space: Space, frame: Frame, level: Level, previous: list[Level]) -> None:
        self.n, self.t = level.n, level.t
        self._space, self._frame, self._level, self._previous = space, frame, level, previous
        self._function: Any = None

    @property
    def u(self) -> Any:
        """The solution, as a DOLFINx function of its own. One rank alone may read it."""
        if self._function is None:
            self._function = self._space.function(self._values())
        return self._function

    def _values(self) -> np.ndarray:
        return self._frame.expand(self._level.u)

    def __repr__(self) -> str:
        return f"Step(n={self.n}, t={self.t:g})"
