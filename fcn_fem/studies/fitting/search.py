"""The search for the best values: freeze the grid, minimise, check the time error, and repeat."""

from dataclasses import dataclass

import numpy as np

from fcn_fem.studies.fitting.misfit import Curves, Misfit
from fcn_fem.studies.fitting.optimiser import Tangent, minimise
from fcn_fem.studies.fitting.uncertainty import Spread, spread_of

MOST_GRIDS = 4
NEGLIGIBLE_SHARE = 0.1  # of an interval's half-width
NEGLIGIBLE_SHIFT = 1e-3  # of a coordinate, however narrow the interval
LEAPS = np.log([1e-1, 1e1, 1e-2, 1e2, 1e-4, 1e4])


@dataclass(frozen=True, eq=False)
class Optimum:
    """`shift` is how far the time error moves each coordinate."""

    tangent: Tangent
    spread: Spread
    curves: Curves
    converged: bool
    shift: np.ndarray

    @property
    def negligible(self) -> np.ndarray:
        """The shift in each coordinate that does not matter."""
        return np.maximum(NEGLIGIBLE_SHARE * self.spread.half_widths, NEGLIGIBLE_SHIFT)

    @property
    def is_shifted(self) -> np.ndarray:
        return np.abs(self.shift) > self.negligible


def search(misfit: Misfit, point: np.ndarray, share: float, most_trials: int) -> Optimum:
    """Come within `share` standard errors of a minimum. A fixed grid is never changed."""
    grid = misfit.experiment.grid
    for _ in range(MOST_GRIDS):
        misfit.freeze(point, grid)
        tangent, converged = minimise(misfit, point, misfit.limits, misfit.size, share, most_trials)
        if (better := _off_the_plateau(misfit, tangent)) is not None:
            tangent, converged = minimise(
                misfit, better, misfit.limits, misfit.size, share, most_trials
            )
        point = tangent.point
        spread = spread_of(tangent, misfit.experiment.data.has_deviations)
        shift = -tangent.inverse @ misfit.time_error(point)
        optimum = Optimum(tangent, spread, misfit.curves(point), converged, shift)
        if not (optimum.is_shifted.any() and converged and (finer := grid.finer())):
            break
        grid = finer
    return optimum


def _off_the_plateau(misfit: Misfit, tangent: Tangent) -> np.ndarray | None:
    """A better point some decades away, along a value that has no effect here.

    From a far start all has left the body before the first measurement, or nothing has arrived by
    the last, and there is no slope to follow.
    """
    best, least = None, 0.99 * tangent.misfit
    for unknown, blind, axis in zip(
        misfit.unknowns, tangent.blind, np.eye(len(tangent.point)), strict=True
    ):
        for leap in LEAPS if unknown.stride is None and blind > 0.99 else ():
            point = np.clip(tangent.point + leap * axis, *misfit.limits)
            if (found := np.sum(misfit(point) ** 2)) < least:
                best, least = point, found
    return best
