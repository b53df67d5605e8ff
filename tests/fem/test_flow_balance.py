"""Flows that make or lose mass are warned of, and those that only move it are not."""

import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from support.paths import ROOT

AQUIFER = ROOT / "meshes" / "aquifer.msh"
INLET, OPEN = {"xmin": fcn.Dirichlet(1)}, {"*": fcn.Dirichlet(0)}
DIVERGENCE, ENTERS = "divergence is not zero", "enters through an insulated boundary"


def complaints(domain, velocity, boundary=INLET, **data):
    domain = fcn.box(domain) if isinstance(domain, list) else domain
    problem = fcn.Problem(domain, 0.7, velocity=velocity, boundary=boundary, **data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fcn.solve(problem, fcn.uniform(1, 2))
    said = [str(entry.message) for entry in caught if entry.category is fcn.AccuracyWarning]
    return [text for text in said if "too fast for the grid" not in text]


def rounded(cells, twist=0):
    """The unit disc, or a pipe on it whose wall's facets the twist tilts."""
    domain = fcn.box(cells)
    points = domain.mesh.geometry.x
    x, y = 2 * points[:, :2].T - 1
    z = (x * np.sqrt(1 - y**2 / 2) + 1j * y * np.sqrt(1 - x**2 / 2)) * np.exp(twist * points[:, 2])
    points[:, 0], points[:, 1] = z.real, z.imag
    return domain


@pytest.mark.parametrize(
    ("cells", "velocity", "more", "message"),
    [
        ([8, 8], ["1 + 0.05*x", 0], {}, DIVERGENCE),
        ([20], "where(x < 0.5, 1, 0.8)", {}, rf"{DIVERGENCE} near \(0.5\)"),
        ([20], "where(x < 0.5, 1e-20, 0)", {"degree": 2}, rf"{DIVERGENCE} near \(0.5\)"),
        ([8, 8], ["sin(2*pi*x)", 0], {"boundary": {}}, DIVERGENCE),
        ([8], 1, {"coordinates": "spherical", "boundary": {}}, DIVERGENCE),
        ([8], "1 + x*(abs(t - 0.7) < 1e-6)", {}, f"{DIVERGENCE} .* at t = 0.7,"),
        ([8], lambda x, t: 1 + x[0] * (t > 0.5), {}, DIVERGENCE),
        ([3, 3, 3], lambda x: [1 + 0 * x[0], 0 * x[0], x[2]], {}, DIVERGENCE),
        ([8], -1, {}, rf"{ENTERS} near \(1\).*Dirichlet"),
        ([8], 1, {"boundary": {"xmin": fcn.Neumann(0)}}, rf"{ENTERS} near \(0\)"),
        ([8], "cos(2*t)", {}, rf"{ENTERS} near \(1\) at t = 0.8"),
        ([8, 8], [1, 0.05], {}, rf"{ENTERS} near \([.\d]+, 0\)"),
        (
            [10, 10],
            [1, 0],
            {"boundary": {"x < 1e-9 and y > 0.05": fcn.Dirichlet(1)}},
            rf"{ENTERS} near \(0, 0.05\)",
        ),
    ],
)
def test_a_flow_that_breaks_the_balance_warns_once(cells, velocity, more, message):
    (complaint,) = complaints(cells, velocity, **more)
    assert re.search(message, complaint)


def test_a_flow_that_jumps_between_regions_warns():
    velocity, inlet = {"sand": [1, 0], "clay": [0.8, 0]}, {"inlet": fcn.Dirichlet(1)}
    (complaint,) = complaints(fcn.read_mesh(AQUIFER), velocity, inlet)
    assert DIVERGENCE in complaint


@pytest.mark.parametrize(("coordinates", "power"), [("cylindrical", 1), ("spherical", 2)])
def test_a_radial_flow_must_slow_down(coordinates, power):
    shell = fcn.box([4], origin=[0.05])
    assert not complaints(shell, f"1/x^{power}", coordinates=coordinates)
    (complaint,) = complaints(shell, f"1/x^{power - 1}", coordinates=coordinates)
    assert DIVERGENCE in complaint


@pytest.mark.parametrize(
    ("cells", "velocity", "more"),
    [
        ([3, 3], ["y*(1 - y)*(1 + t)", 0], {}),
        ([2, 2], ["-sin(pi*x)*cos(pi*y)", "cos(pi*x)*sin(pi*y)"], {"boundary": {}}),
        ([5, 5], ["-y", "x"], {"boundary": OPEN}),
        (
            [8, 8],
            ["where(y < 0.13 + x/2, 2, 0)", "where(y < 0.13 + x/2, 1, 0)"],
            {"boundary": OPEN},
        ),
        (
            [4, 4],
            ["x", "-2*y"],
            {"boundary": {"ymax": fcn.Dirichlet(1)}, "coordinates": "cylindrical"},
        ),
    ],
)
def test_a_flow_without_divergence_is_quiet(cells, velocity, more):
    assert not complaints(cells, velocity, **more)


def test_a_flow_along_a_faceted_wall_is_quiet():
    assert not complaints(rounded([3, 3]), ["-y", "x"], {})
    assert not complaints(rounded([3, 3, 3], 0.5j), ["-y", "x", 1], {"zmin": fcn.Dirichlet(1)})
    (complaint,) = complaints(rounded([3, 3]), [1, 0], {})
    assert ENTERS in complaint


def test_a_computed_darcy_flow_is_quiet():
    domain, inlet = fcn.read_mesh(AQUIFER), {"inlet": fcn.Dirichlet(1)}
    conductivity = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    conductivity.x.array[:] = 1
    conductivity.x.array[domain.cells("clay")] = 1e-3
    ends = inlet | {"outlet": fcn.Dirichlet(0)}
    problem = fcn.Problem(domain, 1, diffusivity=conductivity, boundary=ends)
    head = fcn.solve(problem, fcn.uniform(1e9, 2), scheme="l1").u
    assert not complaints(domain, -conductivity * ufl.grad(head), inlet)
    (complaint,) = complaints(domain, -ufl.grad(head), inlet)
    assert DIVERGENCE in complaint


def test_the_cures_that_are_named_keep_the_mass():
    cures = [
        {"velocity": "x*(1 - x)", "kappa": "2*x - 1", "boundary": {}},
        {"velocity": "1 - x", "kappa": 1, "boundary": {"xmin": fcn.Robin(1, 0)}},
    ]
    for cure in cures:
        problem = fcn.Problem(fcn.box([20]), 0.7, initial="2*x", **cure)
        totals = fcn.solve(problem, fcn.graded(1, 10, 2), {"total": fcn.Total()}).series["total"]
        assert totals == pytest.approx(1, rel=1e-6)
