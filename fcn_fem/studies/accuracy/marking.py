"""How often to halve each cell, so that the fewest new cells remove enough of an error."""

import numpy as np

STEPS = 8  # to a doubling. Indicators are rounded to these, so equal cells are treated alike.


def halvings(parts: np.ndarray, aim: float, gain: float, most: int) -> np.ndarray:
    """For each of the `parts` of an error, so that about `aim` is left, or what `most` allows.

    A halving doubles the cells and leaves 2^(−gain) of their error. The fewest cells are those
    with equal errors λ, which n = log₂(part/λ)/(gain + 1) halvings give.
    """
    if not parts.sum() > aim:
        return np.zeros(parts.shape, dtype=int)
    logs = np.floor(STEPS * np.log2(np.maximum(parts / parts.sum(), 1e-300)) + 0.377) / STEPS
    sizes, which = np.unique(logs.ravel(), return_inverse=True)
    sums = np.bincount(which, parts.ravel())
    bounds = sizes[-1] - np.arange(1, 80 * STEPS)[:, None] / STEPS
    counts = np.ceil((sizes - bounds) / (gain + 1) - 1e-9).clip(0, most)
    left = 2 ** (-gain * counts) @ sums
    return (
        counts[np.argmax(left <= max(aim, 1.5 * left[-1]))].astype(int)[which].reshape(parts.shape)
    )


def share_left(parts: np.ndarray, counts: np.ndarray, gain: float) -> float:
    """Of the error, after these halvings."""
    return float(np.sum(parts * 2.0 ** (-gain * counts)) / parts.sum())
