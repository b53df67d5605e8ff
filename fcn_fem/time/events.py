"""Finding switches, pulses and singularities in the data, so that no step passes over them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fcn_fem.time.grids import SAME_TIME

Signal = Callable[[np.ndarray], np.ndarray]  # its values at an array of times
Test = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of intervals, given by their two ends

MOST_INTERVALS = 2**21  # that a search holds at once
BLOCK = 2**14  # intervals that are tested together
EARLIEST = 1e-30  # of the end: nothing before it is looked at closely


class ForcingEvents(NamedTuple):
    """What the data show of the future.

    They jump or have a kink at the `jumps`. At the `flux_jumps` the flux through a boundary does,
    and at the `leaps` u itself. `pulses` are rows of (time, width). `poles` maps each time around
    which the data grow like |t − time|^(−p) to that p.
    """

    jumps: np.ndarray
    flux_jumps: np.ndarray
    leaps: np.ndarray
    pulses: np.ndarray
    poles: dict[float, float]


class Switches(NamedTuple):
    """`pairs` of neighbouring floats around each switch, and the longest gap left unsearched."""

    pairs: np.ndarray
    unsearched: float


def sample_times(end: float, count: int) -> np.ndarray:
    """About `count` even times, shifted off any round period, and early ones on a log scale."""
    even = (np.arange(count) + (np.sqrt(5) - 1) / 2) / count
    return end * np.unique(np.concatenate([np.geomspace(1e-15, 1, 256), even]))


def _split(low: np.ndarray, high: np.ndarray, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """Each interval in pieces that hold equally many floats, so 64 halvings isolate any one."""
    first, last = low.view(np.int64)[:, None], high.view(np.int64)[:, None]
    cuts = np.minimum(first + -((first - last) // pieces) * np.arange(pieces + 1), last)
    low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return low[low < high].view(float), high[low < high].view(float)


def _passing(test: Test, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    blocks = (slice(i, i + BLOCK) for i in range(0, len(low), BLOCK))
    return np.concatenate([np.empty(0, bool), *(test(low[b], high[b]) for b in blocks)])


def switches(may_switch: Test, does_switch: Test, end: float) -> Switches:
    """Every switch up to `end`, by bisecting each interval that `may_switch` cannot clear.

    `does_switch` compares the two ends alone. It has the last word, and takes over where bounds
    never decide, as when two sides of a test touch without crossing.
    """
    low, high = np.array([1e-200 * end]), np.array([end])
    found, unsearched = [np.empty((0, 2))], 0.0
    while len(low):
        kept = _passing(may_switch, low, high)
        low, high = low[kept], high[kept]
        if len(low) > MOST_INTERVALS / 2:
            kept = _passing(does_switch, low, high)
            unsearched = max(unsearched, (high - low)[~kept].max(initial=0))
            low, high, may_switch = low[kept], high[kept], does_switch
        if len(low) > MOST_INTERVALS / 2:  # more than any run can land on
            return Switches(np.column_stack([low, high]), unsearched)
        is_tight = high == np.nextafter(low, math.inf)
        found.append(np.column_stack([low[is_tight], high[is_tight]]))
        pieces = min(max(2, 1024 // (len(low) + 1)), 256)
        low, high = _split(low[~is_tight], high[~is_tight], pieces)
    pairs = np.vstack(found)
    return Switches(pairs[_passing(does_switch, *pairs.T)], unsearched)


def sampled_jumps(signal: Signal, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Pairs of neighbouring floats around each jump that shows in the `values` at `times`.

    A change that stands out is followed into the half that holds more of it, while it lasts.
    """
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(np.diff(values)), posinf=0)
    beside = np.minimum(np.append(changes[1:], np.inf), np.append(np.inf, changes[:-1]))
    (i,) = np.nonzero((changes > 3 * beside) & (changes > 1e-6 * typical_size(times, values)))
    rows = np.array([times[i], values[i], times[i + 1], values[i + 1], changes[i]])
    while rows.size and (rows[2] > np.nextafter(rows[0], math.inf)).any():
        middle = (rows[0] + rows[2]) / 2
        at_middle = np.array([middle, signal(middle)])
        is_first = np.abs(at_middle[1] - rows[1]) > np.abs(rows[3] - at_middle[1])
        rows[2:4, is_first], rows[:2, ~is_first] = at_middle[:, is_first], at_middle[:, ~is_first]
        rows = rows[:, np.abs(rows[3] - rows[1]) > 0.4 * rows[4]]
    return rows[[0, 2]].T


def refined(times: np.ndarray, varies: Test) -> np.ndarray:
    """`times`, with more between any two over which a signal `varies` too much."""
    found, low, high = [times], times[:-1], times[1:]
    while len(low) and sum(map(len, found)) < MOST_INTERVALS:
        kept = _passing(varies, low, high) & (high - low > 8 * SAME_TIME * high)
        low, high = _split(low[kept], high[kept], 4)
        found.append(low)
    return np.unique(np.concatenate(found))


