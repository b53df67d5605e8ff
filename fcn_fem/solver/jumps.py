"""Finding the steps of a fixed grid in which the data jump, callables included."""

from typing import NamedTuple

import numpy as np

from fcn_fem.fem.forcing import Forcing
from fcn_fem.time.events import Signal
from fcn_fem.time.grids import SAME_TIME

VISIBLE = 1e-3  # of a datum's size
JUST_AFTER_ZERO = 1e-6  # of the first step


class Jump(NamedTuple):
    """Two times between which the data jump. The start has no time `before` it."""

    before: float | None
    after: float


class JumpsOnGrid:
    """Changes of the data that take a small part of one step, found by sampling at the `levels`.

    A callable is not asked about a step before the run has reached it. `formulas_only` leaves out
    the data that do not separate, which cost a sample at every step.
    """

    def __init__(self, forcing: Forcing, levels: np.ndarray, formulas_only: bool = False) -> None:
        self._levels, self._scanned = levels, 0
        self._times = np.where(levels > 0, levels * (1 - SAME_TIME), JUST_AFTER_ZERO * levels[1])
        self._data = [(datum, list[float]()) for datum in forcing.sampled() if not formulas_only]
        self._suspects: dict[int, list[Signal]] = {}
        self._last: Jump | None = None
        for factor in (formula for formula in forcing.formulas() if not formula.box):
            values = np.nan_to_num(factor(self._times))
            changes = np.abs(np.diff(values))
            slopes = changes / np.diff(self._times)
            before = np.append([0, 0], slopes[:-1])  # two steps, since a jump may straddle a level
            is_sudden = slopes > 2 * np.minimum(before[1:], before[:-1])
            for n in np.flatnonzero(is_sudden & (changes > VISIBLE * np.abs(values).max())):
                self._suspects.setdefault(int(n) + 1, []).append(factor)

    def last(self, end: float) -> Jump | None:
        while self._levels[self._scanned] < end:
            self._scanned = n = self._scanned + 1
            suspects = self._suspects.pop(n, [])
            for datum, values in self._data:
                values += datum(self._times[len(values) : n + 1]).tolist()
                times = self._times[max(n - 3, 0) : n + 1]
                *earlier, slope = np.abs(np.diff(values[-len(times) :]) / np.diff(times))
                suspects += [datum] if slope > 2 * min(earlier if n > 2 else [0]) else []
            for signal in suspects:
                self._last = jump_within(signal, *self._times[n - 1 : n + 1]) or self._last
        return self._last


def jump_within(signal: Signal, low: float, high: float) -> Jump | None:
    """An eighth of the interval or less that holds most of the signal's change, if any does."""
    times = np.linspace(low, high, 9)
    values = signal(times)
    changes = np.abs(np.diff(values))
    pairs = changes[1:] + changes[:-1]
    if not pairs.max() > max(0.75 * changes.sum(), VISIBLE * np.abs(values).max()):
        return None
    i = int(changes.argmax() if changes.max() > 0.95 * pairs.max() else pairs.argmax())
    return Jump(times[i], times[i + (1 if changes[i] > 0.95 * pairs.max() else 2)])
