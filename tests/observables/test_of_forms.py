"""Observables of forms, against the closed forms of linear fields."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from support.answers import COMM
from support.elements import ELEMENTS, ramp, ramp_on
from support.models import space, two_regions

GRID = fcn.uniform(1, 4)


def assert_series(problem, expected):
    """`expected` pairs each observable with its values as a function of t, or its slope in t."""
    run = fcn.solve(problem, GRID, {str(i): entry for i, (entry, _) in enumerate(expected)})
    for (entry, wanted), values in zip(expected, run.series.values(), strict=True):
        wanted = wanted(run.times) if callable(wanted) else wanted * run.times
        assert values == pytest.approx(wanted, abs=1e-7 * np.abs(wanted).max()), entry


def norm(model, dimension):
    """That of the solution at t = 1 on the unit box, from its mean and its variance."""
    means = model.at([0.5] * dimension)
    return np.sqrt((means**2).sum() + (model.slopes[:, :dimension] ** 2).sum() / 12)


@pytest.mark.parametrize("name", ELEMENTS)
def test_each_observable_on_each_element(name):
    model, dimension = ramp(name), len(ELEMENTS[name][0])
    u, t = model.problem.u, model.problem.time
    first = u[(0,) * len(u.ufl_shape)] if u.ufl_shape else None
    inside, on_facets = [0.3, 0.6, 0.7][:dimension], [0.5] * dimension
    twice = [f"2*t*(1 + {' + '.join(map('{}*{}'.format, row, 'xyz'[:dimension]))})"
             for row in model.slopes]  # fmt: skip
    expected = [
        (fcn.Mean(of=first), model.at(on_facets)[0, 0]),
        (fcn.Total(weight=t, of=first), lambda t: t**2 * model.at(on_facets)[0, 0]),
        (fcn.Minimum(of=first), 1),
        (fcn.Maximum(of=first), model.at([1] * dimension)[0, 0]),
        (fcn.Probe(inside, of=first), model.at(inside)[0, 0]),
        (fcn.Probe(on_facets, of=first), model.at(on_facets)[0, 0]),
        (fcn.Norm(), norm(model, dimension)),
        (fcn.Error(twice if u.ufl_shape else twice[0]), norm(model, dimension)),
    ]
    assert_series(model.problem, expected)


def test_parts_derivatives_and_nonlinear_expressions():
    model = ramp("nested")
    u, t = model.problem.u, model.problem.time
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    darcy, velocity, last = ufl.split(u)
    flux, (a, b) = ufl.as_vector([darcy[1], darcy[2]]), model.slopes[5, :2]
    exact = ufl.as_vector([model.exact[3] + 3 * t, model.exact[4] + 4 * t])
    jump = ufl.conditional(x[1] < 0.5, 1, 10) * last
    expected = [
        (fcn.Total(of=ufl.div(flux)), model.slopes[1, 0] + model.slopes[2, 1]),
        (fcn.Probe([0.8, 0.6], of=flux[1]), model.at([0.8, 0.6])[0, 2]),
        (fcn.Error(exact, of=velocity), 5),
        (fcn.Total(of=last**2), lambda t: t**2 * ((1 + a / 2 + b / 2) ** 2 + (a**2 + b**2) / 12)),
        (fcn.Probe([0.3, 0.6], of=t * last), lambda t: t**2 * (1 + 0.3 * a + 0.6 * b)),
        (fcn.Probe([0.3, 0.5], of=jump), 5.5 * (1 + 0.3 * a + 0.5 * b)),
    ]
    assert_series(model.problem, expected)


def test_a_scalar_form_has_regions_and_data_that_hold_its_time():
    domain = two_regions(8)
    model = ramp_on(space(domain, 1))
    u, t, x = model.problem.u, model.problem.time, ufl.SpatialCoordinate(domain.mesh)[0]
    narrow = "exp(-((x - 0.3)/1e-3)^2)/(1e-3*sqrt(pi))"
    expected = [
        (fcn.Total("left"), 0.625),
        (fcn.Total(weight={"left": t, "right": 0}), lambda t: 0.625 * t**2),
        (fcn.Mean("right"), 1.75),
        (fcn.Minimum("right"), 1.5),
        (fcn.Maximum("left", of=ufl.conditional(x < 0.5, 1, 10) * u), 1.5),
        (fcn.Norm("left"), np.sqrt(19 / 24)),
        (fcn.Error(model.exact + t**2, "left"), lambda t: t**2 * np.sqrt(0.5)),
    ]
    problem = fcn.FormProblem(model.problem.F, u, time=t, domain=domain)
    assert_series(problem, expected)
    observe = {"u": fcn.Total(weight=narrow), "of": fcn.Total(weight=narrow, of=2 * u)}
    series = fcn.solve(problem, GRID, observe).series
    assert [series["u"][-1], series["of"][-1]] == pytest.approx([1.3, 2.6], rel=1e-3)


def test_integrals_on_a_manifold():
    cells = np.column_stack([np.arange(6), 1 + np.arange(6)])[: 6 * (COMM.rank == 0)]
    points = np.outer(np.linspace(0, 1, 7), [3.0, 4.0])[: 7 * (COMM.rank == 0)]
    shape = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(2,)))
    line = dolfinx.mesh.create_mesh(COMM, cells=cells, x=points, e=shape)
    model = ramp_on(fem.functionspace(line, ("P", 1)))
    middle = model.at([1.5, 2])[0, 0]
    assert_series(model.problem, [(fcn.Total(), 5 * middle), (fcn.Mean(), middle)])
    for entry in fcn.Probe([1.5, 2]), fcn.Total(weight="x"):
        with pytest.raises(fcn.InputError, match="manifold"):
            fcn.solve(model.problem, GRID, {"u": entry})


def test_what_cannot_be_observed_is_refused():
    problem = ramp("tensor").problem
    u, mesh = problem.u, problem.u.function_space.mesh
    faults = [
        *((kind(), r"shape \(2, 2\).*of=") for kind in (fcn.Total, fcn.Mean, fcn.Minimum)),
        (fcn.Probe([0, 0], of=u[0, :]), r"of has values of shape \(2,\)"),
        (fcn.Probe([2, 0], of=u[0, 0]), "outside the mesh"),
        (fcn.Error([0, 0]), "got 2 value.*expected 4"),
        (fcn.Norm(of="u"), "expected a UFL expression"),
        (fcn.Norm(of=fem.Function(u.function_space)), "does not hold the u"),
        (fcn.Norm(of=fcn.Dt(u, 0.5)), "holds Dt"),
        (fcn.Norm(of=u * ufl.FacetNormal(mesh)), "on facets"),
        (fcn.Total(weight=u[0, 0], of=u[0, 0]), "weight: it holds u"),
        (fcn.Flux(), "needs a Problem"),
    ]
    for entry, cause in faults:
        with pytest.raises(fcn.InputError, match=cause):
            fcn.solve(problem, GRID, {"u": entry})
    with pytest.raises(fcn.InputError, match="needs a FormProblem"):
        fcn.solve(fcn.Problem(fcn.box([4]), 0.5), GRID, {"u": fcn.Total(of=u[0, 0])})
