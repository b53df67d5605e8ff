"""Time grids that are fixed in advance."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, count, finite, positive

RATIO_LIMIT = 7 / 4  # the theory needs τ_k / τ_(k+1) at most this
PLANNED_RATIO = 1.7  # what we aim for, so that rounding cannot cross the limit
SMALLEST_STEP = 1e-280  # reciprocals and products of steps must stay in range
SAME_TIME = 1e-13  # times this close, relatively, differ by rounding alone
BESIDE = SAME_TIME / 4  # how far inside a step the data of its ends are read
MOST_STEPS = 10**8
RAMP_SPANS = np.cumsum(PLANNED_RATIO ** -np.arange(80.0))  # of 1, 2, ... steps, over the first


class OneStep(np.ndarray):
    """The levels of one step that was asked for as such, and so is no span (start, end)."""


class Landing(np.ndarray):
    """Levels that remember the `stops` which they were made to land on: users read those."""

    stops: tuple[float, ...] = ()

    def __array_wrap__(self, result: Any, *_: Any) -> Any:
        """Whatever is computed from the levels is a plain array or number."""
        return np.asarray(result)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def offset_time(start: float, end: float, offset: float) -> float:
    """t_(n−θ), at which a step reads its data. For θ = 0 they are the limit from the left.

    So a level on a jump belongs to the step before it, however the test is written or rounded.
    """
    step = end - start
    return end - (offset * step or min(BESIDE * end, step / 2))


def uniform(end: float, steps: int, *, stops: Iterable[float] = ()) -> np.ndarray:
    """The levels of `steps` equal steps up to `end`, adjusted to land on each of `stops`."""
    return graded(end, steps, 1.0, stops=stops)


def graded(end: float, steps: int, gamma: float, *, stops: Iterable[float] = ()) -> np.ndarray:
    """The levels end·(n/steps)^gamma. A solution like t^σ needs gamma ≥ 2/σ for second order."""
    end, steps, gamma = _checked(end, steps, gamma)
    levels = with_stops(end * (np.arange(steps + 1) / steps) ** gamma, stops)
    return levels.view(OneStep) if len(levels) == 2 else levels


def two_part(end: float, steps: int, gamma: float, *, stops: Iterable[float] = ()) -> np.ndarray:
    """The paper's grid: graded up to end·2^(−gamma), and uniform from there."""
    end, steps, gamma = _checked(end, count("steps", steps, least=2), gamma)
    joint = 2.0**-gamma
    early = min(math.ceil(gamma * steps * joint / (1 + (gamma - 1) * joint)), steps - 1)
    head = joint * (np.arange(early) / early) ** gamma
    return with_stops(end * np.append(head, np.linspace(joint, 1, steps - early + 1)), stops)


def _checked(end: float, steps: int, gamma: float) -> tuple[float, int, float]:
    end, steps = positive("end", end), count("steps", steps)
    if steps > MOST_STEPS:
        raise InputError(f"steps: got {steps}, expected at most {MOST_STEPS:.0e}")
    if finite("gamma", gamma) < 1:
        raise InputError(f"gamma: got {gamma!r}, expected 1 (uniform) or more")
    room = math.log(min(end, 1.0) / SMALLEST_STEP)
    if gamma * math.log(steps) > room:
        raise InputError(
            f"gamma: got {gamma:g}, for which the first of {steps} steps vanishes in floating "
            f"point; expected at most {math.floor(room / math.log(steps))}. A grading of 4 to 10 "
            "is usually more accurate, and fcn.adaptive needs none"
        )
    return end, steps, float(gamma)


def _as_times(name: str, times: Any) -> np.ndarray:
    try:
        array = np.array(times if isinstance(times, np.ndarray) else list(times), dtype=float)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.ndim != 1:
        raise InputError(f"{name}: got {times!r:.80}, expected a list of times")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: got {array[~np.isfinite(array)][0]}, expected finite times")
    return array


