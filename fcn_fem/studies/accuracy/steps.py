"""Time levels for the error of observables at given times, and the grid that takes them.

After the start and each jump of the data, at b, the levels are evenly spaced in

    ξ = γ·ln(1 + ((t − b)/t₀)^(1/γ))

So they are graded with the power γ up to t₀, well before the next time that is read, and steps are
in proportion to t − b from there on, as a power-law tail needs. Pulses in the data and bends in the
observables add more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fcn_fem.time.adaptive.resolution import shortest_step
from fcn_fem.time.control import Fixed, FixedSteps, Preview
from fcn_fem.time.events import ForcingEvents
from fcn_fem.time.grids import SAME_TIME, ramped
from fcn_fem.time.trajectory import Level

GRADING = 3.0  # 2 would do for second order at a given time, but with a factor log N
GRADED_SHARE = 1 / 300  # t₀, over the time to the next reading
SPACING = 0.3  # in ξ, and the growth of steps away from a pulse
DAMPED = 6  # steps after each jump; they leave less ringing than a tail ten decades down


@dataclass(frozen=True, eq=False)
class Planned(Fixed):
    """Levels of our own, with some `damped_steps` from each of the `origins`.

    Ringing that is harmless beside the peak can outweigh a tail, so they are damped in any case.
    """

    origins: tuple[float, ...] = ()  # the start, and the jumps of the data
    damped_steps: int = 0
    kind = "accuracy"

    @cached_property
    def damped(self) -> frozenset[int]:
        """The numbers of the levels from which the step is damped."""
        firsts = np.searchsorted(self.levels, self.origins)[:, None] + np.arange(self.damped_steps)
        return frozenset(firsts[firsts < len(self.levels) - 1].tolist())

    def controller(self, preview: Preview) -> FixedSteps:
        return _PlannedSteps(self, preview)


class _PlannedSteps(FixedSteps):
    def __init__(self, grid: Planned, preview: Preview) -> None:
        self._damped = grid.damped
        super().__init__(grid.levels, preview)

    def _prepare(self) -> int:
        return next(n for n in range(len(self.planned)) if n not in self._damped)

    def damps(self, last: Level, t: float) -> bool:
        return last.n >= self.damped_steps and last.n in self._damped


@dataclass(frozen=True, eq=False)
class StepPlan:
    """`levels` that hold all the `knots`, and are graded by `powers` after the `origins`.

    `spacings` are the steps that ξ alone would give, in ξ. `damped` steps follow each origin.
    """

    levels: np.ndarray
    spacings: np.ndarray
    knots: np.ndarray
    origins: np.ndarray
    powers: np.ndarray
    damped: int

    @classmethod
    def first(
        cls, reads: np.ndarray, kept: Sequence[float], events: ForcingEvents, damped: int
    ) -> "StepPlan":
        """A coarse plan, which lands on the `reads` and on the levels to be `kept`."""
        knots = _without_twins(np.append(0.0, reads), np.array(kept))
        knots = _without_twins(knots, events.jumps)
        jumps = np.append(0.0, events.jumps)
        landings = knots[_nearest(knots, jumps)]
        origins, which = np.unique(landings, return_index=True)
        origins, which = origins[origins < knots[-1]], which[origins < knots[-1]]
        poles = np.array([events.poles.get(t, 0.0) for t in jumps[which].tolist()])
        powers, ends = GRADING / np.maximum(1 - poles, 0.25), np.append(origins[1:], knots[-1])
        lasts = np.minimum(reads[np.searchsorted(reads, origins, "right")], ends)
        pieces = [knots[:1]]
        for origin, end, last, power in zip(origins, ends, lasts, powers, strict=True):
            graded = GRADED_SHARE * (last - origin)
            held = knots[(knots >= origin) & (knots <= end)]
            marks = power * np.log1p(((held - origin) / graded) ** (1 / power))
            places, is_knot = _equally_between(marks / SPACING)
            piece = origin + graded * np.expm1(SPACING * places / power) ** power
            piece[is_knot] = held[1:]
            pieces.append(piece)
        levels = _representable(np.concatenate(pieces), knots)
        plan = cls(levels, np.full(len(levels) - 1, SPACING), knots, origins, powers, damped)
        return plan.limited(*(events.pulses * [1, 0.5]).T)

    def limited(self, times: np.ndarray, steps: np.ndarray) -> "StepPlan":
        """With steps no longer than about min_j (steps_j + SPACING·|t − times_j|)."""
        if not len(times):
            return self
        order, plan = np.argsort(times), self
        times, steps = times[order], steps[order]
        behind = np.append(np.inf, np.minimum.accumulate(steps - SPACING * times))
        ahead = np.append(np.minimum.accumulate((steps + SPACING * times)[::-1])[::-1], np.inf)
        for _ in range(60):
            middles = (plan.levels[1:] + plan.levels[:-1]) / 2
            at = np.searchsorted(times, middles)
            longest = np.minimum(behind[at] + SPACING * middles, ahead[at] - SPACING * middles)
            shares = np.diff(plan.levels) / np.maximum(longest, 100 * SAME_TIME * middles)
            if shares.max() < 1.3:
                break
            plan = plan.divided(np.maximum(shares, 1))
        return plan

    def divided(self, shares: np.ndarray) -> "StepPlan":
        """With about `shares` steps in place of each one, which need not be whole numbers."""
        counts = np.append(0, np.cumsum(shares))
        places, is_knot = _equally_between(counts[np.searchsorted(self.levels, self.knots)])
        steps = (np.searchsorted(counts, places) - 1).clip(0, len(shares) - 1)
        levels = self._within(self.levels, steps, (places - counts[steps]) / shares[steps])
        levels[is_knot] = self.knots[1:]
        levels = _representable(np.append(0.0, levels), self.knots)
        old = np.searchsorted(self.levels, (levels[1:] + levels[:-1]) / 2) - 1
        return replace(self, levels=levels, spacings=(self.spacings / shares)[old])

    def grids(self) -> tuple[Planned, Planned]:
        """The plan's own grid, and one with a level more in each of its steps."""
        coarse = ramped(self.levels)
        middles = self._within(coarse, np.arange(len(coarse) - 1), 0.5)
        return self._grid(coarse), self._grid(ramped(np.union1d(coarse, middles)))

    def _grid(self, levels: np.ndarray) -> Planned:
        return Planned(levels, origins=tuple(self.origins.tolist()), damped_steps=self.damped)

    def _within(
        self, levels: np.ndarray, steps: np.ndarray, shares: float | np.ndarray
    ) -> np.ndarray:
        """The times at `shares` of those `steps`, measured in (t − b)^(1/γ)."""
        piece = np.searchsorted(self.origins, levels[steps], "right") - 1
        origins, powers = self.origins[piece], self.powers[piece]
        low, high = ((levels[steps + i] - origins) ** (1 / powers) for i in (0, 1))
        times = origins + (low + shares * (high - low)) ** powers
        is_first = (low == 0) & (origins > 0)  # where floating point has little room
        least = levels[steps] + is_first * 16 * np.spacing(origins)
        return np.clip(times, least, levels[steps + 1])

    def finer(
        self, reads: np.ndarray, needs: np.ndarray, series: tuple[np.ndarray, np.ndarray] | None
    ) -> "StepPlan":
        """With steps up to each of the `reads` shorter by the factors that it `needs`.

        `needs` has a row for each observable. Given their `series`, as finer times and rows of
        values, the steps in which they bend most take the most of it.
        """
        later = np.maximum.accumulate(needs.max(axis=0)[::-1])[::-1]
        factors = later[np.searchsorted(reads, self.levels[1:])]
        if series is None:
            return self.divided(factors.clip(1))
        times, values = series[0], series[1][(needs > 1).any(axis=1)]
        sizes = values[:, np.searchsorted(times, reads)][:, np.searchsorted(reads, times)]
        bends = np.where(factors > 1, self._bends(times, values, sizes), 1)
        # A front that bends an observable has been on its way, just as sharp, since the last jump.
        steps, firsts = np.diff(self.levels), np.searchsorted(self.levels, self.origins[1:])
        limits = np.split(np.where(bends > 1, steps / bends, np.inf), firsts)
        limits = [np.minimum.accumulate(piece[::-1])[::-1] for piece in limits]
        bends = np.maximum(steps / np.concatenate(limits), 1)
        # A step's error goes with the cube of its length. This is their mean, weighed by that.
        typical = np.sqrt(np.sum(bends**3) / np.sum(bends))
        return self.divided(np.maximum(factors * bends / typical, np.sqrt(factors).clip(1)))

    def _bends(self, times: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For each step, how many times shorter it must be to bend as little as 1/t does in ξ.

        The rows of `values` are observables at the `times`, which are finer than the plan. Their
        bends count against themselves, or against the `sizes` at those times if these are larger.
        """
        steps = np.diff(times)
        with np.errstate(all="ignore"):
            slopes = np.diff(values) / steps
            change = np.abs(np.diff(slopes)) * 2 / (steps[1:] + steps[:-1]) * steps[1:] * steps[:-1]
            near = np.abs([values[:, :-2], values[:, 1:-1], values[:, 2:], sizes[:, 1:-1]])
            bends = np.nan_to_num(change / near.max(axis=0), posinf=0).max(axis=0)
        # The first steps after a jump are singular in any case, and ramps before it are short.
        since = np.arange(1, len(times) - 1)
        origins = np.searchsorted(times, self.origins)
        bends[since - origins[np.searchsorted(origins, since, "right") - 1] <= 3 * DAMPED] = 0
        worst = np.zeros(len(self.spacings))
        np.maximum.at(worst, np.searchsorted(self.levels, times[1:-1]) - 1, bends)
        return np.maximum(np.round(16 * np.sqrt(2 * worst) / self.spacings) / 16, 1)


def _equally_between(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places after the first of the `marks` and about 1 apart, and which of them are marks."""
    gaps = np.diff(marks)
    counts = np.maximum(np.ceil(gaps - 0.21), 1).astype(int)
    gap = np.repeat(np.arange(len(gaps)), counts)
    left = np.cumsum(counts)[gap] - np.arange(1, len(gap) + 1)
    return marks[gap + 1] - left * (gaps / counts)[gap], left == 0


def _nearest(among: np.ndarray, times: np.ndarray) -> np.ndarray:
    after = np.searchsorted(among, times).clip(1, len(among) - 1)
    return after - (times - among[after - 1] < among[after] - times)


def _without_twins(knots: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The `knots`, and those of `more` that leave room for a step beside them."""
    room = np.array([4 * shortest_step(t) for t in more.tolist()])
    return np.union1d(knots, more[np.abs(knots[_nearest(knots, more)] - more) > room])


def _representable(levels: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Without the levels that follow another too closely for floating point."""
    levels = np.unique(levels)
    is_clear = np.diff(levels, prepend=-np.inf) > np.maximum(2048 * np.spacing(levels), 1e-250)
    return levels[is_clear | np.isin(levels, knots)]
