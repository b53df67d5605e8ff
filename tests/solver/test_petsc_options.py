"""No choice of PETSc's options gives a wrong answer in silence."""

import numpy as np
import pytest

import fcn_fem as fcn

pytestmark = pytest.mark.long


def totals(options, reaction=None, **more):
    problem = fcn.Problem(fcn.box([20, 20]), 0.5, initial="x*y*(1 - x)*(1 - y)", reaction=reaction)
    solution = fcn.solve(
        problem, fcn.uniform(1, 4), {"m": fcn.Total()}, petsc_options=options, **more
    )
    return solution.series["m"]


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 3, "pc_type": "sor"},
        {"ksp_convergence_test": "skip", "ksp_max_it": 2, "pc_type": "jacobi"},
        {"ksp_rtol": 0.01, "pc_type": "jacobi"},
        {"ksp_atol": 1e3},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:petsc_options.*goes on with the default")
def test_a_solver_that_stops_early_still_gives_the_answer(options, fast):
    expected = totals(None)
    assert np.abs(totals(options, fast=fast) - expected).max() < 1e-7 * expected[0]


def test_options_that_are_overruled_are_named():
    with pytest.warns(fcn.AccuracyWarning, match="preonly.*goes on with the default"):
        totals({"ksp_type": "preonly", "pc_type": "jacobi"}, fast=False)


@pytest.mark.parametrize("options", [{"snes_type": "ksponly"}, {"snes_rtol": 0.5}], ids=str)
def test_a_newton_iteration_that_stops_early_still_gives_the_answer(options):
    assert totals(options, "-300*u^2") == pytest.approx(totals(None, "-300*u^2"), rel=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("value", "is_on"),
    [(True, True), (None, True), ("", True), ("true", True), (False, False), (np.False_, False)],
)
def test_flags(capfd, value, is_on):
    totals({"ksp_monitor": value, "-ksp_converged_reason": value, "ksp_cg_single_reduction": value})
    printed = capfd.readouterr().out
    assert ("Residual norm" in printed) == ("CONVERGED" in printed) == is_on
