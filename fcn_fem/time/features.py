"""Finding pulses and jumps in the data ahead, so that no step passes over them unseen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_JUMPS = 100_000


class Outlook(NamedTuple):
    """What the data show of the future: their `jumps`, and `pulses` as rows of (time, width).

    `leaps` are the jumps of boundary values, at which u itself jumps.
    """

    jumps: np.ndarray
    leaps: np.ndarray
    pulses: np.ndarray


def sample_times(end: float, count: int) -> np.ndarray:
    """About `count` even times, shifted off any round period, and early ones on a log scale."""
    even = (np.arange(count) + (np.sqrt(5) - 1) / 2) / count
    return end * np.unique(np.concatenate([np.geomspace(1e-15, 1, count // 8), even]))


def crossings(function: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
    """Rows of two neighbouring floats between which a piecewise constant `function` changes."""

    def sample(at: np.ndarray) -> np.ndarray:
        return np.nan_to_num(function(at))

    found, low, high = [np.empty((0, 2))], times[:-1], times[1:]
    while 0 < len(low) <= max(2 * MOST_JUMPS, len(times)):
        changes = sample(low) != sample(high)
        low, high = low[changes], high[changes]
        middle = low + (high - low) / 2
        tight = (middle == low) | (middle == high)
        found.append(np.column_stack([low[tight], high[tight]]))
        low, middle, high = low[~tight], middle[~tight], high[~tight]
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return np.vstack(found)


def around(centres: np.ndarray, spacing: float) -> np.ndarray:
    """Times that close in on each of `centres` from `spacing` away, to resolve any width there."""
    distances = 8 * spacing * 0.75 ** np.arange(70)
    return (centres[:, None] + np.concatenate([-distances, [0], distances])).ravel()


def pulses(times: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    """Rows of (time, width) for each peak of a signal's curvature that matters at `tolerance`."""
    usable = np.isfinite(values)
    times, values = times[usable], values[usable]
    if len(times) < 5 or not values.any():
        return np.empty((0, 2))
    unit = times[-1]
    gaps, values = (
        np.diff(times) / unit,
        values / np.abs(values[times > 1e-3 * unit]).max(initial=1e-100),
    )
    spans = gaps[1:] + gaps[:-1]
    kinks = np.abs(np.diff(np.diff(values) / gaps))
    rounding = 1e-13 * (1 + np.abs(values[1:-1])) / np.minimum(gaps[1:], gaps[:-1])
    curvature = np.where(kinks > rounding, 2 * kinks / spans, 0.0)
    inner = curvature[1:-1]
    found = []
    for peak in 1 + np.flatnonzero((inner > curvature[:-2]) & (inner >= curvature[2:])):
        low = curvature < curvature[peak] / 2
        before, after = low[peak::-1], low[peak:]
        if before.any() and after.any():
            width = (times[1 + peak + after.argmax()] - times[1 + peak - before.argmax()]) / 2
            if curvature[peak] * (width / unit) ** 2 > tolerance / 10:
                found.append((times[1 + peak], width))
    return np.reshape(found, (-1, 2))
