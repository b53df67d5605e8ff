"""The fast path equals the plain method, and any number of ranks equals one."""

from mpi4py import MPI

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.solver.reduced import basis
from support.answers import largest_gap, nodal, random_levels

BUMP = "exp(-30*((x - 0.3)^2 + (y - 0.6)^2))"
MOVING = "20*exp(-50*((x - 0.5 - cos(6*t)/4)^2 + (y - 0.5 - sin(6*t)/4)^2))"
OPEN = {
    "xmin": fcn.Dirichlet("sin(3*t)*y"),
    "xmax": fcn.Robin("1 + t", "y"),
    "ymin": fcn.Neumann("t"),
}
FEATURES = {
    "rough start": {"initial": "where(x < 0.43, 1, 0)", "source": 0},
    "late source": {"initial": 0, "source": f"where(t > 0.8, 1e4, 0)*{BUMP}"},
    "moving source": {"source": MOVING},
    "callable source": {"source": lambda x, t: np.sin(9 * x[0] * t + x[1])},
    "growth": {"kappa": 21},
    "varying kappa": {"kappa": "8*sin(5*t)*x"},
    "contrast": {"diffusivity": "where(x < 0.5, 1, 1e-6)", "capacity": "1 + 9*y"},
    "coefficients in time": {"diffusivity": "1 + x*t", "capacity": "2 + sin(4*t)"},
    "moving coefficient": {"diffusivity": "2 + sin(x*t)"},
    "anisotropy": {"diffusivity": [[2, "x"], ["x", 1]]},
    "velocity": {"velocity": [1, "x"], "diffusivity": 1e-3},
    "velocity in time": {"velocity": ["cos(t)", 1], "diffusivity": 1e-2},
    "open boundary": {"boundary": OPEN},
    "moving boundary value": {"boundary": {"*": fcn.Dirichlet("sin(x + 3*y*t)")}},
    "insulated": {"boundary": {}},
    "degree 3": {"degree": 3, "boundary": OPEN},
    "cylinder": {"coordinates": "cylindrical"},
    "lumped": {"lumped": True, "boundary": OPEN},
    "reaction": {"reaction": "5*u*(1 - u)"},
    "several orders": {"alpha": {1: 1, 0.4: 2}},
    "distributed": {"alpha": fcn.distributed("1 + alpha")},
    "quadrilaterals": {"cell": "quadrilateral"},
    "l1": {"scheme": "l1"},
    "l1-2": {"scheme": "l1-2"},
}


def make(feature, comm=MPI.COMM_WORLD):
    arguments = {"alpha": 0.6, "initial": "x*(1 - x)*sin(pi*y)", "source": BUMP} | FEATURES[feature]
    options = {"scheme": arguments.pop("scheme", "alikhanov")}
    cells = [6, 5] if "degree" in arguments else [18, 15]
    domain = fcn.box(cells, cell=arguments.pop("cell", "simplex"), comm=comm)
    return fcn.Problem(domain, **arguments), fcn.graded(1, 60, 2), options


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.long
def test_fast_equals_plain(feature):
    problem, grid, options = make(feature)
    fast, plain = (fcn.march(problem, grid, fast=fast, **options) for fast in (True, False))
    assert largest_gap(fast, plain) < 1e-7


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5, 0.9, 0.99, 1])
@pytest.mark.filterwarnings("ignore:source.*too fast for the grid")
@pytest.mark.long
def test_fast_equals_plain_on_random_grids(alpha):
    problem = make("rough start")[0].replace(alpha=alpha, source=f"sin(9*t)*{BUMP}")
    grid = random_levels(int(100 * alpha), 120)
    assert largest_gap(fcn.march(problem, grid), fcn.march(problem, grid, fast=False)) < 1e-7


