"""Projections of the initial data, against Mittag-Leffler series."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from support.answers import nodal, orders, sine_series

pytestmark = pytest.mark.long
STARTS = {
    "smooth": ("x*(1 - x)", "ritz", lambda k: 4 * (1 - (-1.0) ** k) / (k * np.pi) ** 3),
    "step": (
        "where(0.25 < x < 0.5, 1, 0)",
        "l2",
        lambda k: 2 * (np.cos(k * np.pi / 4) - np.cos(k * np.pi / 2)) / (k * np.pi),
    ),
    "off the boundary value": (1, "l2", lambda k: 2 * (1 - (-1.0) ** k) / (k * np.pi)),
}


def error(start, alpha, cells, grid, **options):
    initial, projection, coefficient = STARTS[start]
    solution = fcn.solve(fcn.Problem(fcn.box([cells]), alpha, initial=initial), grid, **options)
    assert solution.statistics.projection == projection
    x, u = nodal(solution.u)
    return np.abs(u - sine_series(coefficient, alpha, x[:, 0], grid[-1], modes=20_000)).max()


@pytest.mark.parametrize("alpha", [0.3, 0.7, 0.99, 1])
@pytest.mark.parametrize("start", STARTS)
def test_second_order_against_the_series(start, alpha):
    errors = [error(start, alpha, n, fcn.graded(0.1, 8 * n, 4)) for n in (32, 64)]
    assert errors[1] < 1e-4
    assert orders(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("alpha", [0.99, 1])
@pytest.mark.filterwarnings("ignore:sign lost")
def test_a_rough_start_does_not_ring_on_a_uniform_grid(alpha):
    start = "off the boundary value"
    errors = [error(start, alpha, 400, fcn.uniform(0.1, steps)) for steps in (20, 40)]
    assert errors[1] < 5e-4
    assert orders(errors) > (1.9 if alpha == 1 else 1)  # below 1, uniform steps lose an order
    assert error(start, alpha, 400, fcn.uniform(0.1, 40), damped_steps=0) > 0.1


def projection_of(initial, domain=None, **more):
    problem = fcn.Problem(domain or fcn.box([5, 4]), 0.5, initial=initial, **more)
    return fcn.solve(problem, fcn.uniform(1, 1)).statistics.projection


def test_the_automatic_choice():
    assert projection_of(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])) == "ritz"
    assert projection_of(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3) == "l2"
    assert projection_of(lambda x: x[0] + 0.1 * (x[1] > 0.3), boundary={}) == "l2"
    assert projection_of(1, boundary={}) == "ritz"
    assert projection_of("x", boundary={"xmax": fcn.Dirichlet("1 + t")}) == "ritz"
    assert projection_of("x", boundary={"xmax": fcn.Dirichlet(2)}) == "l2"
    assert projection_of("x^-0.25", boundary={}) == "l2"
    domain = fcn.box([5, 4])
    jumpy = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    assert projection_of(jumpy, domain) == "l2"


def test_each_projection_has_its_defining_property():
    def start(projection):
        problem = fcn.Problem(fcn.box([2]), 0.5, initial="x*(1 - x)", projection=projection)
        return fcn.solve(problem, fcn.uniform(1, 1), {"u": fcn.Probe([0.5])}).series["u"][0]

    # With one hat function φ: ∫ u0 φ = 5/48 and ∫ φ² = 1/3. In 1D Ritz interpolates.
    assert [start(name) for name in ("l2", "ritz", "interpolate")] == pytest.approx(
        [5 / 16, 0.25, 0.25]
    )
    # On 2 × 2 squares, ∫ ∇u0·∇φ = ∫ −Δu0 φ = 5/24 and ∫ |∇φ|² = 4, unlike the nodal 1/16.
    problem = fcn.Problem(fcn.box([2, 2]), 0.5, initial="x*(1 - x)*y*(1 - y)")
    assert fcn.solve(problem, fcn.uniform(1, 1), {"u": fcn.Probe([0.5, 0.5])}).series["u"][
        0
    ] == pytest.approx(5 / 96)


def test_an_unsuitable_ritz_projection_is_not_silent():
    with pytest.warns(fcn.AccuracyWarning, match="Ritz"):
        projection_of(1, projection="ritz")


def test_all_kinds_of_data_give_the_same_run():
    domain = fcn.box([6, 5])
    x = ufl.SpatialCoordinate(domain.mesh)
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 1 + x[0] * x[1])
    kinds = [
        "1 + x*y",
        lambda x: 1 + x[0] * x[1],
        lambda x, t: 1 + x[0] * x[1],
        1 + x[0] * x[1],
        function,
    ]
    results = []
    for data in kinds:
        boundary = {"xmax": fcn.Dirichlet(data), "ymax": fcn.Robin(data, data)}
        problem = fcn.Problem(
            domain, 0.5, initial=data, source=data, kappa=data, diffusivity=data, boundary=boundary
        )
        results.append(nodal(fcn.solve(problem, fcn.graded(0.1, 6, 2)).u)[1])
    assert np.ptp(results, axis=0).max() < 1e-8
