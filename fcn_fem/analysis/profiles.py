"""A function of time with its derivatives, and the integrals of it that the theory needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, positive

EPSILON = float(np.finfo(float).eps)
MOST_LANDMARKS = 50


@dataclass(frozen=True)
class Profile:
    """A function v(t) with its first and third derivatives. Each takes a number or an array.

    The derivatives may be singular at t = 0, where only `value` is called.
    """

    value: Callable[[Any], Any]
    first_derivative: Callable[[Any], Any]
    third_derivative: Callable[[Any], Any]

    def __post_init__(self) -> None:
        for field in fields(self):
            if not callable(part := getattr(self, field.name)):
                raise InputError(f"{field.name}: got {part!r:.80}, expected a function of time")

    @classmethod
    def power(cls, sigma: float) -> "Profile":
        """v = t^σ, the model of a solution with regularity σ."""
        sigma = positive("sigma", sigma)
        return cls(
            lambda t: np.power(t, sigma),
            lambda t: sigma * np.power(t, sigma - 1),
            lambda t: sigma * (sigma - 1) * (sigma - 2) * np.power(t, sigma - 3),
        )


def sample(profile: Profile, part: str, times: np.ndarray) -> np.ndarray:
    """One part of `profile` at `times`, if it is finite there."""
    with np.errstate(all="ignore"):
        values = np.broadcast_to(getattr(profile, part)(times), times.shape).astype(float)
    if (wrong := ~np.isfinite(values)).any():
        raise InputError(
            f"profile: got {part} = {values[wrong][0]} at t = {times[wrong][0]:g}, expected a "
            "finite number"
        )
    return values


def integral(integrand: Callable, start: float, stop: float, **options: Any) -> tuple[float, float]:
    """An adaptive integral and an estimate of its error."""
    import scipy.integrate  # slow to load, and the report does without it

    with np.errstate(all="ignore"):
        value, error, *_ = scipy.integrate.quad(
            integrand,
            start,
            stop,
            epsabs=0,
            limit=300,
            full_output=1,
            **{"epsrel": 1e-13, **options},
        )
    if not math.isfinite(value + error):
        raise InputError(
            f"profile: got an integral of {value}, expected a function and derivatives that stay "
            "finite for t > 0; a very small first step can make them overflow"
        )
    return value, error


def checked_profile(profile: object, end: float) -> Profile:
    """`profile`, if its derivatives fit its values. A slip in one would give a false bound."""
    if not isinstance(profile, Profile):
        raise InputError(f"profile: got {profile!r:.80}, expected a Profile, as Profile.power(0.5)")
    # An odd interval, so that no symmetry of a common function hides a slip.
    middle, half = 0.7371 * end, 0.2113 * end
    times = middle + half * np.array([-1.0, 0.0, 1.0])
    first, third = profile.first_derivative, profile.third_derivative
    identities: dict[str, tuple[np.ndarray, Callable]] = {
        "first_derivative": (
            sample(profile, "value", times) * [-1, 0, 1],
            lambda y: half * first(middle + half * y),
        ),
        "third_derivative": (
            sample(profile, "first_derivative", times) * [1, -2, 1],
            lambda y: half * half * (1 - abs(y)) * third(middle + half * y),
        ),
    }
    for part, (terms, integrand) in identities.items():
        value, error = integral(integrand, -1, 1, points=[0])
        if abs(value - terms.sum()) > 1e-8 * np.abs(terms).sum() + 10 * error:
            raise InputError(
                f"profile: got a {part} that integrates to {value:.6g} between t = {times[0]:.4g} "
                f"and {times[2]:.4g}, expected {terms.sum():.6g} from the other parts"
            )
    return profile


def landmarks(profile: Profile, levels: np.ndarray) -> np.ndarray:
    """The levels at the highest peaks of |v'''|. Quadrature could step over a narrow one."""
    with np.errstate(all="ignore"):
        sizes = np.abs(np.broadcast_to(profile.third_derivative(levels[1:]), len(levels) - 1))
    (peaks,) = np.nonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
    return levels[2 + peaks[np.argsort(sizes[1 + peaks])[-MOST_LANDMARKS:]]]


def exact_caputo(
    profile: Profile, time: float, alpha: float, breaks: np.ndarray
) -> tuple[float, float]:
    """The Caputo derivative at `time` and an estimate of its error, integrated between `breaks`."""
    value, start = profile.value, profile.value(0.0)
    *points, split = np.union1d(breaks[breaks < time] / time, [0.5])
    # The older part is integrated by parts, which tames the singularity at 0.
    old, old_error = integral(
        lambda y: (1 - y) ** (-1 - alpha) * (value(time * y) - start),
        0,
        split,
        points=points or None,
    )
    recent, recent_error = integral(
        lambda y: time * profile.first_derivative(time * y),
        split,
        1,
        weight="alg",
        wvar=(0, -alpha),
    )
    weight, middle = (1 - split) ** -alpha, value(time * split)
    rounding = 8 * EPSILON * (weight * (abs(start) + abs(middle)) + abs(recent))
    factor = time**-alpha / math.gamma(1 - alpha)
    total = weight * (middle - start) - alpha * old + recent
    return factor * total, factor * (old_error + recent_error + rounding)


def third_moment(profile: Profile, start: float, stop: float, anchor: float, power: int) -> float:
    """The integral of |s − anchor|^power |v'''(s)| from `start` to `stop`."""

    def integrand(y: float) -> float:
        # Logarithmic in s, because one step may span many decades of a singular derivative.
        s = start * math.exp(y) if start else stop * y
        return abs(profile.third_derivative(s)) * (s if start else stop) * abs(s - anchor) ** power

    span = math.log1p((stop - start) / start) if start else 1.0
    value, error = integral(integrand, 0, span, epsrel=1e-9)
    if error > 1e-3 * value:
        raise InputError(
            f"profile: got a third_derivative whose weighted integral from t = {start:g} to "
            f"{stop:g} does not converge, expected one no worse than t^(σ−3) with σ > 0"
        )
    return value
