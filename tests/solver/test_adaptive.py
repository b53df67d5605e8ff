import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from support.adaptive_cases import CASES, fewest_graded_steps
from support.answers import invert, mittag_leffler

pytestmark = pytest.mark.long


def assert_legal(times):
    steps = np.diff(times)
    assert (steps > 0).all()
    assert (steps[:-1] / steps[1:]).max() <= 7 / 4


@pytest.mark.serial
@pytest.mark.parametrize(
    ("alpha", "tolerance"), [(0.1, 1e-3), (0.5, 1e-3), (0.99, 1e-2), (1, 1e-3)]
)
@pytest.mark.parametrize("name", CASES)
def test_the_true_error_is_within_the_tolerance(name, alpha, tolerance):
    case = CASES[name](alpha)
    error, solution = case.true_error(fcn.adaptive(case.end, tolerance))
    assert error <= tolerance
    assert_legal(solution.times)


@pytest.mark.serial
@pytest.mark.parametrize("alpha", [0.3, 0.8])
@pytest.mark.parametrize("name", ["one mode", "growing"])
def test_the_grid_is_lean_and_the_estimate_true(name, alpha):
    case = CASES[name](alpha)
    error, solution = case.true_error(fcn.adaptive(1, 1e-3))
    assert 1 / 3 <= solution.statistics.error_estimate / error <= 3
    gammas = [max(1, share / alpha) for share in (1, 1.25, 1.5, 2)]
    assert solution.statistics.steps <= 3 * fewest_graded_steps(case, 1e-3, gammas)


def lump(alpha, **more):
    """An insulated body, in which u is the same everywhere."""
    return fcn.Problem(fcn.box([6]), alpha, boundary={}, **more)


def mean(problem, grid=None, **options):
    solution = fcn.solve(problem, grid, {"u": fcn.Mean()}, **options)
    assert_legal(solution.times)
    return solution, solution.series["u"]


@pytest.mark.parametrize(
    "options", [{}, {"fast": False}, {"scheme": "l1"}, {"scheme": "l1-2"}], ids=str
)
@pytest.mark.parametrize("alpha", [0.01, 0.6])
def test_adaptive_steps_are_the_default(alpha, options):
    solution, u = mean(lump(alpha, kappa=-1, initial=1), end=1, **options)
    assert np.abs(u - mittag_leffler(alpha, -(solution.times**alpha))).max() <= 1e-4
    assert solution.statistics.steps == len(u) - 1


def test_several_orders_and_a_reaction():
    solution, u = mean(lump({1: 1, 0.4: 2}, reaction="-3*u", initial=1), fcn.adaptive(5, 1e-3))
    for t, value in list(zip(solution.times, u, strict=True))[1::4]:
        exact = invert(lambda s: (1 + 2 * s**-0.6) / (s + 2 * s**0.4 + 3), t)
        assert abs(value - exact) <= 1e-3


def test_a_late_front_of_logistic_growth():
    solution, u = mean(lump(1, reaction="u*(1 - u)", initial=1e-3), fcn.adaptive(14, 1e-2))
    assert np.abs(u - 1 / (1 + 999 * np.exp(-solution.times))).max() <= 1e-2


@pytest.mark.parametrize("end", [1e-7, 9e7])
def test_stops_are_landed_on(end):
    stops = [end / 3, *(end * (1 - k / 9e6) for k in range(4))]
    solution, _ = mean(
        lump(0.5, kappa=-(end**-0.5), initial=1), fcn.adaptive(end, 1e-3, stops=stops)
    )
    assert np.isin(stops, solution.times).all()
    assert np.diff(solution.times)[-40:].min() > 0.2 * end / 9e6


@pytest.mark.parametrize(
    "source",
    [
        "where(900 < t < 900.01, 100, 0)",
        "where(abs(t - 900) < 1e-4, 5e3, 0)",
        "exp(-((t - 900)/1e-3)^2) / (1e-3*sqrt(pi))",
        "exp(-((t - 900 - x/1e4)/1e-3)^2) / (1e-3*sqrt(pi))",
        "where(t % 400 > 399.99, 50, 0)",
        lambda x, t: np.exp(-((t - 900.2) ** 2)) / np.sqrt(np.pi),
    ],
    ids=["box", "window", "bell", "travelling bell", "train", "callable"],
)
def test_a_short_late_pulse_is_not_stepped_over(source):
    solution, u = mean(lump(1, initial=1, source=source), fcn.adaptive(1000, 1e-3))
    assert u[-1] == pytest.approx(2, abs=2e-3)
    assert solution.statistics.steps < 400


