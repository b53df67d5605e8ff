"""What the convergence theorem says of a grid: its error factor, M2, and the order."""

import math
from typing import Any

import numpy as np

from fcn_fem.analysis.arguments import theory_order
from fcn_fem.errors import positive
from fcn_fem.time.grids import checked_levels
from fcn_fem.time.schemes import Scheme


def convergence_factor(levels: Any, alpha: float, sigma: float) -> np.ndarray:
    """The terms of Theorem 3.9 that depend on the time grid, summed, for each step n.

    For a solution like t^σ, the error in time is at most C_u E_α(20 κ₊ t_n^α) times this. C_u is
    unknown and depends on the end time, so use the factor to compare grids on one interval.
    """
    levels, alpha, sigma = checked_levels(levels), theory_order(alpha), positive("sigma", sigma)
    # In logarithms, because t^(σ−3) alone overflows on a strongly graded grid.
    times, steps = np.log(levels[1:]), np.log(np.diff(levels))
    derivative = alpha * (times[1:] - steps[:-1]) + (sigma - 3) * times[:-1] + 3 * steps[1:]
    weighting = (sigma - 2) * times[:-1] + 2 * steps[1:]
    with np.errstate(over="ignore"):
        later = np.exp(np.maximum.accumulate(derivative)) / (1 - alpha)
        later += np.exp(alpha * times[1:] + np.maximum.accumulate(weighting))
    return levels[1] ** sigma / sigma + np.append(0.0, later)


def grading_constant(levels: np.ndarray, gamma: float) -> float:
    """The smallest C_γ for which M2 holds, with the end time as the unit of time."""
    times, steps = levels[1:] / levels[-1], np.diff(levels) / levels[-1]
    shares = steps / times
    demands = (
        steps / steps.max() / times ** (1 - 1 / gamma),
        times[1:] / times[:-1],
        shares[1:] / shares[:-1],
    )
    return float(np.concatenate(demands).max())


def apparent_grading(levels: np.ndarray) -> float:
    """The γ for which the first two levels are those of t_n = T (n/N)^γ, but at least 1."""
    return max(1.0, math.log2(levels[2] / levels[1])) if len(levels) > 2 else 1.0


def best_order(alpha: float, scheme: Scheme) -> float:
    """The order of `scheme` on a grid that is graded enough."""
    if scheme.quadratic_past and scheme.quadratic_last and scheme.offset == 0:
        return 3 - alpha
    centred = scheme.quadratic_last or scheme.offset in (None, alpha / 2)
    return 2.0 if scheme.quadratic_past and centred else 2 - alpha
