"""SciPy's least squares, for residuals that are costly and carry the solver's noise."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares, lsq_linear

NOISE = 1e-8  # of the solver's results, relative
STEP = 2e-4  # of a difference: near √NOISE, where noise and curvature spoil it equally
SIGNIFICANT = 3.0  # times its own error, for a slope to count
SMALLEST_MOVE = 1e-5
STALLED_WITHIN = 0.1  # standard errors: what passes as converged if no step improves the misfit
FIRST_RADIUS = 2.0

Residuals = Callable[[np.ndarray], np.ndarray]  # not finite where the solver fails


@dataclass(frozen=True, eq=False)
class Tangent:
    """The residuals at a point, and their Jacobian without the directions that are only noise.

    `blind` holds, for each coordinate, the share of it that lies in those directions.
    """

    point: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    blind: np.ndarray

    @property
    def misfit(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.point) + round(self.blind.sum())

    @cached_property
    def inverse(self) -> np.ndarray:
        """Turns a change in the residuals into the change in the coordinates that explains it."""
        return np.linalg.pinv(self.jacobian, 1e-11)

    def is_within(self, limits: np.ndarray, share: float) -> bool:
        """Whether the least misfit within `limits` is at most `share` standard errors away."""
        size = np.linalg.norm(self.residuals)
        if size == 0 or not self.jacobian.any():
            return True
        # The extra rows keep the step out of the blind directions.
        rows = np.vstack([self.jacobian / size, 1e-6 * np.eye(len(self.point))])
        wanted = np.append(-self.residuals / size, 0 * self.point)
        step = lsq_linear(rows, wanted, tuple(limits - self.point), method="bvls").x
        gain = 1 - np.sum((self.residuals + self.jacobian @ step) ** 2) / size**2
        return bool(gain * self.freedom < share**2 or np.abs(step).max() < SMALLEST_MOVE)


def tangent_at(residuals: Residuals, point: np.ndarray, limits: np.ndarray, size: float) -> Tangent:
    """`size` is the norm of the data, on the scale of the residuals."""
    centre = residuals(point)
    jacobian, steps = np.zeros((len(centre), len(point))), np.full(len(point), STEP)
    for i, axis in enumerate(np.eye(len(point))):
        # Forwards, unless a bound is in the way or the solver fails there.
        sides = np.clip([STEP, -STEP], *(limits[:, i] - point[i]))
        for step in sorted(sides[sides != 0], key=abs, reverse=True):
            if np.isfinite(moved := residuals(point + step * axis)).all():
                jacobian[:, i], steps[i] = (moved - centre) / step, abs(step)
                break
    noise = NOISE * (size + np.linalg.norm(centre)) or 1.0
    errors = noise / steps + steps * np.linalg.norm(jacobian, axis=0)
    left, slopes, right = np.linalg.svd(jacobian / errors, full_matrices=False)
    seen = slopes > SIGNIFICANT
    if not seen.all():
        jacobian = (left[:, seen] * slopes[seen]) @ right[seen] * errors
    return Tangent(point, centre, jacobian, np.sum(right[~seen] ** 2, axis=0))


class _Arrived(Exception):
    """Stops SciPy, whose own tests know nothing of the standard errors."""


def minimise(
    residuals: Residuals,
    start: np.ndarray,
    limits: np.ndarray,
    size: float,
    share: float,
    most_trials: int,
) -> tuple[Tangent, bool]:
    """The best point found, and whether it is within `share` standard errors of a minimum."""
    tangents = [tangent_at(residuals, start, limits, size)]
    if not len(start):
        return tangents[0], True
    # SciPy takes the first trust radius from the size of its start.
    origin = np.full(len(start), FIRST_RADIUS)

    def point(x: np.ndarray) -> np.ndarray:
        return np.clip(start + (x - origin), *limits)

    def jacobian(x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, origin):
            tangents.append(tangent_at(residuals, point(x), limits, size))
        if tangents[-1].is_within(limits, share):
            raise _Arrived
        return tangents[-1].jacobian

    with contextlib.suppress(_Arrived):
        least_squares(
            lambda x: residuals(point(x)),
            origin,
            jacobian,
            tuple(origin + (limits - start)),
            method="dogbox",
            x_scale=1.0,
            ftol=None,
            gtol=None,
            xtol=SMALLEST_MOVE / 100,
            max_nfev=most_trials + 1,
        )
    return tangents[-1], tangents[-1].is_within(limits, max(share, STALLED_WITHIN))
