"""The warning that the mesh is too coarse, against the true errors of half-space answers."""

import json
import math
import warnings

from mpi4py import MPI

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.solver.layers import layer_error
from support.paths import ROOT

pytestmark = pytest.mark.long
ALPHA, CELLS = 0.6, 12
GRID = fcn.graded(1, 16, 2.5)
HELD = {"xmin": fcn.Dirichlet(0)}
ELEMENTS = {  # with an h/w at which the error is below 4%, and one at which it is near 25%
    "lumped": ({"lumped": True}, 0.6, 1.7),
    "linear": ({}, 1.0, 2.9),
    "quadratic": ({"degree": 2}, 3.6, 8.5),
    "cubic": ({"degree": 3}, 7.0, 16.0),
}


def run(problem, grid=GRID, observe=None, **options):
    """The last value of each observable, and the warnings about the mesh."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = fcn.solve(problem, grid, observe or {"mean": fcn.Mean()}, **options)
    said = [str(entry.message) for entry in caught if str(entry.message).startswith("mesh:")]
    return {name: column[-1] for name, column in solution.series.items()}, said


def bar(cell="interval", **options):
    dimension = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    cells = np.array([CELLS, 2, 2][:dimension])
    return fcn.box(cells.tolist(), (cells / CELLS).tolist(), cell=cell, **options)


def slab(ratio, domain=None, **data):
    """With cells of `ratio` times the layer's width at t = 1, and that layer's content."""
    width = 1 / CELLS / ratio
    problem = fcn.Problem(domain or bar(), ALPHA, diffusivity=width**2, **data)
    return problem, width / math.gamma(1 + ALPHA / 2)


def agrees(said, error):
    """Whether the verdict is the right one, for an error that leaves no doubt."""
    assert not 0.04 < abs(error) < 0.13
    return len(said) == (abs(error) > 0.1)


@pytest.mark.parametrize("element", ELEMENTS)
def test_the_formula_is_the_error_of_a_steady_layer(element):
    options, _, ratio = ELEMENTS[element]
    width, held = 1 / CELLS / ratio, {"xmin": fcn.Dirichlet(1)}
    problem = fcn.Problem(
        bar(), 1, diffusivity=1e9 * width**2, kappa=-1e9, boundary=held, **options
    )
    last, said = run(problem, scheme="l1")
    formula = layer_error(ratio, options.get("degree", 1), "lumped" in options)
    assert last["mean"] / width - 1 == pytest.approx(formula, rel=1e-4) and len(said) == 1
    assert not run(problem.replace(diffusivity=1e10 * width**2), scheme="l1")[1]


@pytest.mark.parametrize(
    ("cell", "element"),
    [("interval", element) for element in ELEMENTS]
    + [("triangle", "cubic"), ("quadrilateral", "quadratic")]
    + [("tetrahedron", "linear"), ("hexahedron", "lumped")],
)
def test_a_start_that_misses_the_boundary_value(cell, element):
    (options, *ratios), domain = ELEMENTS[element], bar(cell)
    for ratio, warns in zip([*ratios, 1e4], [0, 1, 1], strict=True):
        problem, content = slab(ratio, domain, initial=1, boundary=HELD, **options)
        last, said = run(problem)
        assert agrees(said, (1 - last["mean"]) / content - 1) and len(said) == warns


@pytest.mark.parametrize("ratio", [0.9, 3.5, 300])
def test_other_causes_of_a_layer(ratio):
    problem, content = slab(ratio, initial=1, boundary={"xmin": fcn.Robin(1e3)})
    last, said = run(problem)
    assert agrees(said, (1 - last["mean"]) / content - 1)

    problem, content = slab(ratio, boundary={"xmin": fcn.Neumann(1)})
    last, said = run(problem, observe={"surface": fcn.Probe([0])})
    assert agrees(said, last["surface"] * problem.diffusivity / content - 1)

    problem, content = slab(ratio, initial="x < 0.5", boundary={})
    last, said = run(problem, observe={"right": fcn.Total(weight="x > 0.5")})
    assert agrees(said, 2 * last["right"] / content - 1)


@pytest.mark.parametrize(("coordinates", "power"), [("cylindrical", 1), ("spherical", 2)])
@pytest.mark.parametrize("ratio", [0.9, 4])
def test_radial_coordinates(coordinates, power, ratio):
    width = 1 / 200 / ratio
    problem = fcn.Problem(
        fcn.box([200]), ALPHA, diffusivity=width**2, initial=1, coordinates=coordinates
    )
    last, said = run(problem)
    assert agrees(said, (1 - last["mean"]) * math.gamma(1 + ALPHA / 2) / (power + 1) / width - 1)


def test_a_slow_surface_hides_the_layer():
    problem, _ = slab(30, initial=1, boundary={"xmin": fcn.Robin(2e-5)})
    last, said = run(problem)
    assert (1 - last["mean"]) == pytest.approx(2e-5 / math.gamma(1 + ALPHA), rel=0.02) and not said


def test_a_small_layer_counts_only_if_its_flux_is_observed():
    held = HELD | {"xmax": fcn.Neumann(0)}
    problem = fcn.Problem(fcn.box([100]), ALPHA, diffusivity=1e-8, source=1, boundary=held)
    last, said = run(problem, observe={"mean": fcn.Mean(), "other": fcn.Flux("xmax")})
    assert last["mean"] == pytest.approx(1 / math.gamma(1 + ALPHA), rel=0.01) and not said
    last, said = run(problem, observe={"flux": fcn.Flux("xmin")})
    assert last["flux"] > 10 * 1e-4 / math.gamma(1 + ALPHA / 2) and "'xmin'" in said[0]


@pytest.mark.parametrize("value", ["t > 50", lambda x, t: float(t > 50)], ids=["text", "callable"])
@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_read_soon_after_a_later_jump(value, is_fixed):
    problem, content = slab(3.5, boundary={"xmin": fcn.Dirichlet(value)})
    for end, warns in (51, 1), (200, 0):
        levels = np.append(np.linspace(0, 50, 9)[:-1], 50 + fcn.graded(end - 50, 16, 2))
        grid = levels if is_fixed else fcn.adaptive(end, 1e-2)
        last, said = run(problem, grid)
        assert agrees(said, last["mean"] / content / (end - 50) ** (ALPHA / 2) - 1)
        assert len(said) == warns and all("after the data jump" in text for text in said)


def test_a_jump_that_makes_no_layer_is_not_blamed_for_an_old_one():
    problem, _ = slab(1, initial=1, boundary=HELD, source="1e-3*sin(pi*x/2)*(t > 0.99)")
    assert not run(problem, fcn.adaptive(1, 1e-2))[1]


def test_a_callable_is_not_asked_ahead():
    asked = []
    problem, _ = slab(0.9, boundary={"xmin": fcn.Dirichlet(lambda x, t: asked.append(t) or 1.0)})
    asked.clear()  # a problem tries its callables once
    with pytest.warns(fcn.AccuracyWarning, match="mesh: too coarse for t = 0.01"):
        for step in fcn.march(problem, fcn.graded(1, 16, 2.5, stops=[0.01])):
            assert step.n == 0 or max(asked, default=0) <= step.t


@pytest.mark.parametrize(
    "data",
    [
        {"initial": "sin(pi*x)*sin(pi*y)"},
        {"initial": "x*(1 - x)*y*(1 - y)", "lumped": True},
        {"source": "sin(pi*x)*sin(pi*y)*(1 + (t > 0.5))"},
        {"source": "exp(-30*((x - 0.5)**2 + (y - 0.5)**2))"},
        {"initial": "1 + x", "boundary": fcn.Dirichlet("1 + x")},
        {"initial": 1, "boundary": fcn.Robin(1, 1)},
        {"initial": 1, "kappa": -3, "boundary": {}},
        {},
    ],
    ids=str,
)
def test_smooth_data_and_steady_states_need_no_layer(data):
    problem = fcn.Problem(fcn.box([16, 16]), ALPHA, diffusivity=1e-9, **data)
    assert not run(problem, observe={"flux": fcn.Flux()})[1]


@pytest.mark.parametrize("cells", [[24], [24, 3]], ids=str)
def test_wide_cells_far_from_the_layer(cells):
    domain = fcn.box(cells)
    domain.mesh.geometry.x[:, 0] **= 4
    last, said = run(fcn.Problem(domain, ALPHA, diffusivity=1e-6, initial=1, boundary=HELD))
    assert agrees(said, (1 - last["mean"]) * math.gamma(1 + ALPHA / 2) / 1e-3 - 1) and not said


@pytest.mark.parametrize(("length", "time", "amount"), [(1e-6, 1e5, 1e-12), (1e4, 1e-7, 1e9)])
def test_the_units_do_not_matter(length, time, amount):
    for ratio, warns in (1.0, 0), (2.9, 1):
        diffusivity = 50 * (length / CELLS / ratio) ** 2 / time**ALPHA
        problem = fcn.Problem(
            fcn.box([CELLS], length), ALPHA, diffusivity=diffusivity, capacity=50, initial=amount
        )
        assert len(run(problem, time * GRID)[1]) == warns


def test_the_message():
    problem = fcn.Problem(fcn.box([40]), ALPHA, initial=1, diffusivity=1e-5)
    assert run(problem, None, end=1)[1] == [
        "mesh: too coarse for t = 1: near (0.025), by the boundary 'xmin', u has a layer about "
        "0.0032 wide in cells of 0.025, so amounts, fluxes and values there may be off by 10% or "
        "far more. Give accuracy=1e-2 ([accuracy] in a case file), or use a finer mesh there, or "
        "a higher degree"
    ]


@pytest.mark.parametrize("cells", [[4, 4], [12, 12, 12]], ids=str)
def test_any_number_of_ranks_says_the_same(cells):
    shared, alone = (
        run(fcn.Problem(fcn.box(cells, comm=comm), ALPHA, initial=1, diffusivity=1e-5), GRID[:5])[1]
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert len(shared) == 1 and shared == alone


def test_a_coating_one_cell_thick():
    """Cubic elements release 0.0789 by t = 0.5, and 0.88 by t = 24."""
    problem = fcn.Problem(
        fcn.read_mesh(ROOT / "meshes/tablet.msh"),
        0.8,
        diffusivity={"core": 0.9, "coating": 0.09},
        initial={"core": 0.5, "coating": 0},
        lumped=True,
    )
    for end, released in (0.5, 0.0789), (24, 0.88):
        observe = {"mass": fcn.Total(), "released": "1 - mass/mass_0"}
        last, said = run(problem, end * GRID, observe)
        assert agrees(said, last["released"] / released - 1)


def test_a_repeated_run_warns_once(monkeypatch):
    attempts = []
    misses = property(lambda self: 2.0 if len(attempts) < 2 else 0.0)
    monkeypatch.setattr("fcn_fem.time.control.FixedSteps.missed_by", misses)
    observe = {"start": lambda step: attempts.append(0) or 0 if step.n == 0 else 0}
    assert len(run(slab(3, initial=1)[0], observe=observe)[1]) == 1 and len(attempts) == 2


@pytest.mark.parametrize("stop", [0.001, 0.05])
def test_an_output_time_warns_once_in_the_report_across_a_resume(folder, stop):
    class Stopper:
        stops = ()
        open = close = lambda *_: None

        def write(self, step):
            if step.t > stop:
                raise KeyboardInterrupt

    problem, _ = slab(3, initial=1)
    with pytest.raises(KeyboardInterrupt):
        run(problem, output=[fcn.Results(folder, [0.01], checkpoint_seconds=0), Stopper()])
    run(problem, output=fcn.Results(folder, [0.01], resume=True))
    MPI.COMM_WORLD.barrier()
    report = json.loads((folder / "run.json").read_text())
    assert [text[:30] for text in report["warnings"]] == ["mesh: too coarse for t = 0.01:"]
