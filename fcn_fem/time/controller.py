"""Adaptive step control.

Steps are chosen to hold the solution's distance from a straight line, τ²|u''|/8, at a share of the
tolerance. The error itself is measured against a companion solution with halved steps. A cut
sharper than 4/7 is made by going back a few levels and gliding down, so the newest levels stay
unsettled until no glide can reach them.
"""

import bisect
import math
from typing import Any

import numpy as np

from fcn_fem.time.adaptive import Adaptive
from fcn_fem.time.control import StepFailure, Trial
from fcn_fem.time.features import Outlook
from fcn_fem.time.grids import SMALLEST_STEP, checked_stops
from fcn_fem.time.landing import SHARPEST_RATIO, Stops
from fcn_fem.time.orders import Orders

ERROR_PER_DIFFERENCE = 1.5  # 4/3 at second order, with a margin
LAYER_MARGIN = 0.8  # more of it for a step as long as the time since a jump, which converges slower
BEND_SHARE = 0.55  # of the tolerance, that the error is aimed at
REJECTED_ABOVE = 1.5  # times the aim
GLIDE = 1.55  # the step ratio of a planned descent
RUNGS = 16  # sizes per doubling: with discrete steps, rounding noise does not change the grid
LADDER = 2.0 ** (
    np.concatenate([np.arange(-4800, -64, 16), np.arange(-64, 64), np.arange(64, 4800, 16)]) / RUNGS
)
TRUSTED_SHARE = 0.3  # of a norm expected later, that early errors may be measured against
MOST_UNSETTLED = 10
MOST_FORCED = 200  # steps in a row at the limit of floating point, before it counts as blow-up
BLIND_SHARE = 1e-3  # of the run, in which the error is not judged after such steps
SAVED = (
    "times", "settled", "rejected", "tightening", "scale", "unresolved",
    "_wish", "_limits", "_records", "_probing", "_room_total",
)  # fmt: skip


