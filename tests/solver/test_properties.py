"""What must hold for any problem, on cases drawn from the whole model. `--cases N` draws more."""

import warnings

import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import largest_gap
from support.random_problems import POWERS, draw, draw_with_memory

pytestmark = pytest.mark.long
COARSE = "too fast for the grid"  # rightly said of many fixed grids here, and no excuse
# Cases that are drawn in every run, because each needs a safeguard that the first ones do not.
HARD = {
    "test_the_fast_path_equals_the_plain_one": [
        310,  # L1-2 amplifies errors over growing steps
        312,  # a recycled first guess that is good in the stiff rows alone
        379,  # Newton's residual stalls at rounding
        840,  # a first guess mixed from nearly equal increments
    ],
    "test_a_slab_agrees_with_laplace_inversion": [324],  # the error estimate at first order
}
HARD_WITH_MEMORY = [
    26,  # the damped steps must not depend on the units
    52,  # tiny steps weigh one layer 1e20 times the other, for the basis and the preconditioner
]


def pytest_generate_tests(metafunc):
    drawn = range(metafunc.config.getoption("cases"))
    seeds = sorted({*drawn, *HARD.get(metafunc.function.__name__, [])})
    cases = {str(seed): draw(seed) for seed in seeds}
    seeds = sorted({*drawn[6 : 6 + len(drawn) // 4], *HARD_WITH_MEMORY})
    cases |= {f"{seed} with memory": draw_with_memory(seed) for seed in seeds}
    metafunc.parametrize("case", cases.values(), ids=cases)


def solved(problem, grid, observe, **options):
    """The solution. A case that says that it may be inaccurate has kept its promise."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fcn.AccuracyWarning)
        solution = fcn.solve(problem, grid, observe | {"norm": fcn.Norm()}, **options)
    said = [str(entry.message) for entry in caught if entry.category is fcn.AccuracyWarning]
    doubts = [message for message in said if COARSE not in message]
    if doubts:
        pytest.skip(f"it warns: {doubts[0][:60]}")
    return solution


@pytest.mark.filterwarnings(f"ignore:.*{COARSE}")
@pytest.mark.filterwarnings("ignore:mesh. too coarse")
def test_the_fast_path_equals_the_plain_one(case):
    problem, grid, options = case.problem(case.units), case.levels(case.units.time), case.options
    if case.grid[0] == "adaptive":
        grid, options = solved(problem, grid, {}, **options).times, options | {"damped_steps": 0}
    fast, plain = (fcn.march(problem, grid, fast=fast, **options) for fast in (True, False))
    # In the L2 norm, a node on the axis stands for little volume.
    radii = next(fcn.march(problem, grid)).u.function_space.tabulate_dof_coordinates()[:, 0]
    radii = radii / case.units.length + 0.1 / case.cells[0]
    assert largest_gap(fast, plain, radii ** (POWERS[problem.coordinates] / 2)) < 1e-7


def test_other_units_give_the_same_answer_and_a_closed_body_keeps_its_mass(case):
    series = []
    for units in type(case.units)(), case.units:
        problem = case.problem(units)
        observe = {"mean": fcn.Mean(), "stored": fcn.Total(weight=problem.capacity)}
        solution = solved(problem, case.levels(units.time), observe, **case.options)
        series.append(solution.series["mean"] / units.amount)
        if case.is_closed and not case.memory:  # with several kernels, no one total is kept
            stored = solution.series["stored"]
            assert np.ptp(stored) <= 1e-9 * stored[0]
        if len(series) == 1:
            size = solution.series["norm"].max()
    if case.grid[0] == "adaptive":  # whose steps may differ
        assert abs(series[0][-1] - series[1][-1]) <= 2 * case.tolerance * size
    else:
        assert np.abs(series[0] - series[1]).max() <= 1e-6 * size


def test_a_slab_agrees_with_laplace_inversion(case):
    if not case.has_transform:
        pytest.skip("no transform")
    units, times = case.units, [0.3, 1.0]
    fields = fcn.Snapshots([t * units.time for t in times])
    grid = fcn.adaptive(units.time, case.tolerance)
    solution = solved(case.problem(units), grid, {}, output=fields, **case.options)
    exact = np.array([case.exact(t) for t in times])
    unit = case.problem()
    errors = [_norm(unit, row) for row in fields.values / units.amount - exact]
    size = solution.series["norm"].max() / _norm(case.problem(units), 0 * exact[0] + units.amount)
    size *= _norm(unit, 0 * exact[0] + 1)
    if case.power:  # then the peak is no measure
        size = min(size, 10 * max(_norm(unit, row) for row in [*exact, case.exact(0.01)]) + 1)
    assert max(errors) <= case.tolerance * size + 1e-12


def _norm(problem, values):
    """Of the function with these values at the nodes, from left to right."""
    length = problem.domain.comm.allreduce(problem.domain.mesh.geometry.x.max(initial=0), max)
    x = length * (np.arange(8 * len(values) - 8) + 0.5) / (8 * len(values) - 8)
    power = POWERS[problem.coordinates]
    measure = (2 * power * np.pi * x**power if power else 1) * length / len(x)
    return np.sqrt(np.sum(np.interp(x, np.linspace(0, length, len(values)), values) ** 2 * measure))
