"""Solving on meshes from files: curved, refined, with inner boundaries, and public ones."""

import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import largest_gap, mittag_leffler, orders
from support.mesh_checks import FACTS, PUBLIC
from support.paths import MESHES


@pytest.mark.parametrize("name", FACTS)
def test_every_public_mesh_solves(name):
    domain = fcn.read_mesh(PUBLIC / name)
    held = fcn.Problem(
        domain,
        0.5,
        source="t^0.5/gamma(1.5)*(x - 2*y)",
        boundary={"*": fcn.Dirichlet("t*(x - 2*y)")},
        degree=2,
    )
    observe = {"error": fcn.Error("t*(x - 2*y)"), "norm": fcn.Norm()}
    series = fcn.solve(held, fcn.uniform(1, 3), observe).series
    assert series["error"].max() < 1e-7 * series["norm"].max()

    closed = fcn.Problem(domain, 0.5, initial=1, kappa=-1, boundary={})
    total = fcn.solve(closed, fcn.graded(1, 40, 3), {"total": fcn.Total()}).series["total"]
    assert total[0] == pytest.approx(FACTS[name]["measure"] or total[0], rel=1e-10)
    assert total[-1] / total[0] == pytest.approx(mittag_leffler(0.5, -1), rel=1e-3)

    cooled = fcn.Problem(domain, 0.5, source="1 + x*t", boundary={"*": fcn.Robin(1, 0)})
    runs = [fcn.march(cooled, fcn.graded(1, 12, 2), fast=fast) for fast in (True, False)]
    assert largest_gap(*runs) < 1e-7


@pytest.mark.parametrize(("name", "degree"), [("triangle_2", 2), ("quadrilateral_2", 2)])
def test_curved_cells_keep_the_order_and_their_tags_under_refinement(name, degree):
    exact, errors = "t*sin(2*x)*cos(y)", []
    for times in (2, 3):
        problem = fcn.Problem(
            fcn.read_mesh(MESHES / f"{name}.msh").refine(times),
            0.5,
            source="(t^0.5/gamma(1.5) + 5*t)*sin(2*x)*cos(y)",
            boundary={"inlet": fcn.Neumann("-2*t*cos(y)"), "*": fcn.Dirichlet(exact)},
            degree=degree,
        )
        errors.append(fcn.solve(problem, [0, 0.5, 1], {"e": fcn.Error(exact)}).series["e"][-1])
    assert orders(errors) == pytest.approx(degree + 1, abs=0.15)


def test_a_value_held_inside_the_body():
    """Each half is a slab that is held at one end and insulated at the other."""
    problem = fcn.Problem(
        fcn.read_mesh(MESHES / "triangle_1.msh").refine(3),
        0.5,
        initial="abs(sin(pi*(x - 0.5)))",
        boundary={"séparation": fcn.Dirichlet(0)},
        degree=2,
    )
    total = fcn.solve(problem, end=1, observe={"total": fcn.Total()}).series["total"]
    assert total[-1] == pytest.approx(2 / np.pi * mittag_leffler(0.5, -(np.pi**2)), rel=2e-3)