def typical_size(times: np.ndarray, values: np.ndarray) -> float:
    """The largest finite value, but of those that last, so that a spike does not set the scale."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    return float(min(sizes.max(), 1e3 * (np.gradient(times) / times[-1]) @ sizes))


def pulses(times: np.ndarray, values: np.ndarray, jumps: np.ndarray, least: float) -> np.ndarray:
    """Rows of (time, width) for each peak of |g″| with |g″|·width² above `least`.

    The width is that at half the height. Differences are not taken across the `jumps`.
    """
    usable = np.isfinite(values)
    times, values = times[usable], values[usable]
    if len(times) < 5 or not values.any():
        return np.empty((0, 2))
    unit, size = times[-1], np.abs(values).max()
    gaps, values = np.diff(times) / unit, values / size
    kinks = np.abs(np.diff(np.diff(values) / gaps))
    rounding = 1e-13 * (1 + np.abs(values[1:-1])) / np.minimum(gaps[1:], gaps[:-1])
    curvature = np.where(kinks > rounding, 2 * kinks / (gaps[1:] + gaps[:-1]), 0.0)
    passed = np.searchsorted(jumps, times[2:], "right") - np.searchsorted(jumps, times[:-2])
    curvature = np.pad(np.where(passed > 0, np.nan, curvature), 1, constant_values=np.nan)
    inner, found = curvature[1:-1], []
    for peak in 1 + np.flatnonzero((inner > curvature[:-2]) & (inner >= curvature[2:])):
        before, after = _half_way_down(curvature[peak::-1]), _half_way_down(curvature[peak:])
        width = (times[peak + after] - times[peak - before]) / 2
        if before and after and curvature[peak] * (width / unit) ** 2 * size > least:
            found.append((times[peak], width))
    return np.reshape(found, (-1, 2))


def _half_way_down(slope: np.ndarray) -> int:
    """Where `slope` falls below half its first value or ends in NaN; 0 if it rises first."""
    reach = 16
    while (stays := (slope[:reach] >= slope[0] / 2) & (slope[:reach] <= slope[0])).all():
        reach *= 8
    index = int(stays.argmin())
    return 0 if slope[index] > slope[0] else index


def layers(signal: Signal, edges: np.ndarray, least: float) -> np.ndarray:
    """Rows of (time, width) for pulses that begin or end at one of the `edges`, as e^(−t/w) does.

    Such a pulse is the first peak above `least` of |g(s) − 2g(1.5s) + g(2s)|, as the distance s
    from the edge doubles. A power of s has no such peak.
    """
    gaps, found = np.diff(edges), []
    for sign, starts in (1, edges[:-1]), (-1, edges[1:]):
        nearest = np.maximum(8 * SAME_TIME * starts, EARLIEST * edges[-1])
        counts = np.maximum(np.log2(gaps / nearest), 0).astype(int)
        edge = np.repeat(np.arange(len(gaps)), counts)
        halvings = np.cumsum(counts)[edge] - np.arange(len(edge))
        distances = 0.49 * gaps[edge] * 2.0 ** (1 - halvings)
        near, middle, far = (signal(starts[edge] + sign * k * distances) for k in (1, 1.5, 2))
        with np.errstate(invalid="ignore"):
            bend = np.abs(near - 2 * middle + far)
        is_peak = (bend[1:-1] > np.maximum(bend[:-2], least)) & (bend[1:-1] > 1.001 * bend[2:])
        peaks = 1 + np.flatnonzero(is_peak & (edge[:-2] == edge[2:]))
        first = peaks[np.unique(edge[peaks], return_index=True)[1]]
        width = distances[first]
        found.append(np.column_stack([starts[edge[first]] + sign * width, width]))
    return np.vstack(found)


def poles(signal: Signal, origins: np.ndarray, end: float) -> dict[float, float]:
    """The p > 0 at each of the `origins` on either side of which |g| is like |t − origin|^(−p)."""
    distances = np.maximum(1e-12 * origins, EARLIEST * end) * np.array([[1], [10], [100]])
    found: dict[float, float] = {}
    for times in origins + distances, np.abs(origins - distances):
        with np.errstate(all="ignore"):
            logs = np.log10(np.abs(signal(times.ravel()))).reshape(times.shape)
            near, far = -np.diff(logs, axis=0)
            is_power = (near > 0.02) & (np.abs(near - far) < 0.1 * near)
        found |= dict(
            zip(origins[is_power].tolist(), near[is_power].round(3).tolist(), strict=True)
        )
    return found


def lone_samples(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The `times` at which one sample alone stands out, so that others like it may lie unseen."""
    before, at, after = values[:-2], values[1:-1], values[2:]
    with np.errstate(invalid="ignore"):
        height = np.abs(at - (before + after) / 2)
        around = np.abs(after - before)[1:-1] + np.abs(values[4:] - values[:-4])
        size = np.nanmax(np.abs(values), initial=0)
        return times[2:-2][height[1:-1] > np.maximum(20 * around, 0.01 * size)]


def sampling_errors(signal: Signal, samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each step, |∫ g − τ·g(its middle)|, over the ∫ |g| of the whole run.

    The integrals are by Gauss's two-point rule, between `samples` that resolve the signal.
    """
    times = np.union1d(samples, levels)
    gaps = np.diff(times)
    pair = [signal(times[:-1] + gaps * (0.5 + side / math.sqrt(12))) for side in (-1, 1)]
    with np.errstate(all="ignore"):
        parts = np.nan_to_num(gaps * (pair[0] + pair[1]) / 2, posinf=0, neginf=0)
        exact = np.add.reduceat(parts, np.searchsorted(times, levels[:-1]))
        taken = np.diff(levels) * signal((levels[:-1] + levels[1:]) / 2)
        return np.nan_to_num(np.abs(exact - taken) / np.abs(parts).sum(), posinf=0)
