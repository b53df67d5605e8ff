"""Coefficients, regions, symmetries and units."""

import mpmath
import numpy as np
import pytest
from dolfinx import mesh
from scipy import special

import fcn_fem as fcn
from support.answers import invert, mittag_leffler, nodal, orders

pytestmark = pytest.mark.long


def layered(cells, size=1.0):
    """An interval whose halves are the regions "core" and "coat"."""
    grid = fcn.box([cells], [size]).mesh
    index_map = grid.topology.index_map(1)
    local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    grid.topology.create_connectivity(1, 1)
    outer = mesh.compute_midpoints(grid, 1, local)[:, 0] > size / 2
    tags = mesh.meshtags(grid, 1, local, 1 + outer.astype(np.int32))
    return fcn.Domain(grid, tags, region_names={"core": 1, "coat": 2})


def coated(domain, diffusivity, size=1.0, **more):
    return fcn.Problem(
        domain,
        0.6,
        initial={"core": 1, "coat": 0},
        boundary={f"x > {0.999 * size}": fcn.Dirichlet(0)},
        diffusivity={"core": diffusivity, 2: diffusivity / 1e4},
        **more,
    )


def test_two_layers_with_a_ratio_of_ten_thousand():
    def core_total(s):
        inner, outer = (mpmath.sqrt(s**0.6 / d) for d in (1, 1e-4))
        into_core, into_coat = inner * mpmath.tanh(inner / 2), 1e-4 * outer / mpmath.tanh(outer / 2)
        return 0.5 / s - into_core * into_coat / (into_core + into_coat) / s / s**0.6

    errors = []
    for n in (40, 80):
        solution = fcn.solve(
            coated(layered(n), 1), fcn.graded(1e5, 4 * n, 4), {"m": fcn.Total("core")}
        )
        errors.append(solution.series["m"][-1] - invert(core_total, 1e5))
    assert abs(errors[1]) < 1e-5
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("kind", ["graded", "adaptive"])
def test_si_units_give_the_dimensionless_twin(kind, fast):
    def run(size, end, diffusivity, amount):
        rate = end**-0.6
        problem = coated(layered(20, size), diffusivity, size, kappa=-rate, source=amount * rate)
        problem = problem.replace(initial={"core": amount, "coat": 0}, coordinates="spherical")
        observe = {"mean": fcn.Mean(), "probe": fcn.Probe([0.6 * size]), "flux": fcn.Flux()}
        grid = fcn.graded(end, 40, 4) if kind == "graded" else fcn.adaptive(end, 1e-2)
        series = fcn.solve(problem, grid, observe, fast=fast).series
        return np.array([series["mean"], series["probe"], series["flux"] / rate / size**3]) / amount

    si, twin = run(1e-6, 1e7, 1e-14, 1e-9), run(1, 1, 1e-14 * 1e7**0.6 / 1e-12, 1)
    assert si == pytest.approx(twin, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("alpha", [0.3, 1])
def test_an_insulated_body_keeps_its_total(alpha, fast):
    problem = fcn.Problem(
        fcn.box([20, 20]),
        alpha,
        initial="where(x < 0.33, 1, 0)",
        diffusivity="1 + 99*x*y",
        capacity="1 + y",
        boundary={},
    )
    observe = {"total": fcn.Total(weight="1 + y")}
    total = fcn.solve(problem, fcn.graded(1e4, 80, 6), observe, fast=fast).series["total"]
    assert total[0] == pytest.approx(0.33 * 1.5, rel=0.01)
    assert np.abs(total / total[0] - 1).max() < 1e-10


def manufactured_errors(arguments, operator, cells=(8, 16)):
    """For u = (1 + t²) g with g = sin(x + 2y), given the other terms divided by 1 + t²."""
    exact, capacity = "(1 + t^2)*sin(x + 2*y)", arguments.get("capacity", 1)
    source = f"({capacity})*2*t^1.5/gamma(2.5)*sin(x + 2*y) + (1 + t^2)*({operator})"
    errors = []
    for n in cells:
        problem = fcn.Problem(
            fcn.box([n, n]),
            0.5,
            initial=exact,
            source=source,
            boundary={"*": fcn.Dirichlet(exact)},
            **arguments,
        )
        errors.append(
            fcn.solve(problem, fcn.uniform(1, n), {"e": fcn.Error(exact)}).series["e"].max()
        )
    return errors


@pytest.mark.parametrize(
    ("arguments", "operator"),
    [
        ({"diffusivity": "1 + x*t"}, "5*(1 + x*t)*sin(x + 2*y) - t*cos(x + 2*y)"),
        ({"diffusivity": "exp(x*t)"}, "exp(x*t)*(5*sin(x + 2*y) - t*cos(x + 2*y))"),
        ({"diffusivity": [[2, 0.5], [0.5, "1 + t"]]}, "(8 + 4*t)*sin(x + 2*y)"),
        ({"diffusivity": [3, 1]}, "7*sin(x + 2*y)"),
        ({"diffusivity": lambda x: [[3, 0], [0, 1 + x[0]]]}, "(7 + 4*x)*sin(x + 2*y)"),
        ({"capacity": "20 + 10*y*sin(3*t)", "kappa": "x - t"}, "(5 - x + t)*sin(x + 2*y)"),
        ({"velocity": ["y*t", 2]}, "5*sin(x + 2*y) + (y*t + 4)*cos(x + 2*y)"),
        ({"lumped": True, "kappa": -3}, "8*sin(x + 2*y)"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_varying_coefficients_are_second_order(arguments, operator):
    assert orders(manufactured_errors(arguments, operator)) == pytest.approx(2, abs=0.12)


@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_release_from_a_cylinder_and_a_sphere(coordinates):
    is_cylinder = coordinates == "cylindrical"
    roots = special.jn_zeros(0, 2000) if is_cylinder else np.pi * np.arange(1, 2001)
    left = np.sum(
        (4 if is_cylinder else 6) / roots**2 * mittag_leffler(0.7, -(roots**2) * 0.05**0.7)
    )
    errors = []
    for n in (20, 40):
        problem = fcn.Problem(fcn.box([n]), 0.7, initial=1, coordinates=coordinates)
        observe = {"total": fcn.Total(), "left": "total / total_0"}
        series = fcn.solve(problem, fcn.graded(0.05, 4 * n, 4), observe).series
        assert series["total"][0] == pytest.approx(np.pi if is_cylinder else 4 * np.pi / 3)
        errors.append(series["left"][-1] - left)
    assert orders(errors) == pytest.approx(2, abs=0.15)


def test_a_finite_cylinder_decays_as_its_bessel_mode():
    root = special.jn_zeros(0, 1)[0]

    def mode(x):
        return special.j0(root * x[0]) * np.sin(np.pi * x[1])

    decay, errors = mittag_leffler(0.5, -(root**2 + np.pi**2) * 0.1), []
    for n in (10, 20):
        problem = fcn.Problem(fcn.box([n, n]), 0.5, initial=mode, coordinates="cylindrical")
        observe = {"e": fcn.Error(lambda x: decay * mode(x))}
        errors.append(fcn.solve(problem, fcn.graded(0.01, 2 * n, 4), observe).series["e"][-1])
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.filterwarnings("ignore:sign lost")
def test_lumping_keeps_the_first_steps_positive():
    def lowest(lumped):
        problem = fcn.Problem(fcn.box([12, 12]), 0.5, initial="where(x < 0.5, 1, 0)", lumped=lumped)
        return fcn.solve(problem, fcn.graded(0.1, 40, 4), {"u": fcn.Minimum()}).series["u"].min()

    assert lowest(False) < -0.01
    assert lowest(True) > -1e-9


def test_observables_by_region():
    problem = fcn.Problem(layered(8), 0.5, initial="x", boundary={}, projection="interpolate")
    kinds = [fcn.Total, fcn.Mean, fcn.Minimum, fcn.Maximum, fcn.Norm]
    series = fcn.solve(
        problem, fcn.uniform(1, 1), {kind.__name__: kind("coat") for kind in kinds}
    ).series
    assert [values[0] for values in series.values()] == pytest.approx(
        [3 / 8, 0.75, 0.5, 1, (7 / 24) ** 0.5]
    )


def test_regions_must_exist_and_cover_the_mesh():
    with pytest.raises(
        fcn.InputError, match=r"diffusivity: no value for region 'coat', as at \(0\."
    ):
        fcn.Problem(layered(8), 0.5, diffusivity={"core": 1})
    with pytest.raises(fcn.InputError, match=r"source: unknown region 'shell'.*core.*coat"):
        fcn.Problem(layered(8), 0.5, source={"core": 1, "shell": 2})
    with pytest.raises(fcn.InputError, match="overlap"):
        fcn.Problem(layered(8), 0.5, source={"core": 1, 1: 2, "coat": 0})
    named, rest = (
        fcn.solve(coated(layered(8), 1, source={"core": 2, key: "t"}), fcn.uniform(1, 1))
        for key in ("coat", "*")
    )
    assert nodal(named.u)[1] == pytest.approx(nodal(rest.u)[1])


def test_published_values_with_a_source():
    expected, errors = np.array([0.47025823515, 0.47370205837, 0.38636144156]), []
    for steps in (200, 400):
        problem = fcn.Problem(
            fcn.box([40], [2]), 0.6, initial="x*(2 - x)", source="2*t*exp(-t)", degree=3
        )
        grid = np.union1d(fcn.graded(0.5, steps, 3.5), np.linspace(0.5, 2, steps * 3 // 4 + 1))
        solution = fcn.solve(problem, grid, {"u": fcn.Probe([1])})
        errors.append(
            np.abs(np.interp([0.5, 1, 2], solution.times, solution.series["u"]) - expected).max()
        )
    assert errors[1] < 2e-6
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_data_that_jump_at_the_faces_of_tetrahedra_are_read_from_inside_each(degree):
    half = "(x <= 0.5)"
    problem = fcn.Problem(
        fcn.box([2, 2, 2]), 0.5, initial=half, capacity=f"1 + 2*{half}", boundary={}, degree=degree
    )
    stored = {"stored": fcn.Total(weight=problem.capacity)}
    assert fcn.solve(problem, fcn.uniform(1, 2), stored).series["stored"] == pytest.approx(1.5)
