"""What happens at and after a jump or a singularity of the data."""

import math

import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import invert

pytestmark = pytest.mark.long


def lump(alpha, source, **more):
    return fcn.Problem(fcn.box([4]), alpha, source=source, boundary={}, **more)


def at(solution, name, t):
    return solution.series[name][solution.times.tolist().index(t)]


@pytest.mark.parametrize(("alpha", "end"), [(1, 1e5), (0.6, 1e8)])
def test_a_late_end_hides_nothing_after_a_jump(alpha, end):
    """The levels just after the jump are judged: the estimate is of the size of their error."""
    problem = fcn.Problem(fcn.box([20]), alpha, boundary={"xmin": fcn.Dirichlet("t > 1")}, degree=3)
    solution = fcn.solve(problem, fcn.adaptive(end, 1e-3, stops=[1.1, 1.5]), {"m": fcn.Mean()})
    errors = [
        at(solution, "m", 1 + age)
        - invert(lambda s: mpmath.tanh(s ** (alpha / 2)) / s ** (1 + alpha / 2), age)
        for age in (0.1, 0.5)
    ]
    assert np.abs(errors).max() <= solution.statistics.error_estimate <= 1e-3


@pytest.mark.filterwarnings("ignore:mesh. too coarse")
def test_an_error_that_builds_up_after_a_jump_is_seen_whatever_the_end():
    """Growth magnifies the first errors, so one attempt does not suffice."""
    problem = fcn.Problem(
        fcn.box([2]), 1, kappa="where(t < 3, 4, -1)", diffusivity=1e-9,
        boundary={"xmin": fcn.Dirichlet("t > 1")}, source="t > 1", lumped=True,
    )  # fmt: skip
    solution = fcn.solve(problem, fcn.adaptive(1e4, 1e-3, stops=[3]), {"u": fcn.Probe([1])})
    assert at(solution, "u", 3) == pytest.approx(math.expm1(8) / 4, rel=2e-3)


@pytest.mark.parametrize("kind", ["stop", "end", "output"])
def test_a_time_that_floating_point_cannot_resolve_warns(kind):
    problem, t = lump(0.1, "t > 1"), 1 + 3e-12
    grid = fcn.adaptive(t if kind == "end" else 2, 1e-4, stops=[t] * (kind == "stop"))
    with pytest.warns(fcn.AccuracyWarning, match=r"may not hold at t = 1\.000000000003"):
        fcn.solve(problem, grid, output=fcn.Snapshots([t]) if kind == "output" else ())


def test_a_time_soon_after_a_jump_is_right_and_quiet():
    t = 1 + 1e-6
    solution = fcn.solve(lump(0.1, "t > 1"), fcn.adaptive(1e4, 1e-3, stops=[t]), {"u": fcn.Mean()})
    assert at(solution, "u", t) == pytest.approx((t - 1) ** 0.1 / math.gamma(1.1), abs=1e-3)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(
    ("alpha", "source", "power", "age"),
    [
        (0.2, "t^-0.5", 0.5, 2),
        (0.5, "1/sqrt(t)", 0.5, 2),
        (0.1, "t^-0.3", 0.3, 2),
        (0.45, "t^-0.7", 0.7, 2),
        (0.3, "(t + 1e-16)^-0.5", 0.5, 2),
        (0.3, lambda x, t: t**-0.5, 0.5, 2),
        (0.2, "where(t > 1, (t - 1)^-0.5, 0)", 0.5, 1),
    ],
)
def test_singular_data_do_not_set_the_scale(alpha, source, power, age, fast):
    solution = fcn.solve(lump(alpha, source), fcn.adaptive(2, 1e-3), {"u": fcn.Mean()}, fast=fast)
    exact = math.gamma(1 - power) / math.gamma(1 - power + alpha) * age ** (alpha - power)
    assert solution.series["u"][-1] == pytest.approx(exact, rel=3e-3)
    assert 1e-5 < solution.statistics.error_estimate <= 1e-3


@pytest.mark.parametrize("begin", [0, 0.5])
def test_a_short_strong_dose_does_not_set_the_scale(begin):
    problem = lump(0.3, f"where({begin} < t < {begin} + 1e-7, 1e7, 0)")
    solution = fcn.solve(problem, fcn.adaptive(1, 1e-3), {"u": fcn.Mean()})
    assert solution.series["u"][-1] == pytest.approx(
        (1 - begin) ** -0.7 / math.gamma(0.3), rel=1e-2
    )


def test_a_singular_inflow():
    problem = fcn.Problem(fcn.box([30]), 0.4, boundary={"xmin": fcn.Neumann("t^-0.5")}, degree=2)
    exact = invert(lambda s: mpmath.sqrt(mpmath.pi / s) / (s**0.2 * mpmath.sinh(s**0.2)), 1)
    solution = fcn.solve(problem, fcn.adaptive(1, 1e-3), {"u": fcn.Probe([1])})
    assert solution.series["u"][-1] == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize("source", ["t^-0.95", "where(t > 0.5, (t - 0.5)^-0.9, 0)"])
def test_data_too_singular_for_floating_point_warn(source):
    with pytest.warns(fcn.AccuracyWarning, match="floating point|rounding"):
        fcn.solve(lump(0.2, source), fcn.adaptive(1, 1e-2))


def test_a_square_wave_gives_the_flux_from_the_left():
    problem = fcn.Problem(fcn.box([50]), 1, boundary={"xmin": fcn.Dirichlet("t%1 < 0.5")})
    solution = fcn.solve(problem, fcn.adaptive(2, 1e-4), {"f": fcn.Flux("xmin")})
    rates = ((np.arange(50) + 0.5) * np.pi) ** 2
    for n in range(1, 5):
        exact = sum(-2 * (-1) ** j * np.exp(-rates * (n - j) / 2).sum() for j in range(n))
        assert at(solution, "f", n / 2) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("options", [{}, {"scheme": "l1"}, {"weighted_source": True}], ids=str)
@pytest.mark.parametrize("kind", [fcn.Dirichlet, fcn.Neumann, lambda g: fcn.Robin(2, g)])
def test_a_level_on_a_jump_knows_nothing_of_what_follows(kind, options):
    def run(on):
        problem = fcn.Problem(fcn.box([10]), 0.7, source=on, boundary={"xmin": kind(on)})
        observe = {"f": fcn.Flux("xmin"), "u": fcn.Probe([0])}
        return fcn.solve(problem, np.arange(4) * 0.1, observe, **options).series

    steady = run(1)  # the last level is 0.30000000000000004
    for on in ["t < 0.3", "t <= 0.3", "t%0.6 < 0.3", lambda x, t: t < 0.3]:
        for name, values in run(on).items():
            assert values == pytest.approx(steady[name], rel=1e-7)
