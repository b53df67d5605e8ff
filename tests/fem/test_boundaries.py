"""Boundary conditions, and the flux through them."""

import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem import analysis
from support.answers import invert, nodal, orders

pytestmark = pytest.mark.long


def test_an_inflow_and_a_robin_end_against_laplace_inversion():
    def far_end(s):
        q = s**0.35  # an inflow t at x = 0, and a transfer of 2 to an ambient 1 at x = 1
        return (s**-2 + 2 * mpmath.cosh(q) / s) / (q * mpmath.sinh(q) + 2 * mpmath.cosh(q))

    errors, boundary = [], {"xmin": fcn.Neumann("t"), 2: fcn.Robin(2, 1)}
    for n in (20, 40):
        problem = fcn.Problem(fcn.box([n]), 0.7, boundary=boundary)
        observe = {"u": fcn.Probe([1]), "in": fcn.Flux("xmin"), "out": fcn.Flux("xmax")}
        solution = fcn.solve(problem, fcn.graded(1, 2 * n, 3), observe)
        assert solution.series["in"] == pytest.approx(-solution.times)
        assert solution.series["out"] == pytest.approx(2 * (solution.series["u"] - 1))
        errors.append(solution.series["u"][-1] - invert(far_end, 1))
    assert orders(errors) == pytest.approx(2, abs=0.15)


EXACT = "(1 + t^2)*exp(x + y/2)"


def manufactured(cells, boundary, **more):
    source = f"2*t^1.5/gamma(2.5)*exp(x + y/2) - 1.25*{EXACT}"
    domain = fcn.box(cells, cell=more.pop("cell", "simplex"))
    return fcn.Problem(domain, 0.5, initial=EXACT, source=source, boundary=boundary, **more)


MIXED = {
    "x < 1e-9": fcn.Dirichlet(EXACT),
    "ymin": fcn.Dirichlet(EXACT),
    "xmax": fcn.Robin("1 + t*y", f"{EXACT}*(1 + 1/(1 + t*y))"),
    "ymax": fcn.Neumann(f"{EXACT}/2"),
}


@pytest.mark.parametrize(
    ("dimension", "cell"), [(2, "simplex"), (2, "quadrilateral"), (3, "simplex"), (3, "hexahedron")]
)
def test_mixed_conditions_and_their_fluxes_are_second_order(dimension, cell):
    # The two Dirichlet sides share a corner, whose residual must be split between them.
    exact = {"xmin": 4 * (np.exp(0.5) - 1), "ymin": np.e - 1, "xmax": -4 * np.e * (np.exp(0.5) - 1)}
    observe = {"error": fcn.Error(EXACT)} | {side: fcn.Flux(side) for side in exact}
    errors = []
    for n in (16, 32) if dimension == 2 else (6, 12):
        problem = manufactured([n] * dimension, MIXED, cell=cell)
        series = fcn.solve(problem, fcn.uniform(1, n), observe).series
        errors.append([values[-1] - exact.get(name, 0) for name, values in series.items()])
    assert (orders(np.array(errors)) > 1.7).all()


@pytest.mark.parametrize("fast", [True, False])
def test_dirichlet_values_hold_at_every_level(fast):
    boundary = {"xmin": fcn.Dirichlet("cos(5*t) + t*y^2")}
    problem = fcn.Problem(fcn.box([4, 4]), 0.8, boundary=boundary, degree=2)
    for step in fcn.march(problem, fcn.graded(1, 12, 2), fast=fast):
        x, u = nodal(step.u)
        side = x[:, 0] < 1e-12
        assert u[side] == pytest.approx(np.cos(5 * step.t) + step.t * x[side, 1] ** 2, abs=1e-13)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_the_flux_from_a_loaded_slab_is_second_order(alpha):
    expected = invert(lambda s: mpmath.tanh(s ** (alpha / 2) / 2) * s ** (alpha / 2 - 1), 0.1)
    errors = []
    for n in (20, 40):
        problem = fcn.Problem(fcn.box([n]), alpha, initial=1)
        flux = fcn.solve(problem, fcn.graded(0.1, 2 * n, 4), {"q": fcn.Flux("xmin")}).series["q"]
        errors.append(flux[-1] - expected)
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "more", [{}, {"lumped": True}, {"velocity": [30, 10]}, {"degree": 2}], ids=str
)
def test_the_discrete_balance_closes(more):
    boundary = {"xmin": fcn.Dirichlet("t"), "ymin": fcn.Dirichlet(0), "xmax": fcn.Robin(3, "t")}
    problem = fcn.Problem(fcn.box([7, 6]), 0.6, initial=1, source="2*t", boundary=boundary, **more)
    sides = ["xmin", "xmax", "ymin", "ymax"]
    observe = {side: fcn.Flux(side, at="offset") for side in sides} | {"total": fcn.Total()}
    solution = fcn.solve(problem, fcn.graded(1, 40, 2), observe)
    stored = analysis.kernels(solution.times, 0.6) @ np.diff(solution.series["total"])
    outflow = sum(solution.series[side] for side in sides)[1:]
    assert stored + outflow == pytest.approx(2 * solution.offset_times[1:], abs=1e-7)
