"""`accuracy=`, against answers from series and from Laplace inversion."""

import math

from mpi4py import MPI

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fcn_fem as fcn
from support.accuracy_cases import CASES, judged
from support.answers import COMM, invert, mittag_leffler
from support.models import rayleigh_stokes

RELEASE = {"mass": fcn.Total(), "released": "1 - mass/mass_0"}
SAMPLE = {
    "slab, released, slow, 0.6": 1e-5,
    "slab, mass, tail, 0.8": 1e-3,
    "slab, mass, exponential tail, 1": 1e-2,
    "slab, flux, early, 0.5": 1e-3,
    "slab, probe, inflow and decay, 0.3": 1e-5,
    "slab, released, whole curve, tempered": 1e-3,
    "cylinder, flux, Robin, 0.8": 1e-3,
    "sphere, flux, whole curve, 0.1": 1e-2,
    "coated sphere, released, SI units, 0.7": 1e-3,
    "pumped well, probe, wide aquifer, 0.9": 1e-3,
    "pulse at Peclet 10, probe, tail, 0.7": 1e-2,
    "pulse at Peclet 30, flux, tail, mobile-immobile": 1e-2,
    "square, released, early, 0.5": 1e-2,
    "quadrilateral square, flux, whole curve, 0.9": 1e-3,
    "finite cylinder, released, early, 0.8": 1e-2,
    "disk, released, early, 0.7": 1e-2,
}


def shared_only(names, shared):
    """Tiny steps are slow on several ranks, so only some of these cases run there."""
    return [
        pytest.param(name, marks=[] if name in shared else pytest.mark.serial) for name in names
    ]


def slab(cells=10, diffusivity=1e-4, **data):
    return fcn.Problem(fcn.box([cells]), 0.6, initial=1, diffusivity=diffusivity, **data)


def released(t, diffusivity=1e-4):
    """From a half-space on either side."""
    return 2 * math.sqrt(diffusivity) * t**0.3 / math.gamma(1.3)


@pytest.mark.long
@pytest.mark.parametrize("name", shared_only(SAMPLE, list(SAMPLE)[3::3]))
def test_a_sample_of_the_benchmark(name):
    solution, exact, errors, estimates = judged(CASES[name], SAMPLE[name])
    assert (errors <= SAMPLE[name] * abs(exact)).all()
    assert (estimates <= 1.01 * SAMPLE[name] * abs(exact)).all()
    assert 1 / 3 < np.median(estimates / errors) < 3 and solution.statistics.errors_include_mesh


@pytest.mark.serial
@pytest.mark.parametrize("name", ["cube, mass, tail, 0.5", "hexahedron cube, flux, Robin, 0.7"])
def test_in_three_dimensions(name):
    _, exact, errors, estimates = judged(CASES[name], 1e-2)
    assert (errors <= 1e-2 * abs(exact)).all() and 1 / 3 < np.median(estimates / errors) < 3


@pytest.mark.parametrize("cells", [[10], [5, 5]], ids=str)
def test_any_number_of_ranks_gives_the_same_mesh_and_numbers(cells):
    def run(comm):
        problem = fcn.Problem(fcn.box(cells, comm=comm), 0.6, initial=1, diffusivity=1e-4)
        return fcn.solve(problem, end=1, observe=RELEASE, accuracy={"released": 1e-2})

    shared, alone = run(COMM), run(MPI.COMM_SELF)
    assert (
        shared.statistics.unknowns
        == alone.statistics.unknowns
        > math.prod(cells) * 3 ** len(cells) + 1
    )
    assert shared.times == pytest.approx(alone.times, rel=1e-9)
    assert shared.series["released"] == pytest.approx(alone.series["released"], abs=1e-8)
    assert shared.errors["released"] == pytest.approx(alone.errors["released"], abs=1e-8)


@pytest.mark.long
def test_the_problem_and_the_levels_that_were_used_give_the_answer_again():
    given = slab(boundary={"xmin": fcn.Dirichlet(0), "xmax": fcn.Dirichlet(0)})
    fields = fcn.Snapshots([0.01])
    solution = fcn.solve(given, end=1, observe=RELEASE, accuracy=1e-3, output=fields)
    assert given.degree == 1 and solution.u.function_space.mesh is solution.problem.domain.mesh
    assert fields.values.shape == (1, solution.statistics.unknowns)
    for run in solution, fcn.solve(solution.problem, solution.times, RELEASE):
        found = np.interp([0.01, 1], run.times, run.series["released"])
        assert found == pytest.approx([released(0.01), released(1)], rel=1e-3)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (fcn.uniform(1, 5), {}),
        ([0, 0.3, 0.5, 1], {"fast": False}),
        (fcn.adaptive(1, max_step=0.01), {"scheme": "l1"}),
        (fcn.adaptive(1, 1e-5), {"scheme": "l1-2"}),
    ],
    ids=["uniform", "levels", "max_step", "tolerance"],
)
def test_any_grid_is_kept_and_refined(grid, options):
    solution = fcn.solve(slab(), grid, RELEASE, accuracy={"released": 1e-3}, **options)
    assert solution.series["released"][-1] == pytest.approx(released(1), rel=1e-3)
    if hasattr(grid, "max_step"):
        assert np.diff(solution.times).max() <= grid.max_step
    else:
        assert np.isin(grid, solution.times).all()