def test_jumps_are_found_named_or_met():
    for source, breaks in [
        ("t > 0.3", []),
        (lambda x, t: t > 0.3, [0.3]),
        (lambda x, t: t > 0.3, []),
    ]:
        solution, u = mean(lump(0.5, source=source), fcn.adaptive(1, 1e-3, breaks=breaks))
        exact = np.sqrt(np.maximum(solution.times - 0.3, 0)) / float(mpmath.gamma(1.5))
        assert np.abs(u - exact).max() <= 1e-3 * exact.max()
        assert 0.3 in solution.times or (callable(source) and not breaks)


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_a_boundary_value_that_jumps(alpha):
    boundary = {"xmin": fcn.Dirichlet("where(t < 1, 0, 1)")}
    solution, u = mean(
        fcn.Problem(fcn.box([40]), alpha, boundary=boundary, degree=2), fcn.adaptive(1.5, 1e-3)
    )
    exact = invert(lambda s: mpmath.tanh(s ** (alpha / 2)) / s ** (1 + alpha / 2), 0.5)
    assert u[-1] == pytest.approx(exact, abs=1e-3)
    assert not u[solution.times < 1].any()


def test_a_pulse_at_the_boundary_is_met_in_one_descent():
    problem = fcn.Problem(fcn.box([20]), 1, boundary={"xmin": fcn.Dirichlet("where(t < 1, 1, 0)")})
    times = fcn.solve(problem, fcn.adaptive(2, 1e-3)).times
    assert np.count_nonzero((times > 0.9) & (times <= 1)) <= 70  # 1.55^62 spans twelve decades


def test_march_takes_nothing_back_and_rejected_steps_leave_no_trace():
    problem = lump(0.5, source=lambda x, t: np.sin(20 * t) * (t > 0.4), kappa=-1)
    steps = list(fcn.march(problem, fcn.adaptive(1, 1e-2)))
    assert [step.n for step in steps] == list(range(len(steps)))
    solution, u = mean(problem, fcn.adaptive(1, 1e-2))
    assert solution.statistics.rejected > 0
    assert solution.times.tolist() == [step.t for step in steps]
    assert mean(problem, solution.times, fast=False)[1] == pytest.approx(u, abs=1e-8)


def test_march_warns_where_solve_repeats():
    problem, grid = lump(0.8, kappa=3, initial=1), fcn.adaptive(2, 1e-3)
    with pytest.warns(fcn.AccuracyWarning, match="times the tolerance"):
        list(fcn.march(problem, grid))
    solution, u = mean(problem, grid)
    assert solution.statistics.attempts > 1
    assert np.abs(u - mittag_leffler(0.8, 3 * solution.times**0.8)).max() <= 1e-3 * u.max()


def test_a_step_too_long_for_kappa_is_shortened():
    solution, _ = mean(lump(1, kappa=50), fcn.adaptive(1, 1e-2))
    assert np.diff(solution.times).max() < 2 / 50


def test_max_step_and_max_steps():
    problem = lump(0.5, kappa=-1, initial=1)
    assert np.diff(mean(problem, fcn.adaptive(1, 1e-2, max_step=0.03))[0].times).max() <= 0.03 * (
        1 + 1e-9
    )
    with pytest.raises(fcn.SolverError, match="max_steps = 20") as caught:
        fcn.solve(problem, fcn.adaptive(1, 1e-5, max_steps=20))
    assert len(caught.value.solution.times) == 21


@pytest.mark.parametrize("alpha", [0.6, 1])
def test_blow_up_stops_with_the_solution_so_far(alpha):
    with pytest.raises(fcn.SolverError, match="blow") as caught:
        mean(lump(alpha, reaction="u^2", initial=1), fcn.adaptive(2, 1e-2))
    error = caught.value
    assert error.time == error.solution.times[-1] <= 1.01
    assert error.solution.series["u"][-1] > 1e5
    if alpha == 1:
        assert error.time == pytest.approx(1, abs=0.01)