def checked_levels(grid: Any) -> np.ndarray:
    """A copy of `grid` as an array, if it rises from 0 by steps that floating point can hold."""
    if isinstance(grid, numbers.Real):
        raise InputError(f"grid: got {grid!r}, expected a list of times; did you mean end={grid}?")
    levels = _as_times("grid", grid)
    if len(levels) < 2 or levels[0] != 0:
        raise InputError(f"grid: got levels {levels[:3].tolist()}, expected 0 and then later times")
    steps = np.diff(levels)
    faults = {
        "unsorted": steps < 0,
        "repeated": steps == 0,
        "a vanishing step": steps < np.maximum(SMALLEST_STEP, 4 * np.spacing(levels[1:])),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            n = int(wrong.argmax()) + 1
            raise InputError(
                f"grid: got {fault} at level {n} (t = {float(levels[n])!r} after "
                f"{float(levels[n - 1])!r}), expected distinct, increasing levels"
            )
    return levels


def span_complaint(grid: Any, levels: np.ndarray) -> str | None:
    """What to tell the user if `grid`, with these `levels`, looks like a span for SciPy."""
    if isinstance(grid, OneStep) or len(levels) != 2:
        return None
    return (
        f"grid: (0, {levels[1]:g}) is taken as the levels of one single step, not as a span; give "
        f"end={levels[1]:g} for adaptive steps, or fcn.uniform({levels[1]:g}, 1) if one is meant"
    )


def ratio_complaint(levels: np.ndarray) -> str | None:
    """What to tell the user if a step shrinks faster than the theory allows."""
    steps = np.diff(levels)
    slack = 1e-12 * steps[:-1] + 4 * np.spacing(levels[2:])
    (sharp,) = np.nonzero(steps[:-1] - slack > RATIO_LIMIT * steps[1:])
    if not len(sharp):
        return None
    n = int(sharp[0]) + 1
    others = f" (and at {len(sharp) - 1} more levels)" if len(sharp) > 1 else ""
    return (
        f"the step ratio is {steps[n - 1] / steps[n]:.4g} at level {n}, t = {levels[n]:g}{others}; "
        "stability is proven only up to 7/4"
    )


def checked_stops(name: str, times: Iterable[float], end: float) -> np.ndarray:
    """The distinct `times` inside (0, end), sorted. Those a rounding error apart count as one."""
    stops = np.unique(_as_times(name, times))
    outside = stops[(stops < 0) | (stops > end * (1 + SAME_TIME))]
    if len(outside):
        raise InputError(f"{name}: got {outside[0]:g}, expected times from 0 to the end, {end:g}")
    stops = stops[(stops >= SMALLEST_STEP) & (stops < end * (1 - SAME_TIME))]
    return stops[np.diff(stops, prepend=0.0) > SAME_TIME * stops]


def with_stops(levels: np.ndarray, stops: Iterable[float]) -> np.ndarray:
    """`levels` changed as little as possible to hold `stops`, with no sliver and no sharp cut."""
    times = checked_stops("stops", stops, levels[-1])
    if not len(times):
        return levels
    after = np.searchsorted(levels, times)
    nearest = np.where(levels[after] - times < times - levels[after - 1], after, after - 1)
    # A stop displaces its nearest level, but the two ends stay.
    kept = np.delete(levels, nearest[(nearest > 0) & (nearest < len(levels) - 1)])
    landing = ramped(np.union1d(kept, times)).view(Landing)
    landing.stops = tuple(np.union1d(getattr(levels, "stops", ()), times).tolist())
    return landing


def ramped(levels: np.ndarray) -> np.ndarray:
    """`levels`, and more where a step would shrink too sharply.

    Steps may grow freely, so splitting them from the end backwards mends every ratio.
    """
    *earlier, before, end = levels.tolist()
    mended = [end, before]
    for level in reversed(earlier):
        while mended[-1] - level > (allowed := PLANNED_RATIO * (mended[-2] - mended[-1])):
            mended.append(mended[-1] - min(allowed, (mended[-1] - level) / 2))
        mended.append(level)
    return np.array(mended[::-1])


def joined(taken: np.ndarray, levels: np.ndarray, stops: Sequence[float]) -> np.ndarray:
    """`taken`, then a ramp to the first of the later `levels` that it can reach within the ratio.

    It passes neither a stop nor the end, so one that is very close still makes a sharp cut.
    """
    t, last_step = taken[-1], taken[-1] - taken[-2]
    later = levels[levels > t * (1 + SAME_TIME)]
    for i, level in enumerate(later):
        following = later[i + 1] - level if i + 1 < len(later) else np.inf
        firsts = (level - t) / RAMP_SPANS  # of ramps of 1, 2, ... steps
        arrivals = firsts * PLANNED_RATIO ** -np.arange(len(firsts))
        inner = int(np.argmax(arrivals <= PLANNED_RATIO * following))
        is_fixed = level == later[-1] or np.isclose(stops, level, 2 * SAME_TIME, 0).any()
        if is_fixed or PLANNED_RATIO * firsts[inner] >= last_step:
            break
    return np.concatenate([taken, t + firsts[inner] * RAMP_SPANS[:inner], later[i:]])