@pytest.mark.serial
def test_a_jump_inside_a_cell():
    problem = fcn.Problem(fcn.box([10]), 0.6, initial="x < 0.537", diffusivity=1e-4, boundary={})
    observe = {"beyond": fcn.Total(weight="x > 0.537")}
    solution = fcn.solve(problem, end=1, observe=observe, accuracy=1e-2)
    assert solution.series["beyond"][-1] == pytest.approx(released(1) / 4, rel=1e-2)


ACROSS = {"xmin": fcn.Dirichlet(1), "xmax": fcn.Dirichlet(0)}
BUMP = "exp(-((x - 0.503)/0.1)^2)"
HIDDEN = {  # at t = 1 or in the steady state, where two degrees on ten cells have the same error
    "source": ({"source": "x < 0.342"}, fcn.Total(), 0.342),
    "callable": ({"source": lambda x, t: 1.0 * (x[0] < 0.342)}, fcn.Total(), 0.342),
    "start": ({"initial": "x < 0.302"}, fcn.Total(), 0.302),
    "weight": ({"initial": 1}, fcn.Total(weight="x < 0.203"), 0.203),
    "middle": ({"source": "x < 0.55", "diffusivity": 1e-8}, fcn.Probe(0.5499), 0.8600706),
    "kappa": ({"initial": 1, "kappa": "-(x > 0.903)", "diffusivity": 1e6}, fcn.Total(), 0.9075560),
    "diffusivity": (
        {"diffusivity": "where(x < 0.402, 1e2, 1e5)", "boundary": ACROSS},
        fcn.Probe(0.39),
        1 - 390 / 402.598,
    ),
    "barrier": (
        {"diffusivity": "where(abs(x - 0.43) < 4e-4, 10, 100)", "boundary": ACROSS},
        fcn.Flux("xmax"),
        100 / 1.0072,
    ),
    "maximum": ({"initial": BUMP, "diffusivity": 1e-3}, fcn.Maximum(), 1.4**-0.5),
    "minimum": ({"initial": f"1 - {BUMP}", "diffusivity": 1e-3}, fcn.Minimum(), 1 - 1.4**-0.5),
}


@pytest.mark.long
@pytest.mark.parametrize("name", shared_only(HIDDEN, ["callable", "barrier", "maximum"]))
def test_errors_that_a_higher_degree_does_not_show(name):
    data, entry, exact = HIDDEN[name]
    problem = fcn.Problem(fcn.box([10]), 1, **{"boundary": {}} | data)
    solution = fcn.solve(problem, end=1, observe={"q": entry}, accuracy=1e-3)
    assert abs(solution.series["q"][-1] - exact) < min(1e-3 * exact, 3 * solution.errors["q"][-1])


@pytest.mark.serial
@pytest.mark.parametrize("cells", range(5, 14, 2))
def test_a_narrow_source_whose_edges_become_plain_jumps_on_a_finer_mesh(cells):
    source, observe = "abs(x - 0.5) < 0.023", {"u": fcn.Probe(0.66)}
    problem = fcn.Problem(fcn.box([cells]), 0.5, diffusivity=0.004, source=source, boundary={})

    def transform(s):
        q = mpmath.sqrt(mpmath.sqrt(s) / 0.004)
        return mpmath.sinh(0.023 * q) * mpmath.cosh(0.34 * q) / mpmath.sinh(q / 2) / s**1.5

    solution = fcn.solve(problem, end=0.2, observe=observe, accuracy=1e-3)
    assert solution.series["u"][-1] == pytest.approx(invert(transform, 0.2), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "data", "exact"),
    [
        ("triangle", {"source": "x < 0.342"}, 0.342),
        ("quadrilateral", {"source": "y < 0.342"}, 0.342),
        ("triangle", {"initial": "(x - 0.5)^2 + (y - 0.5)^2 < 0.04"}, 0.04 * math.pi),
        ("triangle", {"boundary": {"ymin": fcn.Neumann("x < 0.342")}}, 0.342),
    ],
    ids=str,
)
def test_jumps_inside_cells_of_a_plane(cell, data, exact):
    problem = fcn.Problem(fcn.box([10, 10], cell=cell), 1, **{"boundary": {}} | data)
    solution = fcn.solve(problem, end=1, observe={"q": fcn.Total()}, accuracy=1e-2)
    assert solution.series["q"][-1] == pytest.approx(exact, rel=1e-2)
    assert solution.statistics.unknowns < 30_000


