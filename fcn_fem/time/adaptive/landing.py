"""Landing on stops exactly, without ever cutting the step below 4/7 of the one before."""

import bisect
import math

from fcn_fem.time.grids import PLANNED_RATIO, RAMP_SPANS

SHARPEST_RATIO = 1.74  # between the planned ratio and the limit, so rounding crosses neither


class Stops:
    """The times to land on, the end last, each with the longest step that may arrive there."""

    def __init__(self, times: list[float]) -> None:
        self.times = times
        self._arrivals = [math.inf] * len(times)
        for i in reversed(range(len(times) - 1)):
            self._arrivals[i] = PLANNED_RATIO * self._longest_from(times[i])

    def _longest_from(self, t: float) -> float:
        """The longest step from `t` that can still ramp down to every later stop."""
        i = bisect.bisect_right(self.times, t)
        if i == len(self.times):
            return math.inf
        gap = self.times[i] - t
        steps = math.log1p((PLANNED_RATIO - 1) * gap / self._arrivals[i]) / math.log(PLANNED_RATIO)
        return gap / float(RAMP_SPANS[min(max(math.ceil(steps), 1), len(RAMP_SPANS)) - 1])

    def next_level(self, t: float, wish: float, previous: float = 0.0) -> float:
        """The level after `t` whose step is nearest to `wish`, given the `previous` step."""
        stop = self.times[bisect.bisect_right(self.times, t)]
        gap, shortest = stop - t, previous / SHARPEST_RATIO
        # Equal steps leave no sliver. Far from the stop they would only add rounding.
        step = max(gap / math.ceil(gap / wish - 1e-9) if wish < gap < 8 * wish else wish, shortest)
        level = stop if step >= gap else t + step
        if level - t <= PLANNED_RATIO * self._longest_from(level):
            return level
        ramps = gap / RAMP_SPANS
        ramps = ramps[ramps >= min(shortest, gap)]
        longest = min(wish, self._longest_from(t))
        step = float(max(ramps[ramps <= longest], default=ramps[-1]))
        return stop if step >= gap else t + step
