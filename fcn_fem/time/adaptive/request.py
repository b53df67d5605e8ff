"""The request for an adaptive grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcn_fem.errors import InputError, count, positive
from fcn_fem.time.adaptive.controller import TRUSTED_SHARE, AdaptiveSteps, Outset
from fcn_fem.time.control import Preview
from fcn_fem.time.grids import SAME_TIME, checked_stops

DEFAULT_TOLERANCE = 1e-4
TIGHTEST_TOLERANCE = 1e-8  # below this the linear solves and the history add errors of their own


@dataclass(frozen=True)
class Adaptive:
    """A grid that is chosen during the run. Make one with `adaptive`."""

    end: float
    tolerance: float
    stops: tuple[float, ...]
    breaks: tuple[float, ...]
    max_step: float
    max_steps: int
    kind = "adaptive"

    def landing_on(self, stops: Sequence[float]) -> "Adaptive":
        times = checked_stops("stops", [*self.stops, *stops], self.end)
        return replace(self, stops=tuple(times.tolist()))

    def until(self, times: np.ndarray) -> "Adaptive":
        end = float(times.max())
        return replace(
            self,
            end=end,
            stops=tuple(t for t in self.stops if t < end),
            breaks=tuple(t for t in self.breaks if t < end * (1 - SAME_TIME)),
            max_step=end if self.max_step == self.end else self.max_step,
        ).landing_on(times.tolist())

    def finer(self) -> "Adaptive":
        return replace(self, tolerance=max(self.tolerance / 5, TIGHTEST_TOLERANCE))

    def controller(self, preview: Preview) -> AdaptiveSteps:
        events, memory = preview.events(self), preview.memory
        initial, reached = preview.norms(self, events)
        order, damped = memory.convergence_order(preview.scheme), preview.damped_steps(None)
        outset = Outset(memory, order, events, preview.settling(events), damped, initial)
        return AdaptiveSteps(self, outset, TRUSTED_SHARE * reached)

    def __str__(self) -> str:
        return f"adaptive steps to t = {self.end:g}, tolerance {self.tolerance:g}"


def adaptive(
    end: float,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    stops: Iterable[float] = (),
    breaks: Iterable[float] = (),
    max_step: float | None = None,
    max_steps: int = 1_000_000,
) -> Adaptive:
    """Steps up to `end` that keep the time error within `tolerance`.

    The tolerance bounds the largest L2 time error of the run, relative to the largest norm of the
    solution; a short spike counts only while it lasts. `stops` are landed on exactly. `breaks` are
    times at which the data jump; those of an expression need not be named.
    """
    end = positive("end", end)
    if not TIGHTEST_TOLERANCE <= positive("tolerance", tolerance) < 1:
        raise InputError(
            f"tolerance: got {tolerance!r}, expected at least {TIGHTEST_TOLERANCE:g} and below 1"
        )
    longest = end if max_step is None else positive("max_step", max_step)
    if end / longest > count("max_steps", max_steps):
        raise InputError(
            f"max_step: got {longest:g}, which needs more than max_steps = {max_steps} steps"
        )
    return Adaptive(
        end,
        float(tolerance),
        tuple(checked_stops("stops", stops, end).tolist()),
        tuple(checked_stops("breaks", breaks, end).tolist()),
        longest,
        int(max_steps),
    )
