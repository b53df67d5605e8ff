"""Adaptive step control.

Steps are chosen to hold the solution's distance from a straight line, τ²|u''|/8, at a share of the
tolerance. The error itself is measured against a companion solution with halved steps. A cut
sharper than 4/7 is made by going back a few levels and ramping down, so the newest levels stay
unsettled until no ramp can reach them.
"""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fcn_fem.time.adaptive.error_history import ROUNDING, ErrorHistory
from fcn_fem.time.adaptive.landing import SHARPEST_RATIO, Stops
from fcn_fem.time.adaptive.resolution import (
    first_step,
    is_unresolved,
    shortest_step,
    unresolved_share,
)
from fcn_fem.time.adaptive.stall import StallGuard
from fcn_fem.time.control import StepFailure, Trial
from fcn_fem.time.events import ForcingEvents
from fcn_fem.time.grids import SMALLEST_STEP, checked_stops
from fcn_fem.time.memory import Memory
from fcn_fem.time.ringing import Settling
from fcn_fem.time.trajectory import Level

if TYPE_CHECKING:
    from fcn_fem.time.adaptive.request import Adaptive

MARGIN = 1.125  # on the error that Richardson extrapolation gives
LAYER_MARGIN = 0.8  # more of it for a step as long as the time since a jump, which converges slower
BEND_SHARE = 0.55  # of the tolerance, that the error is aimed at
REJECTED_ABOVE = 1.5  # times the aim
RAMP = 1.55  # the step ratio of a planned descent
SIZES = 16  # sizes per doubling: with discrete steps, rounding noise does not change the grid
STEP_RATIOS = 2.0 ** (
    np.concatenate([np.arange(-4800, -64, 16), np.arange(-64, 64), np.arange(64, 4800, 16)]) / SIZES
)
TRUSTED_SHARE = 0.3  # of a norm expected later, that early errors may be measured against
MOST_UNSETTLED = 10
MOST_FORCED = 200  # steps in a row at the limit of floating point, before it counts as blow-up
SAVED = (
    "times", "settled", "rejected", "tightening", "scale", "unresolved",
    "_wish", "_limits", "_probing", "_room_total",
)  # fmt: skip


class Outset(NamedTuple):
    """What is known before the first step."""

    memory: Memory
    order: float  # at which the scheme converges
    events: ForcingEvents
    settling: Settling
    damped_steps: int
    initial: float  # ‖u(0)‖


