"""The kernels as matrices, their complement, and the derivative of sampled data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.linalg

from fcn_fem.analysis.arguments import dense_levels, samples
from fcn_fem.analysis.differences import differences
from fcn_fem.time.grids import checked_levels
from fcn_fem.time.kernels import Kernel, kernel_rows
from fcn_fem.time.schemes import Scheme, scheme_named

Alpha = float | Mapping[float, float] | Kernel
BLOCK_ENTRIES = 2**15  # a block's work arrays then stay in the cache


def row_blocks(
    levels: np.ndarray, operator: Kernel, scheme: Scheme
) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """The first three arguments of `kernel_rows`, for one block of steps after another."""
    offsets = operator.offsets(np.diff(levels), scheme)
    height = max(1, BLOCK_ENTRIES // (len(levels) * len(operator.parts)))
    for start in range(0, len(offsets), height):
        yield levels[: start + height + 1], start + 1, offsets[start : start + height]


def offset_times(levels: np.ndarray, offset: float) -> np.ndarray:
    """t_(n−θ) for each step."""
    return offset * levels[:-1] + (1 - offset) * levels[1:]


def kernels(levels: Any, alpha: Alpha, scheme: str | Scheme = "alikhanov") -> np.ndarray:
    """The lower-triangular array whose entry [n − 1, k − 1] is A^(n)_(n−k)."""
    levels, operator, scheme = dense_levels(levels), Kernel.of(alpha), scheme_named(scheme)
    matrix = np.zeros((len(levels) - 1, len(levels) - 1))
    for window, first, offsets in row_blocks(levels, operator, scheme):
        last = len(window) - 1
        matrix[first - 1 : last, :last] = kernel_rows(window, first, offsets, operator, scheme)
    return matrix


def level_weights(levels: np.ndarray, operator: Kernel, scheme: Scheme) -> np.ndarray:
    """The formula's weights on v^1, ..., v^N. The complementary kernels are their inverse."""
    matrix = np.zeros((len(levels) - 1, len(levels) - 1))
    for window, first, offsets in row_blocks(levels, operator, scheme):
        own = np.arange(first - 1, len(window) - 1)
        matrix[own, own] = kernel_rows(window, first, offsets, operator, scheme).diagonal(first - 1)
        for alpha, weight in zip(operator.orders.tolist(), operator.weights, strict=True):
            terms = differences(window, first, offsets, alpha, scheme)
            matrix[terms.n - 1, terms.k - 1] += weight * (terms.loss - terms.gain - terms.bend)
    return matrix


def accumulate(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ_j P^(n)_(n−j) values[j − 1] for each step n, from the `level_weights`."""
    return scipy.linalg.solve_triangular(weights, values, lower=True)


def complementary_kernels(
    levels: Any, alpha: Alpha, scheme: str | Scheme = "alikhanov"
) -> np.ndarray:
    """The lower-triangular array whose entry [n − 1, k − 1] is P^(n)_(n−k).

    Its product with `kernels` is 1 on and below the diagonal. Where A2 holds, only positive
    terms are added, so even the tiniest entries keep their digits.
    """
    weights = level_weights(dense_levels(levels), Kernel.of(alpha), scheme_named(scheme))
    return accumulate(weights, np.eye(len(weights)))


def caputo(
    values: Any, levels: Any, alpha: Alpha, scheme: str | Scheme = "alikhanov"
) -> np.ndarray:
    """The discrete Caputo derivative of `values`, whose first axis runs over the levels.

    Entry n − 1 belongs to the time t_(n−θ) = t_n − θ τ_n. For Alikhanov's formula with one
    order θ is α/2, and for "l1" and "l1-2" it is 0. Any number of levels fits in memory.
    """
    levels, operator, scheme = checked_levels(levels), Kernel.of(alpha), scheme_named(scheme)
    increments = np.diff(samples("values", values, len(levels), "level"), axis=0)
    parts = []
    for window, first, offsets in row_blocks(levels, operator, scheme):
        rows = kernel_rows(window, first, offsets, operator, scheme)
        parts.append(np.tensordot(rows, increments[: len(window) - 1], axes=1))
    return np.concatenate(parts)
