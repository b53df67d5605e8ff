"""Stiff modes that the start or a jump sets off die out, as they do in the equation."""

import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import invert, orders

pytestmark = pytest.mark.long
GRIDS = {
    "uniform": fcn.uniform(1, 100),
    "graded": fcn.graded(1, 100, 2, stops=[0.5]),
    "steep": fcn.graded(1, 200, 5, stops=[0.5]),
    "adaptive": fcn.adaptive(1, 1e-4),
}


def robin_flux(alpha, transfer, t):
    def transform(s):
        q = s ** (alpha / 2) * mpmath.tanh(s ** (alpha / 2))
        return q * transfer / (transfer + q) / s

    return invert(transform, t)


def last(problem, grid, observable, **options):
    return fcn.solve(problem, grid, {"o": observable}, **options).series["o"][-1]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("alpha", "transfer"), [(1, 10), (1, 1e3), (1, 1e7), (0.97, 100)])
def test_a_start_that_disagrees_with_the_ambient(alpha, transfer, grid):
    problem = fcn.Problem(fcn.box([100]), alpha, initial=1, boundary={"xmax": fcn.Robin(transfer)})
    flux = last(problem, GRIDS[grid], fcn.Flux("xmax"))
    assert flux == pytest.approx(robin_flux(alpha, transfer, 1), rel=5e-3)


@pytest.mark.parametrize("grid", ["uniform", "adaptive"])
@pytest.mark.parametrize(
    "ambient",
    ["t < 0.5", "(1 - tanh((t - 0.5)/1e-7))/2", lambda x, t: t < 0.5],
    ids=["jump", "steep", "callable"],
)
def test_an_ambient_that_jumps_later(ambient, grid):
    problem = fcn.Problem(fcn.box([100]), 1, initial=1, boundary={"xmax": fcn.Robin(100, ambient)})
    flux = last(problem, GRIDS[grid], fcn.Flux("xmax"))
    # A fixed grid cannot tell when, within a step, the steep one falls.
    share = 2e-2 if grid == "uniform" and "tanh" in str(ambient) else 5e-3
    assert flux == pytest.approx(robin_flux(1, 100, 0.5), rel=share)


@pytest.mark.parametrize(
    ("arguments", "settled"),
    [
        ({"initial": 1, "kappa": -1e5}, 0),
        ({"initial": 1, "kappa": "where(t < 0.5, 0, -1e5)"}, 0),
        ({"source": 1e5, "kappa": -1e5}, 1),
        ({"reaction": "1e5*(1 - u^2)"}, 1),
        ({"initial": "cos(20*pi*x)", "diffusivity": 100}, 0),
        ({"diffusivity": 1e5, "boundary": {"xmin": fcn.Dirichlet("t > 0.5")}}, 1),
        ({"initial": 1, "diffusivity": 1e5, "boundary": {"xmin": fcn.Robin("1e5*(t > 0.5)")}}, 0),
    ],
    ids=["decay", "later decay", "source", "reaction", "wiggles", "value", "transfer"],
)
def test_other_stiff_mismatches_settle(arguments, settled):
    problem = fcn.Problem(fcn.box([100]), 1, **({"boundary": {}} | arguments))
    grid, probe = fcn.uniform(1, 20), fcn.Probe([1])
    assert last(problem, grid, probe) == pytest.approx(settled, abs=1e-3)


def test_an_inflow_that_the_start_does_not_have():
    problem = fcn.Problem(fcn.box([200]), 1, boundary={"xmin": fcn.Neumann(1)})
    solution = fcn.solve(problem, fcn.uniform(2, 20), {"u": fcn.Probe([0])})
    assert solution.series["u"][-4:] == pytest.approx(solution.times[-4:] + 1 / 3, abs=5e-4)


def test_damping_after_a_jump_keeps_second_order():
    boundary = {"xmin": fcn.Dirichlet("t > 0.5")}
    problem = fcn.Problem(fcn.box([60]), 1, boundary=boundary, degree=3)
    exact = invert(lambda s: 1 / s / mpmath.cosh(mpmath.sqrt(s)), 0.5)
    errors = [last(problem, fcn.uniform(1, n), fcn.Probe([1])) - exact for n in (40, 80, 160)]
    assert orders(errors) == pytest.approx(2, abs=0.1)
    undamped = fcn.solve(problem, fcn.uniform(1, 40), damped_steps=0)
    assert (undamped.offset_times[1:] < undamped.times[1:]).all()


@pytest.mark.parametrize(
    "arguments",
    [
        {"initial": "sin(pi*x)"},
        {"initial": "x*(1 - x)", "source": "sin(5*t)*x"},
        {"initial": 1, "boundary": {"xmax": fcn.Robin(1e3, "cos(t)")}},
        {"initial": 1, "kappa": -1, "source": "t < 0.5", "boundary": {}},
        {"boundary": {"xmin": fcn.Dirichlet(lambda x, t: np.sin(4 * t) ** 2)}},
    ],
    ids=["mode", "smooth", "agreeing ambient", "gentle jump", "smooth callable"],
)
def test_a_run_that_cannot_ring_keeps_the_plain_scheme(arguments):
    solution = fcn.solve(fcn.Problem(fcn.box([100]), 1, **arguments), fcn.uniform(1, 100))
    assert solution.offset_times[1:] == pytest.approx(solution.times[1:] - 0.005)


def test_a_run_resumed_between_two_damped_steps(folder):
    problem = fcn.Problem(fcn.box([20]), 1, boundary={"xmin": fcn.Robin(10, "t > 0.5")})
    grid, observe = fcn.uniform(1, 20), {"f": fcn.Flux("xmin")}
    fcn.solve(problem, grid[:12], observe, output=fcn.Results(folder))
    resumed = fcn.solve(problem, grid, observe, output=fcn.Results(folder, resume=True))
    whole = fcn.solve(problem, grid, observe)
    assert np.count_nonzero(whole.offset_times[1:] == whole.times[1:]) == 2
    assert resumed.series["f"] == pytest.approx(whole.series["f"], abs=1e-6)