def test_a_test_of_position_keeps_its_facets():
    """On a finer mesh this one would miss the middle of each facet, as it would on chords."""
    test = "y < 1e-9 and sin(4*pi*x)^2 < 0.01"
    problem = fcn.Problem(
        fcn.box([4, 4]), 0.6, initial=1, diffusivity=1e-4, boundary={test: fcn.Dirichlet(0)}
    )
    observe = RELEASE | {"out": fcn.Flux(test)}
    solution = fcn.solve(problem, end=1, observe=observe, accuracy=1e-2)
    assert solution.series["released"][-1] == pytest.approx(released(1) / 2, rel=1e-2)
    assert solution.series["out"][-1] == pytest.approx(1e-2 / math.gamma(0.7), rel=1e-2)


@pytest.mark.long
def test_an_edge_inside_a_facet_is_told_and_a_tolerance_is_not():
    def total(test):
        problem = fcn.Problem(fcn.box([10, 2]), 1, boundary={test: fcn.Neumann(1)})
        return fcn.solve(problem, end=1, observe={"q": fcn.Total()}, accuracy=1e-2).series["q"][-1]

    assert total("y < 0.05") == pytest.approx(1, rel=1e-2)
    with pytest.warns(
        fcn.AccuracyWarning, match="covers 0.3 where the test holds on about 0.3[23]"
    ):
        total("y < 1e-9 and x < 0.33")


def test_the_start_keeps_its_amount_when_it_jumps_near_a_fixed_boundary():
    problem = fcn.Problem(fcn.box([10]), 0.6, initial="(x > 0.1)*(x < 0.9)")
    mass = fcn.solve(problem, fcn.uniform(1, 2), {"mass": fcn.Total()}).series["mass"]
    assert mass[0] == pytest.approx(0.8, rel=1e-9)


