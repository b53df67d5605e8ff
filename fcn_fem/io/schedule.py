"""The times at which a writer wants the field."""

import bisect
import math
import numbers
from collections.abc import Iterable
from typing import Any

from fcn_fem.errors import InputError, finite, warn
from fcn_fem.time.grids import SAME_TIME, SMALLEST_STEP


def checked_times(times: Any) -> tuple[float, ...]:
    """One time or several, sorted."""
    times = [times] if isinstance(times, numbers.Real) else times
    if isinstance(times, str) or not isinstance(times, Iterable):
        raise InputError(f"times: got {times!r:.80}, expected a list of times")
    found = sorted({finite("times", time) for time in times})
    if found and found[0] < 0:
        raise InputError(f"times: got {found[0]:g}, expected 0 or later")
    return tuple(found)


class Schedule:
    """Tells which levels are at the `times`. A grid takes times a rounding error apart for one."""

    def __init__(self, times: Iterable[float]) -> None:
        self._times, self._next = [*sorted(times), math.inf], 0

    def reaches(self, t: float) -> bool:
        """Whether the level at `t` is wanted. Levels must come in order."""
        slack = _slack(t)
        if self._times[self._next] > t + slack:
            return False
        first, self._next = self._next, bisect.bisect_right(self._times, t + slack)
        passed = [time for time in self._times[first : self._next] if time < t - slack]
        if passed:
            listed = ", ".join(f"{time:g}" for time in passed[:5]) + ", ..." * (len(passed) > 5)
            warn(f"times: there is no field at t = {listed}, which the resumed run had passed")
        return len(passed) < self._next - first

    def skip(self, times: Iterable[float]) -> None:
        """Stop wanting these."""
        for t in times:
            first = bisect.bisect_left(self._times, t - _slack(t))
            del self._times[first : bisect.bisect_right(self._times, t + _slack(t))]


def _slack(t: float) -> float:
    return 1.01 * SAME_TIME * t or SMALLEST_STEP
