"""Differences of neighbouring kernels, found without subtracting the kernels.

After a first step of 1e-30, neighbouring kernels agree to 30 digits, so subtracting them leaves
noise of either sign. The paper's Lemma 4.6 writes the difference in integrals of its own size.
"""

import math
from dataclasses import dataclass

import numpy as np

from fcn_fem.time.kernels import GAUSS_RANGE, NODES, Kernel
from fcn_fem.time.schemes import Scheme

WEIGHTS = np.polynomial.legendre.leggauss(len(NODES))[1] / 2
RAMP_WEIGHTS = np.array([NODES * WEIGHTS, (1 - NODES) * WEIGHTS]).T


@dataclass(frozen=True)
class Differences:
    """Flat arrays over the pairs k < n of some steps n. All terms are positive, or zero.

    A^(n)_(n−k−1) − A^(n)_(n−k) is `gain` + `bend` − `loss`. For Alikhanov's kernels `bend` is
    (1 + ρ_k) b^(n)_(n−k). `early` and `late` are the paper's I and J.
    """

    n: np.ndarray
    k: np.ndarray
    b: np.ndarray
    early: np.ndarray
    late: np.ndarray
    gain: np.ndarray
    bend: np.ndarray
    loss: np.ndarray


def ramp_integrals(ratio: np.ndarray, alpha: float) -> np.ndarray:
    """The integrals over 0 < y < 1 of y and of 1 − y, each times (1 + ratio·y)^(−1−α)."""
    result = np.exp((-1 - alpha) * np.log1p(ratio[:, None] * NODES)) @ RAMP_WEIGHTS
    wide = ratio > GAUSS_RANGE
    x, powers = ratio[wide], np.array([[max(1 - alpha, 1e-100)], [-alpha]])
    high, low = np.expm1(powers * np.log1p(x)) / powers / x
    rising = (high - low) / x
    result[wide] = np.column_stack([rising, low - rising])
    return result.T


def differences(
    levels: np.ndarray, first: int, offsets: np.ndarray, alpha: float, scheme: Scheme
) -> Differences:
    """The differences for the steps n = `first`, ..., N of one order, as `kernel_rows` has them."""
    steps = np.diff(levels)
    row, past = np.nonzero(np.arange(len(steps)) < np.arange(first - 1, len(steps))[:, None])
    n, k = row + first, past + 1
    offset, step, next_step = offsets[row], steps[past], steps[k]
    reach = (1 - offset) * steps[n - 1]
    gap = (levels[n - 1] - levels[k]) + reach
    factor, ratio, step_ratio = 1 / math.gamma(2 - alpha), step / gap, step / next_step
    early, late = factor * alpha * (1 - alpha) * gap**-alpha * ratio * ramp_integrals(ratio, alpha)
    _, b = Kernel.of(alpha).past_intervals(gap, step, next_step)

    # The pairs run through k for each n, so rolling an array reaches the neighbouring interval.
    newest = k == n - 1
    size = factor * reach**-alpha
    gain = late + np.where(newest, (alpha - offset) * size, np.roll(early, -1))
    bend, loss = np.zeros_like(b), np.zeros_like(b)
    if scheme.quadratic_past:
        bend += (1 + step_ratio) * b
        loss += np.where(newest, 0, np.roll(b, -1)) + np.where(k > 1, np.roll(step_ratio * b, 1), 0)
    if scheme.quadratic_last:
        shape = (1 - offset) * (alpha - 2 * offset) / (2 - alpha)
        curvature = np.where(newest, size * shape / step_ratio, 0)
        bend += curvature
        loss += np.where(newest, 0, np.roll(curvature / (1 + step_ratio), -1))
    return Differences(n, k, b, early, late, gain, bend, loss)
