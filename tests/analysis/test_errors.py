"""Truncation errors and their bounds, the convergence factor, and equidistributed grids."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fcn_fem import AccuracyWarning, InputError, analysis, graded, uniform
from fcn_fem.analysis import Profile, truncation
from fcn_fem.time.schemes import Scheme
from support.exact_kernels import GRIDS, exact_kernels, omega, precisely
from support.strategies import ALPHAS, M1_GRIDS, march

pytestmark = pytest.mark.serial
WAVE = Profile(lambda t: np.sin(9 * t), lambda t: 9 * np.cos(9 * t), lambda t: -729 * np.cos(9 * t))


def front(centre, width):
    def value(t):
        return np.tanh((t - centre) / width)

    def slope(t):
        return np.cosh((t - centre) / width) ** -2 / width

    return Profile(value, slope, lambda t: slope(t) * (6 * value(t) ** 2 - 2) / width**2)


def order(error, steps=64):
    return math.log2(error(steps) / error(2 * steps))


@pytest.mark.parametrize("scheme", ["alikhanov", "l1", "l1-2"])
@pytest.mark.parametrize(("alpha", "sigma"), [(0.01, 0.05), (0.5, 0.5), (0.99, 1.5)])
def test_the_truncation_error_of_a_power(alpha, sigma, scheme):
    levels = GRIDS["graded from 1e-30"]
    with precisely:
        t, power = np.array([mpmath.mpf(level) for level in levels]), mpmath.mpf(sigma)
        times = t[1:] - (alpha / 2 if scheme == "alikhanov" else 0) * np.diff(t)
        exact = [mpmath.gamma(1 + power) * omega(1 + power - alpha, time) for time in times]
        exact = exact - exact_kernels(levels, alpha, scheme) @ np.diff(t**power)
    found = analysis.truncation_error(levels, alpha, Profile.power(sigma), scheme)
    np.testing.assert_allclose(found, exact.astype(float), rtol=1e-9)


def test_a_narrow_pulse_is_not_stepped_over():
    centre, width = 0.3, 5e-4

    def bell(t):
        return np.exp(-(((t - centre) / width) ** 2) / 2)

    def slope(t):
        return 1 - (t - centre) / width**2 * bell(t)

    def third(t):
        return (slope(t) - 1) * (((t - centre) / width) ** 2 - 3) / width**2

    levels = np.concatenate([[0], centre + width * np.linspace(-8, 8, 17), [1]])
    found = analysis.truncation_error(
        levels, 0.5, Profile(lambda t: t + bell(t), slope, third), "l1"
    )
    pulse = mpmath.quad(lambda s: (slope(float(s)) - 1) * omega(0.5, 1 - s), levels[1:-1:4])
    formula = analysis.caputo(bell(levels), levels, 0.5, "l1")  # it is exact for the term t
    assert found[-1] + formula[-1] == pytest.approx(float(pulse), rel=1e-7)


def test_every_array_for_a_cubic_by_hand():
    # With v''' = 6: G_loc = 3 τ_k³ / 2, and G_his = 5 (τ_k³ + τ_(k+1)³).
    levels, alpha = np.array([0, 1, 3, 4.5, 5.5]), 0.6
    steps, found = np.diff(levels), analysis.consistency(levels, alpha, Profile.power(3))
    local, history = 1.5 * steps**3, 5 * (steps[:-1] ** 3 + steps[1:] ** 3)
    kernels, times = (
        exact_kernels(levels, alpha, "alikhanov").astype(float),
        levels[1:] - 0.3 * steps,
    )
    complement, newest = np.tri(4) @ np.linalg.inv(kernels), kernels.diagonal()
    error = 6 * times**2.4 / math.gamma(3.4) - kernels @ np.diff(levels**3)
    weighting = times**3 - 0.3 * levels[:-1] ** 3 - 0.7 * levels[1:] ** 3
    past = np.tril(complement, -1)[:, :-1] @ (newest[:-1] * history)
    expected = {
        "times": times,
        "truncation": error,
        "local": local,
        "history": history,
        "ecs_bound": newest * local + np.tril(np.diff(kernels), -1) @ history,
        "global_error": complement @ abs(error),
        "global_bound": complement @ (newest * local) + past,
        "weighting_error": weighting,
        "global_weighting_error": complement @ abs(weighting),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name), values, rtol=1e-10, err_msg=name)


def test_g_his_across_a_step_that_spans_thirty_decades():
    found = analysis.consistency([0, 1e-30, 1], 0.5, Profile.power(0.5))
    assert found.history[0] == pytest.approx(5 / 2 * 3 / 8 * 1e45 / 1.5, rel=1e-8)


@settings(max_examples=50)
@given(M1_GRIDS, ALPHAS, st.sampled_from([0.1, 0.5, 0.9, 1.4, 1.9, 3.5, None]))
def test_the_error_bounds_hold_under_m1(levels, alpha, sigma):
    profile = WAVE if sigma is None else Profile.power(sigma)
    found = analysis.consistency(levels / levels[-1], alpha, profile)
    assert not any(check.fails for check in found.checks.values())
    assert sigma is None or all(found.checks.values())  # near 0 the wave is linear to rounding
    weighted = (levels[1:] / levels[-1]) ** alpha * abs(found.truncation)
    assert (found.global_error <= 11 / 4 * math.gamma(1 - alpha) * weighted.max()).all()


def test_the_ecs_bound_fails_after_sharp_cuts():
    # The front adds mostly to the second G_his, which has a negative weight in the last bound.
    with pytest.warns(AccuracyWarning, match="breaks M1"):
        found = analysis.consistency([0, 1, 1.1, 1.2, 1.21, 1.7], 0.5, front(1.11, 0.003))
    assert found.checks["ECS"].fails and found.checks["ECS"].index == (5,)


def test_both_bounds_fail_for_a_formula_with_another_offset(monkeypatch):
    monkeypatch.setattr(truncation, "ALIKHANOV", Scheme("centred", 0.5, True, False))
    found = analysis.consistency(uniform(1, 100), 0.3, Profile.power(2.01))
    assert all(check.fails for check in found.checks.values())


@pytest.mark.parametrize(
    "profile",
    [
        Profile.power(2),
        Profile(lambda t: 1 + t**1.5, lambda t: 1.5 * t**0.5, lambda t: -0.375 / t**1.5),
    ],
)
def test_an_error_lost_in_rounding_is_undecided(profile):
    found = analysis.consistency(graded(1, 30, 20), 0.7, profile)
    assert [check.margin for check in found.checks.values()] == [0, 0]


@pytest.mark.parametrize(("offset", "expected"), [(0.25, 2), (0, 1.5), (0.5, 1.5)])
def test_only_the_offset_alpha_over_two_gives_second_order(offset, expected):
    scheme = Scheme("shifted", offset, True, False)

    def error(steps):  # of D^(1/2) v = −v/100 + f, whose solution is t²
        levels = uniform(1, steps)
        times = levels[1:] - offset / steps
        source = 2 * times**1.5 / math.gamma(2.5) + times**2 / 100
        return abs(march(levels, 0.5, -0.01, source, 0.0, scheme, offset) - levels**2).max()

    assert order(error) == pytest.approx(expected, abs=0.03)


def test_the_convergence_factor_by_hand():
    second = 2 * 3**0.5 * 8 + 3**0.5 * 4
    third = 2 * 3**0.5 * 8 + 2 * 4  # both maxima stay with the second step
    found = analysis.convergence_factor([0, 1, 3, 4], 0.5, 0.5)
    assert found == pytest.approx([2, 2 + second, 2 + third])
    assert np.isfinite(analysis.convergence_factor(graded(1, 100, 100), 0.5, 0.02)).all()


@pytest.mark.parametrize(("gamma", "expected"), [(1, 0.8), (2, 1.6), (4, 2)])
def test_the_factor_falls_at_the_predicted_order_and_covers_the_errors(gamma, expected):
    def factor(steps):
        return analysis.convergence_factor(graded(1, steps, gamma), 0.4, 0.8)

    assert order(lambda steps: factor(steps)[-1], 10**4) == pytest.approx(expected, abs=0.05)
    found = analysis.consistency(graded(1, 60, gamma), 0.4, Profile.power(0.8))
    assert (found.global_error + found.global_weighting_error < factor(60)).all()


@pytest.mark.parametrize("profile", [Profile.power(0.7), Profile.power(1.5), WAVE])
def test_equidistribution_evens_out_the_errors(profile):
    levels = analysis.equidistributed(2, 80, profile)
    assert (len(levels), levels[-1]) == (81, 2)
    found = analysis.consistency(levels, 0.5, profile)  # it would warn if M1 were broken
    plain = analysis.consistency(uniform(2, 80), 0.5, profile)
    assert found.local.max() < 6 * found.local.min()
    assert plain.local.max() > 10 * plain.local.min()
    assert (found.history < 12 * found.local[:-1]).all()


def test_equidistribution_finds_the_grading_of_a_power_and_keeps_m1():
    # Equal integrals of |v'''|^(1/3) put the levels at (n/N)^(3/σ).
    levels = analysis.equidistributed(1e7, 400, Profile.power(1.2))
    assert math.log2(levels[400] / levels[200]) == pytest.approx(3 / 1.2, rel=0.01)
    assert (
        analysis.report(analysis.equidistributed(1, 40, front(0.6, 0.01)), 0.5).checks["M1"].holds
    )
    assert analysis.equidistributed(1, 4, Profile.power(2)) == pytest.approx(uniform(1, 4))


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        (np.sin, "expected a Profile"),
        (Profile(np.sin, np.sin, np.cos), "first_derivative that integrates to"),
        (Profile(np.sin, np.cos, np.cos), "third_derivative that integrates to"),
        (Profile(np.log, lambda t: 1 / t, lambda t: 2 / t**3), "value = -inf at t = 0"),
    ],
)
def test_bad_profiles(profile, words):
    with pytest.raises(InputError, match=words):
        analysis.consistency([0, 1, 2], 0.5, profile)