@pytest.mark.parametrize(("capacity", "steps", "compressed"), [(12, 60, False), (50, 1500, True)])
@pytest.mark.long
def test_an_overflowing_basis_changes_nothing(monkeypatch, capacity, steps, compressed):
    monkeypatch.setattr(basis, "CAPACITY", capacity)
    source = "exp(-100*(x - t)^2)"
    problem = fcn.Problem(fcn.box([400], [3]), 1, source=source, diffusivity=0.01)
    grid = fcn.uniform(3, steps)
    assert largest_gap(fcn.march(problem, grid), fcn.march(problem, grid, fast=False)) < 1e-7
    statistics = fcn.solve(problem, grid).statistics
    assert statistics.basis_size == capacity
    assert (statistics.compressions > 0) == compressed


def observed(problem, grid, options):
    point = [0.4, 0.7][: problem.domain.dimension]
    observe = {"norm": fcn.Norm(), "total": fcn.Total(), "probe": fcn.Probe(point)}
    observe |= {"top": fcn.Maximum(), "flux": fcn.Flux("xmax"), "error": fcn.Error("x*t")}
    solution = fcn.solve(problem, grid, observe, **options)
    return solution.series | {"u": nodal(solution.u)[1]}


def assert_same(shared, alone):
    for name, values in alone.items():
        size = max(np.abs(values).max(), alone["norm"].max())
        assert np.abs(shared[name] - values).max() <= 1e-7 * size, name


needs_ranks = pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="compares ranks with one")


@needs_ranks
@pytest.mark.parametrize("feature", FEATURES)
def test_ranks_equal_one(feature):
    assert_same(observed(*make(feature)), observed(*make(feature, MPI.COMM_SELF)))


@needs_ranks
@pytest.mark.parametrize("cells", [[1], [2], [1, 1]], ids=str)
@pytest.mark.parametrize("reaction", [None, "u - u^3"])
def test_a_rank_may_own_no_cell(cells, reaction):
    def run(comm):
        problem = fcn.Problem(
            fcn.box(cells, comm=comm), 0.5, degree=2, initial=1, source=lambda x, t: x[0] * t,
            diffusivity="1 + x", reaction=reaction, boundary={"xmax": fcn.Dirichlet("t")},
        )  # fmt: skip
        return observed(problem, fcn.adaptive(1, 1e-2), {})

    assert_same(run(MPI.COMM_WORLD), run(MPI.COMM_SELF))


def test_objects_used_twice_give_the_same_result():
    problem, grid, _ = make("open boundary")
    observe = {"flux": fcn.Flux("xmin"), "norm": fcn.Norm()}
    for times in (grid, fcn.adaptive(1, 1e-2)):
        first, second = (fcn.solve(problem, times, observe) for _ in range(2))
        assert_same(first.series, second.series)


def test_steps_stay_valid_and_one_rank_may_read_them():
    problem, grid, _ = make("moving source")
    steps = list(fcn.march(problem, grid))
    if MPI.COMM_WORLD.rank == 0:
        assert steps[5].u.x.array.any()
    assert [step.n for step in steps] == list(range(61))
    assert largest_gap(steps, fcn.march(problem, grid, fast=False)) < 1e-7


def test_a_callable_is_not_asked_ahead_on_a_fixed_grid():
    """Its owner may change what it reads between two steps."""
    supply = [0.0]
    problem = fcn.Problem(fcn.box([6]), 1, source=lambda x, t: supply[0] + 0 * x[0], boundary={})
    for step in fcn.march(problem, fcn.uniform(4, 4)):
        supply[0] = step.n + 1
    assert nodal(step.u)[1] == pytest.approx(1 + 2 + 3 + 4)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.long
def test_fast_equals_plain_under_the_preconditioners_of_3d(degree):
    cells = [14 // degree] * 3
    problem = fcn.Problem(fcn.box(cells), 0.5, initial=1, source=MOVING, degree=degree)
    grid = fcn.graded(1, 20, 3)
    assert largest_gap(fcn.march(problem, grid), fcn.march(problem, grid, fast=False)) < 1e-7
