"""The grid of a resumed run: the levels already taken, and then the new grid's later ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fcn_fem.errors import InputError, warn
from fcn_fem.io.checkpoint.archive import AFRESH
from fcn_fem.solver.run import Run
from fcn_fem.time.control import FixedSteps
from fcn_fem.time.controller import AdaptiveSteps
from fcn_fem.time.grids import PLANNED_RATIO, SAME_TIME, checked_stops, ratio_complaint
from fcn_fem.time.landing import RAMP_SPANS


def continue_grid(
    run: Run, taken: np.ndarray, asked: np.ndarray, planned: np.ndarray, stops: Sequence[float]
) -> None:
    """Make the run's control go on from `taken`, and land on `stops`.

    The saved run was `asked` for one fixed grid, and `planned` another if it was itself extended.
    """
    control = run.control
    if control.end < taken[-1]:
        raise InputError(
            f"resume: the saved run has reached t = {taken[-1]:g}, beyond the end, "
            f"{control.end:g}; give a later end, {AFRESH}"
        )
    if isinstance(control, AdaptiveSteps):
        # If the run has to be repeated, it must land on the times of its earlier fields again.
        times = checked_stops("times", [*control.request.stops, *stops], control.end)
        control.request = replace(control.request, stops=tuple(times.tolist()))
        return
    assert isinstance(control, FixedSteps)
    levels = control.levels
    if _same(levels, asked):
        levels = planned
    elif _same(levels[: len(taken)], taken):
        levels = np.append(taken, levels[len(taken) :])
    elif control.end > planned[-1] * (1 + SAME_TIME):
        levels = joined(taken, levels, stops)
        if run.scheme.quadratic_past and (complaint := ratio_complaint(levels)):
            warn(complaint)
    else:
        raise InputError(
            f"resume: the grid has changed: the saved run took {len(taken) - 1} of its "
            f"{len(planned) - 1} steps, and this grid of {len(levels) - 1} begins otherwise "
            f"(output times are levels too). Give the same grid or a later end, {AFRESH}"
        )
    run.control = FixedSteps(levels)


def joined(taken: np.ndarray, levels: np.ndarray, stops: Sequence[float]) -> np.ndarray:
    """`taken`, then a glide to the first of the later `levels` that it can reach within the ratio.

    It passes neither a stop nor the end, so one that is very close still makes a sharp cut.
    """
    t, last_step = taken[-1], taken[-1] - taken[-2]
    later = levels[levels > t * (1 + SAME_TIME)]
    for i, level in enumerate(later):
        following = later[i + 1] - level if i + 1 < len(later) else np.inf
        firsts = (level - t) / RAMP_SPANS  # of glides of 1, 2, ... steps
        arrivals = firsts * PLANNED_RATIO ** -np.arange(len(firsts))
        inner = int(np.argmax(arrivals <= PLANNED_RATIO * following))
        is_fixed = level == later[-1] or np.isclose(stops, level, 2 * SAME_TIME, 0).any()
        if is_fixed or PLANNED_RATIO * firsts[inner] >= last_step:
            break
    return np.concatenate([taken, t + firsts[inner] * RAMP_SPANS[:inner], later[i:]])


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """But for rounding, since powers differ in the last digit between machines."""
    return len(a) == len(b) and np.allclose(a, b, rtol=SAME_TIME / 10, atol=0)