@pytest.mark.serial
def test_a_corner_that_lowers_the_order():
    """The steady state of an L is r^(2/3) sin(2θ/3), which no degree alone can follow."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [6, 6])
    points, cells = square.geometry.x[:, :2], square.geometry.dofmap
    middles = points[cells].mean(axis=1)
    used, cells = np.unique(cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)], return_inverse=True)
    cells, points = cells.reshape(-1, 3), points[used]
    if COMM.rank > 0:
        cells, points = cells[:0], points[:0]
    element = ufl.Mesh(square.ufl_domain().ufl_coordinate_element())
    ell = mesh.create_mesh(COMM, cells=cells, x=points, e=element)

    def steady(x, t=0):
        angle = np.mod(np.arctan2(x[1], x[0]) + 0.5, 2 * np.pi) - 0.5
        return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 * angle / 3)

    problem = fcn.Problem(ell, 1, boundary=fcn.Dirichlet(lambda x, t: steady(x)))
    place = np.array([-0.02, 0.03])
    solution = fcn.solve(problem, end=20, observe={"u": fcn.Probe(place)}, accuracy=1e-3)
    error = abs(solution.series["u"][-1] - steady(place))
    assert error < min(1e-3 * steady(place), 3 * solution.errors["u"][-1])


@pytest.mark.serial
def test_a_reaction_front():
    """The travelling wave of Ablowitz and Zeppetella."""
    wave = "1/(1 + exp((x - 5*t/sqrt(6) - 10)/sqrt(6)))^2"
    problem = fcn.Problem(
        fcn.box([10], 40),
        1,
        reaction="u*(1 - u)",
        initial=wave.replace("*t", "*0"),
        boundary=fcn.Dirichlet(wave),
    )
    observe = {"ahead": fcn.Probe([23.3]), "most": fcn.Norm(), "error": fcn.Error(wave)}
    solution = fcn.solve(problem, end=5, observe=observe, accuracy=1e-3)
    exact = (1 + math.exp((13.3 - 25 / math.sqrt(6)) / math.sqrt(6))) ** -2
    assert solution.series["ahead"][-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.serial
def test_a_growing_solution_gets_the_steps_that_it_needs():
    problem = fcn.Problem(fcn.box([10]), 0.9, kappa=20 + math.pi**2, initial="sin(pi*x)")
    solution = fcn.solve(problem, end=0.5, observe={"u": fcn.Probe([0.5])}, accuracy=1e-2)
    assert solution.series["u"][-1] == pytest.approx(mittag_leffler(0.9, 20 * 0.5**0.9), rel=1e-2)


@pytest.mark.serial
def test_blow_up_is_an_error_that_keeps_the_results():
    problem = fcn.Problem(fcn.box([2]), 1, initial=1, reaction="u^2", boundary={})
    with pytest.raises(fcn.SolverError) as caught:
        fcn.solve(problem, end=2, tolerance=1e-2, observe={"u": fcn.Mean()}, accuracy=1e-2)
    assert caught.value.solution.times[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.long
def test_data_in_ufl_and_a_callable_observable_follow_the_mesh():
    domain = fcn.box([10])
    start = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    start.x.array[:] = 1
    diffusivity = fem.Constant(domain.mesh, 1e-4)

    def lost(step):
        form = fem.form((1 - step.u) * ufl.dx)
        return COMM.allreduce(fem.assemble_scalar(form))

    problem = fcn.Problem(domain, 0.6, initial=start, diffusivity=diffusivity)
    solution = fcn.solve(problem, end=1, observe={"lost": lost}, accuracy=1e-2)
    assert solution.series["lost"][-1] == pytest.approx(released(1), rel=1e-2)


@pytest.mark.serial
def test_a_doubt_about_the_data_outlives_the_first_mesh():
    problem = slab(source=lambda x, t: 1e-6 * (abs(t - 0.5) < 3e-4) + 0 * x[0])
    with pytest.warns(fcn.AccuracyWarning, match="shorter than its samples are apart"):
        solution = fcn.solve(problem, end=1, observe=RELEASE, accuracy=1e-2)
    assert solution.problem.domain is not problem.domain


@pytest.mark.serial
def test_lumping_is_kept_while_it_can_be():
    options = {"end": 1, "observe": RELEASE, "accuracy": {"released": 1e-2}}
    solution = fcn.solve(slab(lumped=True), **options)
    assert solution.problem.lumped and solution.u.x.array.min(initial=0) >= 0
    assert solution.series["released"][-1] == pytest.approx(released(1), rel=1e-2)
    with pytest.warns(fcn.AccuracyWarning, match="lumped elements would need too many"):
        solution = fcn.solve(slab(lumped=True), **options | {"accuracy": 1e-5}, max_unknowns=400)
    assert solution.series["released"][-1] == pytest.approx(released(1), rel=1e-5)


@pytest.mark.long
def test_the_limit_of_unknowns_is_named_with_what_was_reached():
    problem = fcn.Problem(fcn.box([6, 6]), 0.6, initial=1, diffusivity=1e-5)
    words = r"not met for 'released' at t = 1, where it reached .* ± .*max_unknowns = 2000"
    with pytest.warns(fcn.AccuracyWarning, match=words):
        solution = fcn.solve(
            problem, end=1, observe=RELEASE, accuracy={"released": 1e-3}, max_unknowns=2000
        )
    error = abs(solution.series["released"][-1] - 2 * released(1, 1e-5))
    assert (
        solution.statistics.unknowns <= 2000 and 0.3 < solution.errors["released"][-1] / error < 3
    )


def test_the_limit_of_memory(monkeypatch):
    monkeypatch.setattr("fcn_fem.studies.accuracy.discretisation.available", lambda comm: 1000)
    with pytest.warns(fcn.AccuracyWarning, match="leave out the mesh's, because .* the limit is"):
        solution = fcn.solve(slab(), end=1, observe=RELEASE, accuracy=1e-2)
    assert not solution.statistics.errors_include_mesh


@pytest.mark.long
def test_the_limit_of_steps():
    with pytest.warns(fcn.AccuracyWarning, match="not met .* max_steps = 200"):
        fcn.solve(slab(10, 1), fcn.adaptive(1, max_steps=200), RELEASE, accuracy=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("data", "entry"),
    [
        ({"initial": "x", "boundary": {}}, "1 - mass/mass_0"),
        ({"initial": "sin(2*pi*x)"}, fcn.Probe([0.5])),
        ({"initial": "where(x < 0.33, 0.67, -0.33)", "boundary": {}}, fcn.Total()),
    ],
    ids=["conserved", "odd", "balanced"],
)
def test_a_zero_is_told_and_a_floor_excuses_it(data, entry):
    problem, observe = fcn.Problem(fcn.box([9]), 0.6, **data), {"mass": fcn.Total(), "zero": entry}
    with pytest.warns(fcn.AccuracyWarning, match="'zero' at t = 1.* told from zero.* floor"):
        solution = fcn.solve(problem, end=1, observe=observe, accuracy={"zero": 1e-2})
    assert solution.statistics.unknowns < 50_000  # far short of the limit
    solution = fcn.solve(problem, end=1, observe=observe, accuracy={"zero": (1e-2, 1e-4)})
    assert abs(solution.series["zero"][-1]) < 1e-4


@pytest.mark.serial
def test_a_zero_crossing_does_not_spoil_the_other_times():
    problem = fcn.Problem(fcn.box([10]), 0.5, initial="sin(pi*x)")
    level = float(mittag_leffler(0.5, -(math.pi**2) * 0.1))
    observe = {"u": fcn.Probe([0.5]), "above": f"u - {level!r}"}
    with pytest.warns(fcn.AccuracyWarning, match="not met for 'above' at t = 0.01,"):
        solution = fcn.solve(problem, fcn.adaptive(1, stops=[0.01]), observe, accuracy=1e-3)
    exact = mittag_leffler(0.5, -(math.pi**2)) - level
    assert solution.series["above"][-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.long
def test_a_form_has_its_steps_refined_and_says_so():
    model = rayleigh_stokes()
    with pytest.warns(fcn.AccuracyWarning, match="only the steps are refined"):
        solution = fcn.solve(model.problem, end=50, observe={"u": model.read}, accuracy=1e-3)
    assert solution.series["u"][-1] == pytest.approx(model.exact(50), rel=1e-3)
    assert not solution.statistics.errors_include_mesh


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"accuracy": {"relesed": 1e-2}}, "released"),
        ({"accuracy": 0}, "at least 1e-08"),
        ({"accuracy": 5}, "below 1, such as 1e-2 for 1%"),
        ({"accuracy": "1%"}, "expected a relative error"),
        ({"accuracy": True}, "accuracy"),
        ({"accuracy": math.nan}, "accuracy"),
        ({"accuracy": {"mass": (1e-2, -1)}}, "absolute error -1"),
        ({"accuracy": {"mass": (1e-2, 1, 2)}}, "a pair"),
        ({"accuracy": {}}, "names none"),
        ({"accuracy": 1e-2, "observe": None}, "names none"),
        ({"accuracy": 1e-2, "observe": {"u": fcn.Probe([7])}}, "observe 'u'"),
        ({"accuracy": 1e-2, "max_unknowns": 0}, "max_unknowns"),
        ({"accuracy": 1e-2, "scheme": "euler"}, "scheme"),
    ],
)
def test_bad_requests_write_nothing(folder, arguments, words):
    with pytest.raises(fcn.InputError, match=words):
        fcn.solve(
            slab(), end=1, output=fcn.Results(folder / "x"), **{"observe": RELEASE} | arguments
        )
    assert not (folder / "x").exists()


@pytest.mark.long
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_an_ordinary_run_estimates_the_time_error_of_each_observable(tolerance):
    problem = fcn.Problem(fcn.box([24]), 0.6, initial="sin(pi*x)", degree=3)
    observe = {"u": fcn.Probe([0.5]), "out": fcn.Flux("xmin"), "square": "u^2"}
    solution = fcn.solve(problem, fcn.adaptive(1, tolerance, stops=[0.1]), observe)
    n = np.searchsorted(solution.times, 0.1)
    u = float(mittag_leffler(0.6, -(math.pi**2) * 0.1**0.6))
    for name, exact in {"u": u, "out": math.pi * u, "square": u * u}.items():
        assert 1 / 3 < solution.errors[name][n] / abs(solution.series[name][n] - exact) < 3
    assert not solution.statistics.errors_include_mesh
    assert np.isnan(fcn.solve(problem, fcn.uniform(1, 4), observe).errors["u"][1:]).all()


@pytest.mark.serial
def test_an_ordinary_run_says_that_a_tail_is_lost():
    case = CASES["pulse at Peclet 10, probe, tail, 0.7"]
    problem = case.problem().replace(degree=3)
    with pytest.warns(fcn.AccuracyWarning, match="tail has no sure digit at t = 100000"):
        solution = fcn.solve(problem, end=1e5, tolerance=1e-3, observe=case.observe)
    assert abs(solution.series["probe"][-1] / case.exact(1e5) - 1) > 0.1
    solution = fcn.solve(problem, end=10, observe=case.observe)
    assert solution.series["probe"][-1] == pytest.approx(case.exact(10), rel=0.02)
