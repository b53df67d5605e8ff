"""The Mittag-Leffler function, and its logarithm for where it overflows."""

import math
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, finite

# Beyond this z^(1/α), E_α(z) is exp(z^(1/α)) / α to rounding. The library overflows to NaN.
EXPONENTIAL_RANGE = 50.0


def mittag_leffler(alpha: float, z: Any) -> Any:
    """E_α(z) for 0 < α ≤ 2 and real z: a float for a number, an array for an array.

    A value beyond the range of floating point is inf.
    """
    alpha, points, exponent = _checked(alpha, z)
    large = exponent > EXPONENTIAL_RANGE
    values = np.where(np.isneginf(points) & (alpha < 2), 0.0, np.nan)
    with np.errstate(over="ignore"):
        values[large] = np.exp(exponent[large] - math.log(alpha))
    moderate = np.isfinite(points) & ~large
    if moderate.any():
        import pymittagleffler

        padded = np.append(points[moderate], 0)  # it takes an array of one for a number
        values[moderate] = pymittagleffler.mittag_leffler(padded, alpha, 1.0).real[:-1]
    return values if values.ndim else float(values)


def log_mittag_leffler(alpha: float, z: Any) -> Any:
    """log E_α(z) for z ≥ 0. It is inf only where z^(1/α) itself overflows."""
    alpha, points, exponent = _checked(alpha, z)
    if (points < 0).any():
        raise InputError(f"z: got {points.min():g}, expected 0 or more")
    large = exponent > EXPONENTIAL_RANGE
    moderate = np.log(mittag_leffler(alpha, np.where(large, 0.0, points)))
    values = np.where(large, exponent - math.log(alpha), moderate)
    return values if values.ndim else float(values)


def _checked(alpha: float, z: Any) -> tuple[float, np.ndarray, np.ndarray]:
    """α, z as an array, and the exponent max(z, 0)^(1/α) of the function's growth."""
    if not 0 < finite("mittag_leffler: alpha", alpha) <= 2:
        raise InputError(f"mittag_leffler: alpha: got {alpha!r}, expected 0 < alpha <= 2")
    if np.asarray(z).dtype.kind not in "iuf":
        raise InputError(f"mittag_leffler: z: got {z!r:.80}, expected real numbers")
    points = np.asarray(z, dtype=float)
    with np.errstate(over="ignore"):
        return float(alpha), points, np.asarray(np.maximum(points, 0) ** (1 / float(alpha)))
