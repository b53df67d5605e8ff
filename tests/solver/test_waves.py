"""Orders between 1 and 2, against Laplace inversion and manufactured solutions."""

import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from support.answers import invert, largest_gap, orders
from support.models import held, space

MIDDLE = {"u": fcn.Probe(0.5)}


def string(alpha=None, **more):
    arguments = {"initial": "sin(pi*x)", "initial_rate": "2*sin(pi*x)", "degree": 3}
    return fcn.Problem(fcn.box([24]), alpha, **arguments | more)


def amplitude(weights, t, rate=2):
    """Of one mode, under Σ weight·D^order. Only the orders above 1 know u′(0)."""

    def transform(s):
        memory = sum(weight * s**order for order, weight in weights.items())
        pushed = sum(weight * s ** (order - 2) for order, weight in weights.items() if order > 1)
        return (memory / s + rate * pushed) / (memory + mpmath.pi**2)

    return invert(transform, t)


@pytest.mark.parametrize(
    "weights", [{1.1: 1}, {1.5: 1}, {1.9: 1}, {1.6: 1, 1: 2}, {1.8: 0.5, 1.3: 1, 0.4: 1}], ids=str
)
def test_second_order(weights):
    exact, problem = [amplitude(weights, t) for t in (0.5**3, 0.75**3, 1)], string(weights)
    runs = [fcn.solve(problem, fcn.graded(1, steps, 3), MIDDLE) for steps in (40, 80, 160)]
    found = [np.interp([0.5**3, 0.75**3, 1], run.times, run.series["u"]) for run in runs]
    assert orders(np.abs(np.subtract(found, exact)).max(axis=1)) == pytest.approx(2, abs=0.25)
    assert runs[-1].statistics.basis_size > 0


def test_second_order_with_a_reaction_and_moving_boundary_values():
    amount = "(1 + t + t^2.5)"
    derivative = f"{math.gamma(3.5) / math.gamma(2.1)}*t^1.1"
    exact = f"{amount}*(1 + x)"
    problem = fcn.Problem(
        fcn.box([6]),
        1.4,
        initial="1 + x",
        initial_rate="1 + x",
        reaction="-u^2",
        source=f"{derivative}*(1 + x) + ({exact})^2",
        boundary=fcn.Dirichlet(exact),
        quadrature_degree=4,
    )
    observe = {"error": fcn.Error(exact), "flux": fcn.Flux("xmin")}
    runs = [fcn.solve(problem, fcn.graded(1, n, 2), observe).series for n in (20, 40, 80)]
    assert orders([run["error"].max() for run in runs]) == pytest.approx(2, abs=0.25)
    assert runs[-1]["flux"][-1] == pytest.approx(3, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [1.2, 1.8])
def test_adaptive_steps_meet_the_tolerance(alpha):
    solution = fcn.solve(string(alpha), fcn.adaptive(2, 1e-3, stops=[0.5, 1]), MIDDLE)
    found = np.interp([0.5, 1, 2], solution.times, solution.series["u"])
    assert found == pytest.approx([amplitude({alpha: 1}, t) for t in (0.5, 1, 2)], abs=1e-3)


def test_the_history_is_flat_and_changes_nothing():
    problem, grid = string(1.7, initial="x*(1 - x)", source="t", degree=1), fcn.graded(2, 100, 2)
    assert largest_gap(*(fcn.march(problem, grid, fast=fast) for fast in (True, False))) < 1e-7
    short, long = (fcn.solve(problem, fcn.graded(2, n, 2)).statistics for n in (100, 1000))
    assert long.history_vectors < short.history_vectors + 10


def test_a_pulse_that_enters_from_a_boundary():
    problem = fcn.Problem(fcn.box([200]), 1.3, boundary={"xmin": fcn.Dirichlet(1)})
    observe = {"total": fcn.Total(), "flux": fcn.Flux()}
    series = fcn.solve(problem, fcn.graded(0.5, 100, 3), observe).series
    total = invert(lambda s: mpmath.tanh(s**0.65) / s**1.65, 0.5)
    flux = invert(lambda s: -mpmath.tanh(s**0.65) * s**-0.35, 0.5)
    assert [series["total"][-1], series["flux"][-1]] == pytest.approx([total, flux], rel=2e-3)


def test_a_form_is_the_same():
    domain = fcn.box([24])
    u, rate = (fem.Function(functions) for functions in [space(domain, 3)] * 2)
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    rate.x.array[:] = 2 * u.x.array
    v = ufl.TestFunction(u.function_space)
    F = (fcn.Dt(u, 1.5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = fcn.FormProblem(F, u, [held(domain, u.function_space)], initial_rate=rate)
    found = fcn.solve(problem, fcn.graded(1, 100, 3), MIDDLE).series["u"][-1]
    assert found == pytest.approx(amplitude({1.5: 1}, 1), abs=1e-3)


def test_a_rate_needs_an_order_above_one():
    with pytest.raises(fcn.InputError, match="initial_rate: it needs an order above 1"):
        string(1)


def test_the_flux_does_not_ring_after_boundary_values_jump():
    # The front has yet to come back from the far side, so this is the flux into a half-line.
    problem = fcn.Problem(fcn.box([100]), 1.8, boundary={"xmin": fcn.Dirichlet("t > 0.5")})
    found = fcn.solve(problem, end=1.3, tolerance=1e-3, observe={"flux": fcn.Flux("xmin")})
    assert found.series["flux"][-1] == pytest.approx(-(0.8**-0.9) / math.gamma(0.1), rel=2e-3)
