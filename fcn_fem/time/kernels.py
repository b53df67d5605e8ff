"""The convolution kernels, free of cancellation on any grid.

Everything is written in ratios of times, so a first step of 1e-200 neither cancels nor overflows.
"""

import numpy as np

from fcn_fem.time.orders import Orders
from fcn_fem.time.schemes import Scheme

_nodes, _weights = np.polynomial.legendre.leggauss(8)
NODES = (_nodes + 1) / 2
BUBBLE_WEIGHTS = NODES * (1 - NODES) * _weights / 2
GAUSS_RANGE = 0.5  # the rule is exact to rounding below this, and the closed form above it


def bubble_integral(ratio: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
    """The integral over 0 < y < 1 of y (1 − y) (1 + ratio·y)^(−1−α)."""
    exponent = np.asarray(-1 - alpha)[..., None]
    result = np.exp(exponent * np.log1p(ratio[..., None] * NODES)) @ BUBBLE_WEIGHTS
    if ratio.max(initial=0) > GAUSS_RANGE:
        wide = np.broadcast_to(ratio > GAUSS_RANGE, result.shape)
        x, a = (np.broadcast_to(array, result.shape)[wide] for array in (ratio, alpha))
        powers = np.array([2 - a, np.maximum(1 - a, 1e-100), -a])
        high, middle, low = np.expm1(powers * np.log1p(x)) / powers
        result[wide] = ((2 + x) * middle - high - (1 + x) * low) / x / x / x
    return result


def interval_coefficients(
    gap: np.ndarray, step: np.ndarray, next_step: np.ndarray, orders: Orders
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's a and b for past intervals of length `step` that ended `gap` before t_(n−θ)."""
    alphas, gap = orders.alphas, gap[..., None]
    ratio = np.maximum(step[..., None] / gap, 1e-300)
    size = gap**-alphas
    mean = size * np.expm1((1 - alphas) * np.log1p(ratio)) / ratio
    moment = size * ratio * bubble_integral(ratio, alphas)
    a = mean @ orders.scaled_weights
    b = moment @ (orders.scaled_weights * alphas * (1 - alphas)) * (step / (step + next_step))
    return a, b


def kernel_rows(
    levels: np.ndarray, first: int, offsets: np.ndarray, orders: Orders, scheme: Scheme
) -> np.ndarray:
    """The kernels of the steps n = `first`, ..., N that end at `levels[n]`, with their `offsets`.

    Entry [n − first, k − 1] multiplies the increment u^k − u^(k−1): it is A^(n)_(n−k), or zero for
    k > n. Only the intervals between the given levels count, so `levels` may be a recent window.
    """
    steps = levels[1:] - levels[:-1]
    rows, own = np.arange(len(offsets)), np.arange(first - 1, len(steps))
    last = steps[own]
    reach = (1 - offsets) * last
    kernels = np.zeros((len(rows), len(steps)))
    sizes = np.power.outer(reach, -orders.alphas) * orders.scaled_weights
    kernels[rows, own] = sizes.sum(axis=1) * (1 - offsets)
    if len(steps) == 1:
        return kernels

    if orders.has_memory:
        row, k = np.nonzero(np.arange(len(steps)) < own[:, None])
        gap = (levels[own[row]] - levels[k + 1]) + reach[row]
        a, b = interval_coefficients(gap, steps[k], steps[k + 1], orders)
        kernels[row, k] = a - b if scheme.quadratic_past else a
        if scheme.quadratic_past:
            kernels[row, k + 1] += steps[k] / steps[k + 1] * b
    if scheme.quadratic_last:
        rows, own = rows[own > 0], own[own > 0]
        shape = (orders.alphas - 2 * offsets[rows, None]) / (2 - orders.alphas)
        share = steps[own] / (steps[own] + steps[own - 1])
        curvature = (sizes[rows] * shape).sum(axis=1) * (1 - offsets[rows]) * share
        kernels[rows, own] += curvature
        kernels[rows, own - 1] -= curvature * steps[own] / steps[own - 1]
    return kernels
