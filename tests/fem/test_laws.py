"""Diffusivities, reactions and boundary fluxes that hold u."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from fcn_fem.fem.assembling import assembler_of
from fcn_fem.fem.nonlinear import compiling
from support.answers import COMM, largest_gap, mittag_leffler, orders

GROWTH = "mittag_leffler(0.5, t^0.5)"
EVERY_FUNCTION = (
    "sin(u) + cos(u)*tan(u) + sinh(u)/cosh(x*u) + tanh(u)^2 + log(u) + log10(1 + u) + 2^u + u^x"
    " + sqrt(u) + u^1.5 + abs(u - 2) + asin(u) + acos(u/2) + atan(u) + atan2(u, 1 + u^2) + erf(u)"
    " + erfc(2*u) + min(u, x) + max(u^3, t) + sign(u)*where(u > 2 or not u < 3, 0, exp(-u))"
)


def swelling(cells, **more):
    """u = e^x·E_0.5(t^0.5), for which (u·u′)′ = 2u²."""
    given = {"initial": "exp(x)", "diffusivity": "u", "reaction": "u - 2*u^2", "degree": 3}
    return fcn.Problem(fcn.box(cells), 0.5, **given | more)


@pytest.mark.parametrize(
    "right",
    [
        fcn.Dirichlet(f"exp(x)*{GROWTH}"),
        fcn.Neumann(f"2*(exp(x)*{GROWTH})^2 - u^2"),
        fcn.Robin("u", f"2*exp(x)*{GROWTH}"),
    ],
    ids=lambda condition: type(condition).__name__,
)
def test_second_order_with_a_diffusivity_and_a_condition_in_u(right):
    problem = swelling([12], boundary={"xmin": fcn.Dirichlet(GROWTH), "xmax": right})
    observe = {"error": fcn.Error(f"exp(x)*{GROWTH}"), "flux": fcn.Flux("xmax")}
    runs = [fcn.solve(problem, fcn.graded(1, n, 4), observe).series for n in (20, 40, 80)]
    assert orders([run["error"][-1] for run in runs]) == pytest.approx(2, abs=0.2)
    assert runs[-1]["flux"][-1] == pytest.approx(-((math.e * mittag_leffler(0.5, 1)) ** 2), 2e-3)


def test_second_order_in_space_with_a_matrix_and_a_flux_through_a_corner():
    exact = f"exp(x)*{GROWTH}"
    diffusivity = [["u", "0.1*u"], ["0.1*u", "1 + u^2"]]
    observe = {"error": fcn.Error(exact), "flux": fcn.Flux("xmax")}
    problems = [
        swelling([n, n], degree=1, diffusivity=diffusivity, boundary=fcn.Dirichlet(exact))
        for n in (8, 16)
    ]
    runs = [fcn.solve(problem, fcn.graded(0.01, 24, 4), observe).series for problem in problems]
    flux = -((math.e * mittag_leffler(0.5, 0.1)) ** 2)
    assert orders([run["error"][-1] for run in runs]) == pytest.approx(2, abs=0.2)
    assert orders([run["flux"][-1] - flux for run in runs]) > 1.7


@pytest.mark.long
@pytest.mark.parametrize("lumped", [False, True])
def test_a_porous_medium_spreads_as_barenblatt_found(lumped):
    exact = "max(0.2 - x^2/(6*(t + 0.1)^(2/3)), 0)/(t + 0.1)^(1/3)"
    problem = fcn.Problem(
        fcn.box([100], [2]), 1, initial=exact, diffusivity="u", boundary={}, lumped=lumped
    )
    series = fcn.solve(
        problem, fcn.graded(1, 30, 2), {"e": fcn.Error(exact), "m": fcn.Total()}
    ).series
    assert series["e"][-1] < 1e-3
    assert series["m"] == pytest.approx(series["m"][0], rel=1e-8)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize(
    ("cell", "coordinates"), [("triangle", "cartesian"), ("quadrilateral", "cylindrical")]
)
def test_laws_that_are_linear_equal_the_linear_terms(cell, coordinates, lumped):
    domain = fcn.box([5, 4], cell=cell)
    shared = {
        "initial": "1 + x*y",
        "coordinates": coordinates,
        "lumped": lumped,
        "velocity": [0, -30],
    }
    plain = {
        "diffusivity": "1 + x*t",
        "kappa": -2,
        "boundary": {"ymax": fcn.Robin(lambda x, t: 31 + t, 1.5)},
    }
    laws = {
        "diffusivity": "1 + x*t + 0*u",
        "reaction": "-2*u",
        "boundary": {"ymax": fcn.Robin(lambda x, t: 31 + t, "1.5 + 0*u")},
    }
    problems = [
        fcn.Problem(domain, 0.6, projection="interpolate", **shared, **each)
        for each in (plain, laws)
    ]
    runs = [fcn.march(problem, fcn.graded(1, 8, 3), damped_steps=0) for problem in problems]
    assert largest_gap(*runs) < (1e-2 if lumped else 1e-8)  # a lumped law is upwinded at the nodes


def test_the_load_is_the_formula_and_the_jacobian_its_derivative():
    problem = fcn.Problem(fcn.box([7]), 1, initial=0.5, reaction=EVERY_FUNCTION, boundary={})
    system = assembler_of(problem)(1.0)
    space, laws = system.space, system.nonlinearity
    u = 0.3 + 0.4 * space.functions.tabulate_dof_coordinates()[:, 0]
    formula = problem._model.laws.reaction
    right = space.load(system.blocks, lambda b: (formula(u=b.values(u), x=b.x[0], t=0.1), None))
    assert laws.load(u, 0.1) == pytest.approx(right, rel=1e-13)
    laws.jacobian(u, 0.1)  # roots take their tangent once the iterates have settled
    change = (laws.load(u * (1 + 1e-6), 0.1) - laws.load(u * (1 - 1e-6), 0.1)) / 2e-6
    assert space.product(laws.jacobian(u, 0.1), u) == pytest.approx(change, rel=1e-7)


def test_other_numbers_compile_nothing():
    domain, counts = fcn.box([4]), []
    for k, rate in (1, 1), (0.37, 1), (2, 0):
        problem = fcn.Problem(domain, 1, initial=1, reaction=f"-{rate}*u/({k} + u)", boundary={})
        fcn.solve(problem, fcn.uniform(0.1, 2))
        counts.append(len(compiling._modules))
    assert counts[0] == counts[-1]


def test_a_diffusivity_that_turns_negative_is_named():
    problem = fcn.Problem(fcn.box([8]), 1, diffusivity="1 - u", source="1 + x", boundary={})
    with pytest.raises(fcn.SolverError, match=r"diffusivity: got -.* expected 0 or more") as caught:
        fcn.solve(problem, fcn.uniform(2, 40))
    assert 0.4 < caught.value.time < 0.7


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"diffusivity": [["u", "u"], [0, 1]]}, "diffusivity: the matrix is not symmetric"),
        ({"diffusivity": "floor(u)"}, "diffusivity: floor cannot be applied to u"),
        ({"velocity": ["u", 0]}, "velocity: it holds the solution"),
        ({"boundary": fcn.Neumann("v")}, "unknown name 'v'"),
    ],
)
def test_bad_laws_are_named(given, message):
    with pytest.raises(fcn.InputError, match=message):
        fcn.Problem(fcn.box([2, 2]), 1, **given)


def test_a_law_that_switches_off_leaves_no_stale_jacobian():
    law = "-where(t < 0.5, 1e7, 0)*(u - 1)^3 - where(t < 0.5, 1e7, 0)*(u - 1) - u"
    problem = fcn.Problem(fcn.box([4]), 1, initial=1, reaction=law, boundary={})
    mean = fcn.solve(problem, fcn.uniform(1, 50), {"u": fcn.Mean()}).series["u"]
    assert mean[-1] == pytest.approx(np.exp(-0.5), rel=1e-3)


@pytest.mark.long
def test_many_predicted_steps_are_the_same_on_all_ranks():
    def norms(comm):
        given = {"initial": "x*(1 - x)", "reaction": "9*u*(1 - u)", "diffusivity": "0.1 + u"}
        problem = fcn.Problem(fcn.box([51], comm=comm), 0.8, **given)
        return fcn.solve(problem, fcn.graded(1, 600, 2), {"norm": fcn.Norm()}).series["norm"]

    assert norms(COMM) == pytest.approx(norms(MPI.COMM_SELF), abs=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("cells", [[600], [300, 7]], ids=str)
def test_the_far_tail_of_a_front_seeds_nothing(cells):
    """What is left at 1e-20 would have grown to the size of the front by the end."""
    domain = fcn.box(cells, [120, 2][: len(cells)])
    problem = fcn.Problem(domain, 1, initial="exp(-x^2)", reaction="u*(1 - u)", boundary={})
    runs = [fcn.march(problem, fcn.uniform(50, 125), fast=fast) for fast in (True, False)]
    assert largest_gap(*runs) < 1e-6


def test_a_component_that_feeds_another_is_not_taken_for_growth():
    """Growth from a far tail calls for solves to seven digits, which take many more iterations."""
    domain = fcn.box([40, 40])
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    u.interpolate(lambda x: np.array([np.exp(-200 * (x[0] ** 2 + x[1] ** 2)), 0 * x[0]]))
    v, binding = ufl.TestFunction(u.function_space), 50 * u[0] * (1 - u[1]) - u[1]
    F = ufl.inner(fcn.Dt(u, 0.7), v) + 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))
    problem = fcn.FormProblem((F + binding * (v[0] - v[1])) * ufl.dx(degree=2), u)
    statistics = fcn.solve(problem, fcn.graded(2, 100, 3)).statistics
    assert statistics.iterations < 5 * statistics.solves
