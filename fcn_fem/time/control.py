"""What the time loop asks of a grid and of its controller, and the pair for fixed levels."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from fcn_fem.errors import InputError, warn
from fcn_fem.time.events import ForcingEvents
from fcn_fem.time.grids import (
    SAME_TIME,
    checked_levels,
    checked_stops,
    joined,
    ratio_complaint,
    span_complaint,
    with_stops,
)
from fcn_fem.time.memory import Memory
from fcn_fem.time.ringing import Settling
from fcn_fem.time.schemes import Scheme
from fcn_fem.time.trajectory import Level

if TYPE_CHECKING:
    from fcn_fem.time.adaptive.request import Adaptive

DampingRule = Callable[[Level, float], bool]  # whether to damp the step from a level to a time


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


class Preview(Protocol):
    """What a controller can learn of the system before the run. Each asks for what it needs."""

    memory: Memory
    scheme: Scheme

    def check_sampling(self, levels: np.ndarray) -> None:
        """Warn if these levels step over much of what the data do."""

    def damped_steps(self, levels: np.ndarray | None) -> int:
        """How many steps to damp from the start, on these levels if they are known."""

    def damping_rule(self, levels: np.ndarray) -> DampingRule | None:
        """Which later steps to damp, if any."""

    def events(self, request: "Adaptive") -> ForcingEvents:
        """The jumps, pulses and singularities of the data."""

    def settling(self, events: ForcingEvents) -> Settling:
        """Where steps must start short, so that stiff modes do not ring."""

    def norms(self, request: "Adaptive", events: ForcingEvents) -> tuple[float, float]:
        """The norm of the start, and one that the solution is known to reach."""


class Controller(Protocol):
    """Chooses the levels. Those in `times` stand for now, and those up to `settled` for good."""

    end: float
    settled: int
    rejected: int
    damped_steps: int  # from the start
    needs_companion: bool  # a second solution with halved steps, for the `Trial`
    unresolved: list[float]  # where floating point had no step short enough

    @property
    def times(self) -> Sequence[float] | np.ndarray: ...

    @property
    def planned(self) -> np.ndarray:
        """All the levels of the run if they are known ahead, or else none."""

    @property
    def error_estimate(self) -> float | None:
        """The largest relative error up to the settled level, if it is measured."""

    @property
    def missed_by(self) -> float:
        """The error estimate over the tolerance, or 0 if there is none."""

    def error_factor(self, n: int) -> float:
        """The error at level `n` over its distance from the companion, or NaN without one."""

    def upcoming(self, most: int) -> Sequence[float] | np.ndarray:
        """The next levels, as far as they are certain."""

    def damps(self, last: Level, t: float) -> bool:
        """Whether the step from `last` to `t` must damp the stiff modes."""

    def review(self, outcome: Trial | StepFailure | None) -> int:
        """Judge the step just tried, and return the last level that stands."""

    def progress(self, n: int, t: float) -> float:
        """The share of the run that is done at that level."""

    def doubts(self) -> list[str]:
        """Why a finished run may be less accurate than asked."""

    def tightened(self) -> "Controller":
        """A fresh controller for a run that was `missed_by` more than 1."""

    def state(self) -> dict[str, Any]:
        """Plain numbers and lists."""

    def arrays(self) -> dict[str, np.ndarray]:
        """What goes with `state`, but is too long for it."""

    def restore(
        self, state: dict[str, Any], arrays: Mapping[str, np.ndarray], stops: Sequence[float]
    ) -> None:
        """Go on from a saved controller, whose fields were written at the `stops`."""


@runtime_checkable
class Grid(Protocol):
    """The levels that the user asks for, or the rule for them. `str` describes it."""

    @property
    def end(self) -> float: ...

    @property
    def kind(self) -> str:
        """Its name in a checkpoint."""

    @property
    def stops(self) -> tuple[float, ...]:
        """The times before the end that the user has named, in order."""

    def landing_on(self, stops: Sequence[float]) -> "Grid":
        """With these times among the levels."""

    def until(self, times: np.ndarray) -> "Grid":
        """Landing on these times, and ending at the last of them."""

    def finer(self) -> "Grid | None":
        """A more accurate grid, if the user has left that choice to us."""

    def controller(self, preview: Preview) -> Controller: ...


def as_grid(given: Any) -> Grid:
    """A grid from itself, or from a list of levels."""
    if isinstance(given, Grid):
        return given
    levels = checked_levels(given)
    stops = tuple(t for t in getattr(given, "stops", ()) if t in levels[:-1])
    return Fixed(levels, span_complaint(given, levels), stops)


@dataclass(frozen=True, eq=False)
class Fixed:
    """The grid of the given `levels`. A run on it warns with the `complaint`."""

    levels: np.ndarray
    complaint: str | None = None
    stops: tuple[float, ...] = ()
    kind = "fixed"

    @property
    def end(self) -> float:
        return float(self.levels[-1])

    def landing_on(self, stops: Sequence[float]) -> "Fixed":
        wanted = checked_stops("stops", stops, self.end)
        named = checked_stops("stops", [*self.stops, *wanted], self.end)
        if np.isin(wanted, self.levels).all():
            return replace(self, stops=tuple(named.tolist()))
        levels = with_stops(self.levels, wanted)
        if not np.isin(named, levels).all():  # a new stop has displaced an old one
            levels = with_stops(self.levels, named)
        return replace(self, levels=np.asarray(levels), stops=tuple(named.tolist()))

    def until(self, times: np.ndarray) -> "Fixed":
        if (end := times.max()) > self.end * (1 + SAME_TIME):
            raise InputError(f"grid: it ends at t = {self.end:g}, but the data go on to {end:g}")
        whole = self.landing_on(times.tolist())
        levels = whole.levels[: np.searchsorted(whole.levels, end * (1 - 10 * SAME_TIME)) + 1]
        return Fixed(levels, stops=tuple(t for t in whole.stops if t < levels[-1]))

    def finer(self) -> None:
        return None

    def controller(self, preview: Preview) -> "FixedSteps":
        if self.complaint:
            warn(self.complaint)
        return FixedSteps(self.levels, preview)

    def __str__(self) -> str:
        steps = np.diff(self.levels)
        lengths = f"from {steps.min():.3g} to {steps.max():.3g} long"
        return f"{len(steps)} steps to t = {self.end:g}, {lengths}"


class FixedSteps:
    """Takes the given levels one by one."""

    needs_companion, error_estimate, missed_by = False, None, 0.0

    def __init__(self, levels: np.ndarray, preview: Preview) -> None:
        self.planned = self._asked = levels
        self.end, self._preview = float(levels[-1]), preview
        self.settled = self.rejected = 0
        self.unresolved: list[float] = []
        self.damped_steps = self._prepare()

    def _prepare(self) -> int:
        """Warn of what is doubtful in the levels, and return how many steps to damp at first."""
        self._check_ratios()
        self._preview.check_sampling(self.planned)
        return self._preview.damped_steps(self.planned)

    @property
    def times(self) -> np.ndarray:
        return self.planned[: self.settled + 1]

    def error_factor(self, n: int) -> float:
        return math.nan

    def upcoming(self, most: int) -> np.ndarray:
        return self.planned[self.settled + 1 : self.settled + 1 + most]

    def damps(self, last: Level, t: float) -> bool:
        return self._rule is not None and self._rule(last, t)

    @cached_property
    def _rule(self) -> DampingRule | None:
        return self._preview.damping_rule(self.planned)

    def review(self, outcome: Trial | StepFailure | None) -> int:
        if isinstance(outcome, StepFailure):
            raise outcome
        self.settled += 1
        return self.settled

    def progress(self, n: int, t: float) -> float:
        return n / (len(self.planned) - 1)

    def doubts(self) -> list[str]:
        return []

    def tightened(self) -> "FixedSteps":
        return FixedSteps(self.planned, self._preview)

    def state(self) -> dict[str, Any]:
        return {"times": self.times.tolist()}

    def arrays(self) -> dict[str, np.ndarray]:
        """The two differ once a run has been extended to a later end."""
        return {"asked": self._asked, "planned": self.planned}

    def restore(
        self, state: dict[str, Any], arrays: Mapping[str, np.ndarray], stops: Sequence[float]
    ) -> None:
        """The levels become those already taken, and then this grid's later ones."""
        taken, levels, planned = np.array(state["times"]), self._asked, arrays["planned"]
        if _same(levels, arrays["asked"]):
            self.planned = planned
        elif _same(levels[: len(taken)], taken):
            self.planned = np.append(taken, levels[len(taken) :])
        elif self.end > planned[-1] * (1 + SAME_TIME):
            self.planned = joined(taken, levels, stops)
            self._check_ratios()
        else:
            raise InputError(
                f"the grid has changed: the saved run took {len(taken) - 1} of its "
                f"{len(planned) - 1} steps, and this grid of {len(levels) - 1} begins otherwise "
                "(output times are levels too). Give the same grid or a later end"
            )
        self.end, self.settled = float(self.planned[-1]), len(taken) - 1

    def _check_ratios(self) -> None:
        if self._preview.scheme.quadratic_past and (complaint := ratio_complaint(self.planned)):
            warn(complaint)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """But for rounding, since powers differ in the last digit between machines."""
    return len(a) == len(b) and np.allclose(a, b, rtol=SAME_TIME / 10, atol=0)
