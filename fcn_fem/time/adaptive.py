"""The request for an adaptive grid."""

from collections.abc import Iterable
from dataclasses import dataclass

from fcn_fem.errors import InputError, count, positive
from fcn_fem.time.grids import checked_stops

DEFAULT_TOLERANCE = 1e-4
TIGHTEST_TOLERANCE = 1e-8  # below this the linear solves and the history add errors of their own


@dataclass(frozen=True)
class Adaptive:
    """A grid that is chosen during the run. Make one with `adaptive`."""

    end: float
    tolerance: float
    stops: tuple[float, ...]
    breaks: tuple[float, ...]
    max_step: float
    max_steps: int


def adaptive(
    end: float,
    tolerance: float = DEFAULT_TOLERANCE,
    *,
    stops: Iterable[float] = (),
    breaks: Iterable[float] = (),
    max_step: float | None = None,
    max_steps: int = 1_000_000,
) -> Adaptive:
    """Steps up to `end` that keep the time error within `tolerance`.

    The tolerance bounds the largest L2 time error of the run, relative to the largest norm of the
    solution; a short spike counts only while it lasts. `stops` are landed on exactly. `breaks` are
    times at which the data jump; those of an expression need not be named.
    """
    end = positive("end", end)
    if not TIGHTEST_TOLERANCE <= positive("tolerance", tolerance) < 1:
        raise InputError(
            f"tolerance: got {tolerance!r}, expected at least {TIGHTEST_TOLERANCE:g} and below 1"
        )
    longest = end if max_step is None else positive("max_step", max_step)
    if end / longest > count("max_steps", max_steps):
        raise InputError(
            f"max_step: got {longest:g}, which needs more than max_steps = {max_steps} steps"
        )
    return Adaptive(
        end,
        float(tolerance),
        tuple(checked_stops("stops", stops, end).tolist()),
        tuple(checked_stops("breaks", breaks, end).tolist()),
        longest,
        int(max_steps),
    )
