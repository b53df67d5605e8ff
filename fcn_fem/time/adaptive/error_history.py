"""The errors of an adaptive run so far, and the size of the solution that they are measured by.

That size is the largest norm, but a peak counts only as long as it has lasted. Otherwise a spike,
such as data like t^(−1/2) make, would excuse any error after it:

    scale(t) = max(‖u(t)‖, ‖u(0)‖, min(peak, max(2·mean of ‖u‖, 4·‖u(s)‖·(s − b)/(t − b))))

Here s is the earlier time that gives the most, and b is the last break before s.
"""

import sys
from typing import NamedTuple

OUTLASTS = 4.0  # a peak counts in full for this many times its own duration
MEAN_WEIGHT = 2.0
ROUNDING = 1e3 * sys.float_info.epsilon  # of the peak, that stays in the history's sums


class ErrorHistory(NamedTuple):
    """The account up to one level."""

    peak: float = 0.0  # the largest norm
    worst: float = 0.0  # the largest error
    error: float = 0.0  # at this level
    forced: int = 0  # steps in a row that were too long, and could not be shorter
    initial: float = 0.0  # ‖u(0)‖
    integral: float = 0.0  # of ‖u‖
    impulse: float = 0.0  # ‖u(s)‖·(s − b)
    origin: float = 0.0  # b
    late_error: float = 0.0  # the error that is largest against the scales from its time on,
    late_scale: float = 0.0  # and the largest of those

    @property
    def relative_error(self) -> float:
        """The largest error, each against the largest scale from its own time on."""
        pairs = (self.worst, self.peak), (self.late_error, self.late_scale)
        return max(error / scale if scale else 0.0 for error, scale in pairs)

    def scale(self, t: float, size: float) -> float:
        """For a later level at `t`, whose norm is `size`."""
        lasting = max(MEAN_WEIGHT * self.integral / t, OUTLASTS * self.impulse / (t - self.origin))
        return max(size, self.initial, min(self.peak, lasting))

    def after(
        self, start: float, t: float, origin: float, size: float, error: float, scale: float
    ) -> "ErrorHistory":
        """With one more step, from `start` to `t`, whose last break was at `origin`."""
        impulse = size * (t - origin)
        if size < self.impulse / (t - self.origin):
            impulse, origin = self.impulse, self.origin
        late = self.late_error, max(self.late_scale, scale)
        if scale and error / scale >= late[0] / late[1]:
            late = error, scale
        return self._replace(
            peak=max(self.peak, size),
            worst=max(self.worst, error),
            error=error,
            integral=self.integral + size * (t - start),
            impulse=impulse,
            origin=origin,
            late_error=late[0],
            late_scale=late[1],
        )
