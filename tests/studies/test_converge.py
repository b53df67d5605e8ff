"""`converge` against orders that the theory gives and errors that exact solutions give."""

import numpy as np
import pytest
from dolfinx.fem import functionspace

import fcn_fem as fcn
from fcn_fem.fem.prolongation import Prolongation
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.studies.convergence import halved
from fcn_fem.studies.convergence_report import Study
from fcn_fem.time.grids import ratio_complaint
from support.answers import random_levels
from support.paths import MESHES

pytestmark = pytest.mark.long
DECAY = "mittag_leffler(0.5, -t^0.5)"


def relaxation():
    """Uniform in space, so that all of its error is in time."""
    return fcn.Problem(fcn.box([6]), 0.5, kappa=-1, initial=1, boundary={})


def linear_in_time(cells, degree=1):
    """u = t sin(πx), which the scheme differentiates exactly, so that all error is in space."""
    source = "(t^0.5/gamma(1.5) + pi^2*t)*sin(pi*x)"
    return fcn.Problem(fcn.box([cells]), 0.5, source=source, degree=degree)


@pytest.mark.parametrize(
    ("scheme", "gamma", "order"), [("alikhanov", 5, 2), ("alikhanov", 2, 1), ("l1", 5, 1.5)]
)
def test_orders_in_time_with_and_without_the_exact_solution(scheme, gamma, order):
    grid, options = fcn.graded(1, 256, gamma), {"in_time": 2, "in_space": 0, "scheme": scheme}
    known = fcn.converge(relaxation(), grid, {"e": fcn.Error(DECAY)}, **options).time
    blind = fcn.converge(relaxation(), grid, **options).time
    assert blind.measured is None and blind.steps.tolist() == [256, 512, 1024]
    assert known.orders[-1] == pytest.approx(order, abs=0.12)
    assert blind.orders[-1] == pytest.approx(order, abs=0.15)
    assert blind.errors == pytest.approx(known.errors, rel=0.4)


@pytest.mark.parametrize("degree", [1, 2])
def test_orders_in_space_and_which_error_dominates(degree):
    observe = {"e": fcn.Error("t*sin(pi*x)"), "mass": fcn.Total()}
    found = fcn.converge(linear_in_time(8, degree), fcn.uniform(1, 4), observe, in_time=2)
    assert found.space.unknowns.tolist() == [degree * cells + 1 for cells in (8, 16, 32)]
    assert found.space.orders == pytest.approx(degree + 1, abs=0.05)
    assert found.space.estimated_orders == pytest.approx(degree + 1, abs=0.05)
    assert found.space.estimates == pytest.approx(found.space.measured, rel=0.2)
    assert found.space.final["mass"][-1] == pytest.approx(2 / np.pi, rel=2e-3)
    assert found.dominant == "space" and "space error dominates" in str(found)


def test_an_adaptive_grid_is_compared_at_the_times_asked():
    times = [0.1, 0.7]
    grid, observe = fcn.adaptive(1, 1e-2), {"e": fcn.Error(DECAY)}
    found = fcn.converge(relaxation(), grid, observe, times=times, in_time=2)
    run = fcn.solve(relaxation(), fcn.adaptive(1, 1e-2, stops=times), observe)
    assert found.time.steps[0] == len(run.times) - 1
    assert found.time.errors[0] == pytest.approx(run.series["e"][np.isin(run.times, times)].max())
    assert found.dominant == "time" and np.isnan(found.space.estimated_orders).all()


@pytest.mark.parametrize(
    ("name", "degree"), [("interval_1", 3), ("triangle_2", 2), ("hexahedron_2", 2)]
)
def test_a_field_reaches_the_refined_mesh_unchanged(name, degree):
    domain = fcn.read_mesh(MESHES / f"{name}.msh", scale=1e-7).refine()
    coarse, fine = (
        ScalarSpace(functionspace(d.mesh, ("P", degree))) for d in (domain, domain.refine())
    )

    def field(space):  # the cells are bent along y alone, so both spaces hold this
        x, y, z = 1e7 * space.functions.tabulate_dof_coordinates().T
        return x**degree + 2 * y - x * z

    carried = Prolongation(coarse, fine)(field(coarse))
    assert carried == pytest.approx(field(fine)[: fine.owned], abs=1e-11)


def test_halving_keeps_the_grading_and_the_step_ratios():
    assert halved(fcn.graded(3, 10, 4.5)) == pytest.approx(fcn.graded(3, 20, 4.5), rel=1e-12, abs=0)
    assert halved(np.array([0, 2.0])).tolist() == [0, 1, 2]
    grids = [fcn.two_part(1, 20, 3), fcn.graded(1, 12, 4, stops=[0.001, 0.3, 0.31])]
    for levels in grids + [random_levels(seed, 30) for seed in range(50)]:
        finer = halved(halved(levels))
        assert (finer[::4] == levels).all() and (np.diff(finer) > 0).all()
        assert ratio_complaint(finer) is None


def test_halving_can_resolve_a_singular_start():
    levels = fcn.graded(3, 10, 2)
    finer = halved(levels, resolve_start=True)
    assert finer[:10].tolist() == [0, *levels[1] / 2.0 ** np.arange(8, -1, -1)]
    assert finer[9:].tolist() == halved(levels)[2:].tolist()


def test_runs_that_do_not_converge_are_said_not_to():
    study = Study(np.array([4, 8, 16]), np.array([9, 9, 9]), np.array([0.1, 0.2]), None, 1.0, {})
    assert study.orders == pytest.approx([-1]) and np.isnan(study.errors[-1])
    assert "do not converge" in str(study)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"in_time": 1}, "three runs"),
        ({"in_time": 0, "in_space": 0}, "three runs"),
        ({"in_time": 40}, "halving 40 times"),
        ({"times": [2]}, "from 0 to the end"),
        ({"times": [0]}, "after the start"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(fcn.InputError, match=cause):
        fcn.converge(relaxation(), fcn.uniform(1, 4), **options)
