"""One level of a run: as users see it, and as observables and writers do."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fcn_fem.fem.bounds import Bounds
from fcn_fem.solver.coordinates import Coordinates, Functional
from fcn_fem.time.trajectory import Level


class Step:
    """Level `n`, at time `t`. It stays valid after the run has moved on."""

    __slots__ = ("_function", "_make", "n", "t")

    def __init__(self, n: int, t: float, make: Callable[[Any], Any]) -> None:
        self.n, self.t, self._make = n, t, make
        self._function: Any = None

    @property
    def u(self) -> Any:
        """The solution, as a DOLFINx function of its own. One rank alone may read it."""
        if self._function is None:
            self._function = self._make(self)
        return self._function

    @property
    def fields(self) -> dict[str, Any]:
        """A new DOLFINx function for each species, by its name. Without species that is "u"."""
        return {"u": self.u}

    def __repr__(self) -> str:
        return f"Step(n={self.n}, t={self.t:g})"


class SolvedStep(Step):
    """With the `level` and the two before it, whose vectors are in these `coordinates`.

    `first_times` are those of levels 0 to 2, as far as they come before this one. What is read
    from it is cut off at the `bounds`, if there are any.
    """

    __slots__ = ("bounds", "coordinates", "first_times", "level", "previous")

    def __init__(
        self,
        coordinates: Coordinates,
        levels: list[Level],
        first_times: Sequence[float],
        bounds: Bounds | None = None,
    ) -> None:
        *self.previous, self.level = levels
        super().__init__(self.level.n, self.level.t, SolvedStep._as_function)
        self.coordinates, self.first_times = coordinates, first_times[: self.n]
        self.bounds = bounds

    @property
    def fields(self) -> dict[str, Any]:
        return self.coordinates.space.fields_of(self.values())

    def values(self) -> np.ndarray:
        """The unknowns, with their ghosts. Not collective."""
        values = self.coordinates.expand(self.level.u)
        return values if self.bounds is None else self.bounds.clipped(values)

    def weighted_sum(self, functional: Functional) -> float:
        """In a basis this needs no long vector. Collective."""
        value = functional(self.coordinates, self.level.u)
        if self.bounds is None or not self.bounds.cuts_sums:
            return value
        low, high = functional.range_within(self.bounds)
        return min(max(value, low), high)

    def norm(self) -> float:
        """The L2 norm of the whole solution. Collective."""
        return float(np.hypot.reduce(self.coordinates.norms(self.level.u[None])[0]))

    def _as_function(self) -> Any:
        return self.coordinates.space.function(self.values())