class AdaptiveSteps:
    """Chooses the levels for `request`, of a solution that is known to reach the norm `scale`."""

    needs_companion, planned = True, np.empty(0)

    def __init__(
        self, request: "Adaptive", outset: Outset, scale: float, tightening: float = 1
    ) -> None:
        self.request, self.end = request, request.end
        self.scale, self.tightening = scale, tightening
        memory, self._order, events, settling, self.damped_steps, initial = self._outset = outset
        self._events, self._settling, self._room_total = events, settling, 0.0
        self.times, self.settled, self.rejected = [0.0], 0, 0
        self.unresolved: list[float] = []  # where floating point could not resolve a jump
        self._unjudged: list[float] = []  # the stops that lie in what was not resolved
        breaks = checked_stops("breaks", events.jumps, self.end).tolist()
        self._origins = [0.0, *breaks]
        self._stops = Stops([*_merged(request.stops, breaks), self.end])
        self._first_step = first_step(
            events.poles.get(0.0, 0.0),
            memory.lowest_order,
            request.tolerance,
            self._stops.times[0],
            self.end,
        )
        # No step is short enough for a leap, so ramp to the shortest at once, not by rejections.
        floors = [(t, 2 * shortest_step(t)) for t in events.leaps.tolist()]
        floors += [(t, settling.step) for t in settling.origins]
        pulses = np.vstack([events.pulses, np.reshape(floors, (-1, 2))])
        self._pulses = pulses[np.argsort(pulses[:, 0])]
        self._pulse_times = self._pulses[:, 0].tolist()
        self._power = min(memory.highest_order, 0.9)  # of the singularity after an origin
        alpha = memory.highest_order
        self._error_per_bend = alpha * (2 - alpha)  # 4θ(1 − θ), from the weighted level
        self._wish = _quantised(self.end / 16, self.end)
        self._limits: list[list[float]] = []  # (time, step) that rejections have called for
        self._records = [ErrorHistory(initial=initial)]  # from the settled level on
        self._probing = False  # seeking the step that the data allow, whatever the ratio
        self._tried, self._stall = 0.0, StallGuard(self.end)

    @property
    def error_estimate(self) -> float:
        """The largest relative error up to the settled level."""
        return self._records[0].relative_error

    @property
    def missed_by(self) -> float:
        return self.error_estimate / self.request.tolerance

    def doubts(self) -> list[str]:
        """Why a finished run may be less accurate than its estimate says."""
        found, last, tolerance = [], self._records[-1], self.request.tolerance
        if self._unjudged:
            listed = ", ".join(map(repr, self._unjudged[:3])) + ", ..." * (len(self._unjudged) > 3)
            found.append(
                f"the tolerance may not hold at t = {listed}: that is so soon after a jump or a "
                "singularity of the data that floating point has no step short enough; ask for a "
                "later time or a looser tolerance, or smooth the data"
            )
        if ROUNDING * last.peak > 10 * tolerance * last.scale(self.end, 0.0):
            found.append(
                f"the solution peaks at a norm of {last.peak:.1e} for so short a time that its "
                "rounding may outweigh the later values; widen the spike in the data"
            )
        return found

    def tightened(self) -> "AdaptiveSteps":
        """A fresh control, with steps short enough to bring this run's error within bounds."""
        size, shortfall = self._records[-1].peak, self.request.tolerance / self.error_estimate
        was_aimed_at = self._room_total / (len(self.times) - 1) * max(1.0, self.scale / size)
        tightening = self.tightening * min(
            0.8, max(1e-3, 0.65 * shortfall * min(was_aimed_at, 1 / shortfall))
        )
        scale = min(self.scale, TRUSTED_SHARE * size)
        initial = self._records[0].initial
        return AdaptiveSteps(
            self.request, self._outset._replace(initial=initial), scale, tightening
        )

    def progress(self, n: int, t: float) -> float:
        return t / self.end

    def damps(self, last: Level, t: float) -> bool:
        """Never: steps that grow slowly after a jump do the same."""
        return False

    def upcoming(self, most: int) -> list[float]:
        t = self.times[-1]
        if len(self.times) > self.request.max_steps:
            raise StepFailure(
                f"max_steps = {self.request.max_steps} was reached; raise it or the tolerance"
            )
        settling = self._settling.longest_step(self._origin(t), t)
        wish = self._allowed(t, min(self._wish, self.request.max_step, settling))
        previous = 0.0 if self._probing else self._last_step
        self._tried = self._stops.next_level(t, max(wish, self._shortest(t)), previous)
        return [self._tried]

    @property
    def _last_step(self) -> float:
        return self.times[-1] - self.times[-2] if len(self.times) > 1 else 0.0

    def _shortest(self, t: float) -> float:
        return max(shortest_step(t), self._first_step)

    def _allowed(self, t: float, wish: float) -> float:
        """The longest step up to `wish` that can ramp down to every limit and pulse ahead."""
        near = slice(*(bisect.bisect_left(self._pulse_times, t + k * wish) for k in (0, 3)))
        if near.start == near.stop and not self._limits:
            return wish
        limits = np.vstack([self._pulses[near], np.reshape(self._limits, (-1, 2))])
        when, step = limits[limits[:, 0] >= t].T
        ramps = np.maximum(step, (step + (RAMP - 1) * (when - t)) / RAMP)
        return float(ramps.min(initial=wish))

    def review(self, outcome: Trial | StepFailure | None) -> int:
        assert outcome is not None
        t, step = self.times[-1], self._tried - self.times[-1]
        at_floor = step < 3 * self._shortest(t)
        if isinstance(outcome, StepFailure) and (outcome.final or at_floor):
            raise outcome
        self._stall.note(t, self._origin(t), outcome if isinstance(outcome, StepFailure) else None)
        if isinstance(outcome, StepFailure):
            self._reject(_quantised(step / 4, self.end))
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
        return self._stops.next_level(t, self._shortest(t), self._last_step) - t > 0.99 * step

    def _origin(self, t: float) -> float:
        """The start, or the last break up to `t`."""
        return self._origins[bisect.bisect_right(self._origins, t) - 1]

    def _room(self, trial: Trial) -> tuple[float, float]:
        """The error allowed, and the share of the aim that holds as errors use that room up."""
        last, tolerance = self._records[-1], self.request.tolerance
        expected = self.scale if last.peak < self.scale else 0.0
        origin = self._origin(self.times[-1])
        if power := self._events.poles.get(origin):  # no step need be far better than the first
            share = unresolved_share(self._shortest(origin), self._tried - origin, power)
            tolerance = max(tolerance, share / 30)
        scale = max(last.scale(self._tried, trial.size), expected)
        allowed = max(tolerance * scale, ROUNDING * last.peak)
        return allowed, min(1.0, max(0.25, 3 * (1 - last.error / allowed))) if allowed else 1.0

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
        candidates = _quantised(step, self.end) * STEP_RATIOS
        candidates = candidates[(candidates <= self.end) & (candidates >= SMALLEST_STEP)]
        aim = factor * _bend(t - origin, np.array([step]), self._power)[0]
        fitting = candidates[_bend(start - origin, candidates, self._power) <= aim * 1.0001]
        return float(fitting.max(initial=SMALLEST_STEP))

    def _reject(self, wish: float) -> None:
        self.rejected += 1
        t = self.times[-1]
        self._wish = min(wish, 0.9 * (self._tried - t))
        legal = self._stops.next_level(t, max(self._wish, self._shortest(t)), self._last_step) - t
        can_go_back = len(self.times) - 1 > self.settled
        self._probing = can_go_back and legal > 1.05 * max(self._wish, self._shortest(t))

    def _go_back(self, step: float) -> None:
        """Return to a level from which the steps can ramp down to `step` by the present one."""
        t = self.times[-1]
        self._limits = [limit for limit in self._limits if limit[0] >= self.times[self.settled]]
        self._limits.append([t, step])
        self._probing = False
        while len(self.times) - 1 > self.settled:
            self._wish = self._last_step
            self.times.pop()
            self._records.pop()
            self.rejected += 1
            if self._allowed(self.times[-1], self._last_step) * RAMP >= self._last_step:
                break

    def _accept(self, trial: Trial, forced: bool) -> None:
        last, start, t = self._records[-1], self.times[-1], self._tried
        if forced and last.forced >= MOST_FORCED:
            raise StepFailure("the steps have collapsed: the solution seems to blow up here")
        origin, scale = self._origin(start), last.scale(t, trial.size)
        if forced and self._is_judged(t):
            self.unresolved.append(t)
        error = self._richardson(start, t) * trial.difference
        allowed, room = self._room(trial)
        if not self._is_judged(t):
            is_off = forced or error > allowed or self._unseen_share(t) > self.request.tolerance
            if is_off and self._is_asked(t):
                self._unjudged = sorted({*self._unjudged, t})
            error = 0.0
        self._room_total += room
        record = last.after(start, t, origin, trial.size, error, scale)
        self._records.append(record._replace(forced=last.forced + 1 if forced else 0))
        self.times.append(t)
        self._probing = False
        while len(self._records) > 1 and (t == self.end or self._out_of_reach(self.settled + 1)):
            self.settled += 1
            self._records.pop(0)

    def error_factor(self, n: int) -> float:
        return self._richardson(self.times[n - 1], self.times[n]) if n else 0.0

    def _richardson(self, start: float, t: float) -> float:
        """1/(1 − 2^(−order)), with margins, for the step from `start` to `t`."""
        depth = (t - start) / (t - self._origin(start))
        return MARGIN / (1 - 2**-self._order) + LAYER_MARGIN * depth

    def _is_judged(self, t: float) -> bool:
        """Whether the last steps that floating point forced are far enough behind."""
        if not self.unresolved or t < (first := self.unresolved[-1]):
            return True
        power = self._events.poles.get(self._origin(first), 0.0)
        alpha, tolerance = self._outset.memory.highest_order, self.request.tolerance
        return not is_unresolved(self._shortest(first), t - first, power, alpha, tolerance)

    def _unseen_share(self, t: float) -> float:
        """The share of singular data within the first step, which halving it hardly shows."""
        origin = self._origin(self.unresolved[-1])
        power = self._events.poles.get(origin)
        return unresolved_share(self._shortest(origin), t - origin, power) if power else 0.0

    def _is_asked(self, t: float) -> bool:
        stops = self.request.stops
        i = bisect.bisect_left(stops, t)
        return t == self.end or stops[i : i + 1] == (t,)

    def _out_of_reach(self, n: int) -> bool:
        """Whether any ramp that may yet be needed can start from level `n`."""
        behind, step = len(self.times) - 1 - n, self.times[n] - self.times[n - 1]
        return behind >= MOST_UNSETTLED or (
            behind >= 3 and self.times[-1] - self.times[n] > 2 * step
        )

    def state(self) -> dict[str, Any]:
        records = {
            "records": [record[:4] for record in self._records],
            "scales": [record[4:] for record in self._records],
        }
        saved = {name.lstrip("_"): getattr(self, name) for name in SAVED}
        return saved | records | {"unjudged": self._unjudged}

    def arrays(self) -> dict[str, np.ndarray]:
        return {}

    def restore(
        self, state: dict[str, Any], arrays: Mapping[str, np.ndarray], stops: Sequence[float]
    ) -> None:
        # If the run has to be repeated, it must land on the times of its earlier fields again.
        self.request = self.request.landing_on(stops)
        for name in SAVED:
            setattr(self, name, state[name.lstrip("_")])
        # A checkpoint without scales is from a run in which the peak counted throughout.
        initial, t = self._records[0].initial, self.times[-1]
        scales = state.get("scales") or [(initial, row[0] * t) for row in state["records"]]
        self._records = [
            ErrorHistory(*a, *b) for a, b in zip(state["records"], scales, strict=True)
        ]
        self._unjudged = state.get("unjudged", [])


def _quantised(step: float, end: float) -> float:
    return end * 2.0 ** (round(SIZES * (math.log2(step) - math.log2(end))) / SIZES)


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
        if all(
            abs(time - other) > 4 * shortest_step(time) for other in times[max(i - 1, 0) : i + 1]
        ):
            times.insert(i, time)
    return times
