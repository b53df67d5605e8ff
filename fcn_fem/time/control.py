"""What the time loop asks of step control, and the control that follows a fixed grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fcn_fem.errors import InputError


class StepFailure(Exception):
    """A step that could not be solved. A shorter one may be, unless it is `final`."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


class Trial(NamedTuple):
    """Norms from a step and from a companion solution that takes every step in two halves."""

    size: float  # of the new level
    bend: float  # of the companion's distance from a straight line, at half way
    difference: float  # between the two solutions
    drift: float  # of the change in that difference over the step


class Control(Protocol):
    """Chooses the levels. Those in `times` stand for now, and those up to `settled` for good."""

    end: float
    settled: int
    rejected: int

    @property
    def times(self) -> Sequence[float] | np.ndarray: ...

    def upcoming(self, most: int) -> Sequence[float] | np.ndarray:
        """The next levels, as far as they are certain."""

    def review(self, outcome: Trial | StepFailure | None) -> int:
        """Judge the step just tried, and return the last level that stands."""

    def doubts(self) -> list[str]:
        """Why a finished run may be less accurate than asked."""

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


class FixedSteps:
    """Takes the given levels one by one."""

    def __init__(self, levels: np.ndarray) -> None:
        self.levels = levels
        self.end = float(levels[-1])
        self.settled = self.rejected = 0

    @property
    def times(self) -> np.ndarray:
        return self.levels[: self.settled + 1]

    def upcoming(self, most: int) -> np.ndarray:
        return self.levels[self.settled + 1 : self.settled + 1 + most]

    def review(self, outcome: Trial | StepFailure | None) -> int:
        if isinstance(outcome, StepFailure):
            raise outcome
        self.settled += 1
        return self.settled

    def doubts(self) -> list[str]:
        return []

    def state(self) -> dict[str, Any]:
        return {"times": self.times.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        done = np.array(state["times"])
        if not np.array_equal(done, self.levels[: len(done)]):
            raise InputError("grid: its first levels are not those that the saved run has taken")
        self.settled = len(done) - 1
