"""The errors of the formula for a given function, and their bounds: section 3 of the paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fcn_fem.analysis.arguments import dense_levels, theory_order
from fcn_fem.analysis.checks import Check, compare
from fcn_fem.analysis.convolution import accumulate, caputo, level_weights, offset_times
from fcn_fem.analysis.profiles import (
    EPSILON,
    Profile,
    checked_profile,
    exact_caputo,
    landmarks,
    sample,
    third_moment,
)
from fcn_fem.analysis.properties import ALIKHANOV, ratio_check
from fcn_fem.errors import warn
from fcn_fem.time.kernels import Kernel
from fcn_fem.time.schemes import Scheme, scheme_named


@dataclass(frozen=True, eq=False)
class Consistency:
    """The errors of Alikhanov's formula. Entry n − 1 of each array belongs to step n.

    `checks` compares the errors with their bounds, as "ECS" and "global".
    """

    times: np.ndarray  # t_(n−θ)
    truncation: np.ndarray  # Υ: the exact derivative less the formula
    noise: np.ndarray  # how much of Υ could be rounding or quadrature error
    local: np.ndarray  # G_loc
    history: np.ndarray  # G_his, which the last step does not have
    ecs_bound: np.ndarray  # the bound on |Υ|
    global_error: np.ndarray  # E_glob = Σ P |Υ|
    global_bound: np.ndarray
    weighting_error: np.ndarray  # R = v(t_(n−θ)) − v^(n−θ)
    global_weighting_error: np.ndarray  # Σ P |R|
    checks: dict[str, Check]


def truncation_error(
    levels: Any, alpha: float, profile: Profile, scheme: str | Scheme = "alikhanov"
) -> np.ndarray:
    """Υ for each step: the Caputo derivative of `profile` at t_(n−θ), less the formula's value."""
    levels, alpha, scheme = dense_levels(levels), theory_order(alpha), scheme_named(scheme)
    return _truncation(levels, alpha, checked_profile(profile, levels[-1]), scheme)[0]


def consistency(levels: Any, alpha: float, profile: Profile) -> Consistency:
    """The errors of Alikhanov's formula for `profile`, beside the bounds of Theorem 3.4.

    It warns if the grid breaks M1, because the bounds are then not proven.
    """
    levels, alpha = dense_levels(levels), theory_order(alpha)
    profile = checked_profile(profile, levels[-1])
    if (ratios := ratio_check(levels)).fails:
        warn(f"the error bounds are not proven: the grid breaks M1 at step {ratios.index[0]}")
    values, times = sample(profile, "value", levels), offset_times(levels, alpha / 2)
    truncation, noise = _truncation(levels, alpha, profile, ALIKHANOV)
    weighting = sample(profile, "value", times) - values[1:] + alpha / 2 * np.diff(values)
    local, history = interpolation_errors(levels, profile)

    weights = level_weights(levels, Kernel.of(alpha), ALIKHANOV)
    newest, past = weights.diagonal().copy(), np.append(history, 0.0)
    ecs_bound = newest * local - np.tril(weights, -1) @ past
    # Σ_(k<n) P A_0 G_his, with P's recursion in place of leaving out the term k = n by subtraction.
    global_bound = accumulate(weights, ecs_bound)
    global_error = accumulate(weights, np.abs(truncation))
    noise += 8 * EPSILON * (np.abs(weights) @ (np.abs(values[1:]) + abs(values[0])))
    global_noise = np.abs(accumulate(weights, noise))

    steps = np.arange(1, len(levels))
    checks = {
        "ECS": compare("|Υ| is under its bound", np.abs(truncation), ecs_bound, steps, noise=noise),
        "global": compare(
            "Σ P |Υ| is under its bound", global_error, global_bound, steps, noise=global_noise
        ),
    }
    return Consistency(
        times=times,
        truncation=truncation,
        noise=noise,
        local=local,
        history=history,
        ecs_bound=ecs_bound,
        global_error=global_error,
        global_bound=global_bound,
        weighting_error=weighting,
        global_weighting_error=accumulate(weights, np.abs(weighting)),
        checks=checks,
    )


def interpolation_errors(levels: np.ndarray, profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """G_loc for each step, and G_his for each step but the last."""
    local, history = [], []
    for k in range(1, len(levels)):
        start, stop = levels[k - 1], levels[k]
        middle = (start + stop) / 2
        first_half = third_moment(profile, start, middle, start, 2)
        local.append(first_half + (stop - start) * third_moment(profile, middle, stop, stop, 1))
        if k + 1 < len(levels):
            own = first_half + third_moment(profile, middle, stop, start, 2)
            history.append(own + third_moment(profile, stop, levels[k + 1], levels[k + 1], 2))
    return 3 / 2 * np.array(local), 5 / 2 * np.array(history)


def _truncation(
    levels: np.ndarray, alpha: float, profile: Profile, scheme: Scheme
) -> tuple[np.ndarray, np.ndarray]:
    """Υ, and the error of the exact derivative in it."""
    discrete = caputo(sample(profile, "value", levels), levels, alpha, scheme)
    times = offset_times(levels, Kernel.of(alpha).offsets(levels[1:2], scheme)[0])
    breaks = landmarks(profile, levels)
    exact, error = np.array([exact_caputo(profile, time, alpha, breaks) for time in times]).T
    return exact - discrete, error