class AdaptiveSteps:
    """Chooses the levels for `request`. `scale` is a norm that the solution is known to reach."""

    def __init__(
        self,
        request: Adaptive,
        orders: Orders,
        outlook: Outlook,
        scale: float,
        tightening: float = 1,
    ) -> None:
        self.request, self.end = request, request.end
        self.scale, self.tightening = scale, tightening
        self._orders, self._outlook = orders, outlook
        self._room_total = 0.0
        self.times, self.settled, self.rejected = [0.0], 0, 0
        self.unresolved: list[float] = []  # where floating point could not resolve a jump
        breaks = checked_stops("breaks", [*request.breaks, *outlook.jumps], self.end).tolist()
        self._origins = [0.0, *breaks]
        self._stops = Stops([*_merged(request.stops, breaks), self.end])
        # No step is short enough for a leap, so glide to the shortest at once, not by rejections.
        floors = [(t, 2 * _shortest(t)) for t in outlook.leaps.tolist()]
        self._pulses = np.vstack([outlook.pulses, np.reshape(floors, (-1, 2))])
        self._power = min(max(orders.values), 0.9)  # of the singularity after an origin
        alpha = max(orders.values)
        self._error_per_bend = alpha * (2 - alpha)  # 4θ(1 − θ), from the weighted level
        self._wish = _rung(self.end / 16, self.end)
        self._limits: list[list[float]] = []  # (time, step) that rejections have called for
        self._records = [[0.0, 0.0, 0.0, 0]]  # from the settled level on: see `_accept`
        self._probing = False  # seeking the step that the data allow, whatever the ratio
        self._tried = 0.0

    @property
    def error_estimate(self) -> float:
        """The largest error up to the settled level, relative to the largest norm."""
        size, error = self._records[0][:2]
        return error / size if size else 0.0

    def tightened(self) -> "AdaptiveSteps":
        """A fresh control, with steps short enough to bring this run's error within bounds."""
        size, shortfall = self._records[-1][0], self.request.tolerance / self.error_estimate
        was_aimed_at = self._room_total / (len(self.times) - 1) * max(1.0, self.scale / size)
        tightening = self.tightening * min(
            0.8, max(1e-3, 0.65 * shortfall * min(was_aimed_at, 1 / shortfall))
        )
        scale = min(self.scale, TRUSTED_SHARE * size)
        return AdaptiveSteps(self.request, self._orders, self._outlook, scale, tightening)

    def upcoming(self, most: int) -> list[float]:
        t = self.times[-1]
        if len(self.times) > self.request.max_steps:
            raise StepFailure(
                f"max_steps = {self.request.max_steps} was reached; raise it or the tolerance"
            )
        wish = min(self._wish, self.request.max_step, self._allowed(t))
        previous = 0.0 if self._probing else self._last_step
        self._tried = self._stops.next_level(t, max(wish, _shortest(t)), previous)
        return [self._tried]

    @property
    def _last_step(self) -> float:
        return self.times[-1] - self.times[-2] if len(self.times) > 1 else 0.0

    def _allowed(self, t: float) -> float:
        """The longest step from `t` that can glide down to every limit and pulse ahead."""
        limits = np.vstack([self._pulses, np.reshape(self._limits, (-1, 2))])
        when, step = limits[limits[:, 0] >= t].T
        glides = np.maximum(step, (step + (GLIDE - 1) * (when - t)) / GLIDE)
        return float(glides.min(initial=math.inf))

    def review(self, outcome: Trial | StepFailure | None) -> int:
        assert outcome is not None
        t, step = self.times[-1], self._tried - self.times[-1]
        at_floor = step < 3 * _shortest(t)
        if isinstance(outcome, StepFailure):
            if outcome.final or at_floor:
                raise outcome
            self._reject(_rung(step / 4, self.end))
            return len(self.times) - 1

        excess = self._excess(outcome)
        if excess > REJECTED_ABOVE and not at_floor and not self._cornered(step):
            self._reject(self._next_step(t, step, t, 0.8 / excess))
        elif step * SHARPEST_RATIO < self._last_step * 0.999 and self._probing:
            self._go_back(step)
        else:
            self._accept(outcome, forced=excess > REJECTED_ABOVE and at_floor)
            self._wish = self._next_step(t, step, self._tried, 1 / max(excess, 1 / 16))
        return len(self.times) - 1

    def _cornered(self, step: float) -> bool:
        """Whether no shorter step is legal here and no level is left to go back to."""
        if self._probing or len(self.times) - 1 > self.settled:
            return False
        t = self.times[-1]
        return self._stops.next_level(t, _shortest(t), self._last_step) - t > 0.99 * step

    def _origin(self, t: float) -> float:
        """The start, or the last break up to `t`."""
        return self._origins[bisect.bisect_right(self._origins, t) - 1]

    def _room(self, trial: Trial) -> tuple[float, float]:
        """The error allowed, and the share of the aim that holds as errors use that room up."""
        size, _, error, _ = self._records[-1]
        allowed = self.request.tolerance * max(size, trial.size, self.scale)
        return allowed, min(1.0, max(0.25, 3 * (1 - error / allowed))) if allowed else 1.0

    def _excess(self, trial: Trial) -> float:
        """The step's error indicator over its aim."""
        allowed, room = self._room(trial)
        if allowed == 0:
            return 0.0
        # Once the two solutions have parted, their drift says nothing about this step.
        parted = max(1.0, trial.difference / allowed)
        allowed += self.request.tolerance * trial.difference
        indicator = max(self._error_per_bend * trial.bend, trial.drift / parted)
        return indicator / (BEND_SHARE * self.tightening * room * allowed)

    def _next_step(self, t: float, step: float, start: float, factor: float) -> float:
        """The step from `start` that bends `factor` times as much as the `step` from `t` did.

        The solution is taken to behave like a power of the time since the last jump. That is the
        usual square law far from one, and allows huge growth in an initial layer.
        """
        origin = self._origin(t)
        candidates = _rung(step, self.end) * LADDER
        candidates = candidates[(candidates <= self.end) & (candidates >= SMALLEST_STEP)]
        aim = factor * _bend(t - origin, np.array([step]), self._power)[0]
        fitting = candidates[_bend(start - origin, candidates, self._power) <= aim * 1.0001]
        return float(fitting.max(initial=SMALLEST_STEP))

    def _reject(self, wish: float) -> None:
        self.rejected += 1
        t = self.times[-1]
        self._wish = min(wish, 0.9 * (self._tried - t))
        legal = self._stops.next_level(t, max(self._wish, _shortest(t)), self._last_step) - t
        can_go_back = len(self.times) - 1 > self.settled
        self._probing = can_go_back and legal > 1.05 * max(self._wish, _shortest(t))

    def _go_back(self, step: float) -> None:
        """Return to a level from which the steps can glide down to `step` by the present one."""
        t = self.times[-1]
        self._limits = [limit for limit in self._limits if limit[0] >= self.times[self.settled]]
        self._limits.append([t, step])
        self._probing = False
        while len(self.times) - 1 > self.settled:
            self._wish = self._last_step
            self.times.pop()
            self._records.pop()
            self.rejected += 1
            if self._allowed(self.times[-1]) * GLIDE >= self._last_step:
                break

    def _accept(self, trial: Trial, forced: bool) -> None:
        """Record the largest norm and error so far, the present error and the forced steps."""
        size, worst, _, forced_before = self._records[-1]
        t, blind = self._tried, BLIND_SHARE * self.end
        if forced and not (self.unresolved and t - self.unresolved[-1] < blind):
            self.unresolved.append(t)
        if forced and forced_before >= MOST_FORCED:
            raise StepFailure("the steps have collapsed: the solution seems to blow up here")
        judged = not (self.unresolved and 0 <= t - self.unresolved[-1] < blind)
        depth = (t - self.times[-1]) / (t - self._origin(self.times[-1]))
        error = (ERROR_PER_DIFFERENCE + LAYER_MARGIN * depth) * trial.difference if judged else 0.0
        self._room_total += self._room(trial)[1]
        in_a_row = forced_before + 1 if forced else 0
        self._records.append([max(size, trial.size), max(worst, error), error, in_a_row])
        self.times.append(t)
        self._probing = False
        while len(self._records) > 1 and (t == self.end or self._out_of_reach(self.settled + 1)):
            self.settled += 1
            self._records.pop(0)

    def _out_of_reach(self, n: int) -> bool:
        """Whether any glide that may yet be needed can start from level `n`."""
        behind, step = len(self.times) - 1 - n, self.times[n] - self.times[n - 1]
        return behind >= MOST_UNSETTLED or (
            behind >= 3 and self.times[-1] - self.times[n] > 2 * step
        )

    def state(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        for name in SAVED:
            setattr(self, name, state[name.lstrip("_")])


def _shortest(t: float) -> float:
    """The shortest step from `t` whose ratio to its neighbours rounding leaves within 0.1%."""
    return max(SMALLEST_STEP, 2048 * math.ulp(t))


def _rung(step: float, end: float) -> float:
    return end * 2.0 ** (round(RUNGS * (math.log2(step) - math.log2(end))) / RUNGS)


def _bend(start: float, steps: np.ndarray, power: float) -> np.ndarray:
    """How far t^power lies from its chord, half way through each of `steps` from `start`."""
    if start == 0:
        return steps**power * (0.5**power - 0.5)
    x = np.minimum(steps, 1e250 * start) / start
    exact = np.expm1(power * np.log1p(x / 2)) - np.expm1(power * np.log1p(x)) / 2
    short = power * (1 - power) / 8 * np.minimum(x, 1) ** 2
    return start**power * np.where(x < 1e-4, short, exact)


def _merged(stops: tuple[float, ...], breaks: list[float]) -> list[float]:
    """All the times, but for breaks that lie too close to a stop for a step in between."""
    times = sorted(stops)
    for time in breaks:
        i = bisect.bisect_left(times, time)
        if all(abs(time - other) > 4 * _shortest(time) for other in times[max(i - 1, 0) : i + 1]):
            times.insert(i, time)
    return times
