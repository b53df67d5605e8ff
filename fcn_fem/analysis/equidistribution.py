"""A grid on which every step makes about the same interpolation error."""

import numpy as np

from fcn_fem.analysis.arguments import MOST_DENSE_STEPS
from fcn_fem.analysis.differences import WEIGHTS
from fcn_fem.analysis.profiles import Profile, checked_profile, sample
from fcn_fem.errors import InputError, count, positive, warn
from fcn_fem.time.grids import PLANNED_RATIO, SMALLEST_STEP, checked_levels, uniform
from fcn_fem.time.kernels import NODES

LONGEST_STEP = 5.0  # in mean steps, so that the grid refines where the third derivative vanishes
SETTLED = 1.02  # the largest share of the error over the smallest, in cube roots
MOST_SWEEPS = 500


def equidistributed(end: float, steps: int, profile: Profile) -> np.ndarray:
    """The levels of `steps` steps up to `end` that share out the error of `profile` evenly.

    G_loc is then of one size on all steps and G_his a modest multiple of it, except where a step
    is cut short to keep M1 or to stay under five times the mean step.
    """
    end, steps = positive("end", end), count("steps", steps)
    if steps > 20 * MOST_DENSE_STEPS:
        raise InputError(f"steps: got {steps}, expected at most {20 * MOST_DENSE_STEPS}")
    profile, levels = checked_profile(profile, end), uniform(end, steps)
    for _ in range(MOST_SWEEPS):
        shares = _shares(levels, profile)
        if shares.max() <= SETTLED * shares.min():
            break
        levels = _moved(levels, shares)
    else:
        spread = (shares.max() / shares.min()) ** 3
        warn(f"the errors of the steps still differ by a factor of {spread:.3g}; try more steps")
    lengths = _gently_shrinking(np.diff(levels))
    totals = np.append(0.0, np.cumsum(lengths))
    return checked_levels(end * (totals / totals[-1]))


def _shares(levels: np.ndarray, profile: Profile) -> np.ndarray:
    """The cube root of each step's error, which is in proportion to its length."""
    start, stop, lengths = levels[1:-1, None], levels[2:, None], np.diff(levels)
    spans = np.log(stop / start)
    times = start * np.exp(spans * NODES)
    later = spans * times * np.abs(sample(profile, "third_derivative", times))
    later *= (times - start) ** 2 + (stop - times) ** 2
    # The first step has only the weight that vanishes at 0, and nodes that crowd towards 0.
    times = levels[1] * NODES**4
    first = 4 / NODES * times * np.abs(sample(profile, "third_derivative", times)) * times * times
    shares = np.cbrt(np.vstack([first, later]) @ WEIGHTS)
    if not shares.any():
        return np.ones(len(lengths))
    # Each step's wished-for length, in units in which the wishes would fill the interval.
    density = np.maximum(shares / shares.sum() / lengths, 1 / (LONGEST_STEP - 1) / levels[-1])
    return lengths / _gently_shrinking(1 / density)


def _moved(levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The levels, moved half way to where they would split the sum of `shares` evenly."""
    # Between logarithms the interpolation is exact for a power of t.
    times, totals = np.log(levels[1:]), np.log(np.cumsum(shares) / shares.sum())
    targets = np.log(np.arange(1, len(levels)) / len(shares))
    slope = (times[1] - times[0]) / (totals[1] - totals[0])
    before_first = np.maximum(
        slope * np.minimum(targets - totals[0], 0), -5 / np.arange(1, len(levels))
    )
    moved = np.exp((times + np.interp(targets, totals, times) + before_first) / 2)
    if moved[0] < SMALLEST_STEP:
        raise InputError("profile: got one so singular that the first step vanishes, expected less")
    return np.concatenate([[0.0], moved[:-1], levels[-1:]])


def _gently_shrinking(lengths: np.ndarray) -> np.ndarray:
    """`lengths`, each cut to at most `PLANNED_RATIO` times the next."""
    ramp = np.log(PLANNED_RATIO) * np.arange(len(lengths))
    return np.exp(np.minimum.accumulate((np.log(lengths) + ramp)[::-1])[::-1] - ramp)
