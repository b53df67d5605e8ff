"""Slow changes beside very fast diffusion, where a small residual is no small error."""

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.analysis import caputo

pytestmark = pytest.mark.long
CLOSED = {"initial": 1, "boundary": {}}
# Each has the rate `slow`, and tends to a limit as the rest gets infinitely fast.
BODIES = {
    "coat": lambda slow: {
        "initial": "x < 0.9",
        "diffusivity": f"where(x < 0.9, 1, {0.09 * slow})",
        "boundary": {"xmax": fcn.Dirichlet(0)},
    },
    "transfer": lambda slow: CLOSED | {"boundary": {"xmax": fcn.Robin(slow)}},
    "decay": lambda slow: CLOSED | {"kappa": -slow},
    "reaction": lambda slow: CLOSED | {"reaction": f"-{slow}*u"},
    "barrier": lambda slow: (
        CLOSED | {"initial": "x < 0.4", "diffusivity": f"where(0.4 < x < 0.6, {slow / 10}, 1)"}
    ),
}


def history(body, slow, cells, **options):
    problem = fcn.Problem(fcn.box(cells), 0.7, **BODIES[body](slow))
    grid = fcn.graded(slow ** (-1 / 0.7), 20, 3)
    solution = fcn.solve(
        problem, grid, {"u": fcn.Probe([0] * len(cells))}, damped_steps=2, **options
    )
    return solution.series["u"]


@pytest.mark.parametrize("cells", [[1000], [30, 4]], ids=str)
@pytest.mark.parametrize("body", BODIES)
def test_the_answer_does_not_drift_as_the_contrast_grows(body, cells):
    moderate, fast = (history(body, slow, cells) for slow in (1e-7, 1e-9))
    assert np.abs(fast - history(body, 1e-9, cells, fast=False)).max() < 1e-9
    assert np.abs(fast - moderate).max() < 3e-7  # they differ by about the larger `slow`


@pytest.mark.parametrize("body", ["transfer", "decay", "reaction"])
def test_a_well_mixed_body_obeys_its_ordinary_equation(body):
    problem = fcn.Problem(fcn.box([2000]), 0.7, **BODIES[body](1e-9))
    grid = fcn.graded(1e-9 ** (-1 / 0.7), 30, 3)
    u = fcn.solve(problem, grid, {"u": fcn.Mean()}, damped_steps=0).series["u"]
    assert 1e9 * caputo(u, grid, 0.7) == pytest.approx(-(0.65 * u[1:] + 0.35 * u[:-1]), abs=1e-6)


def test_a_contrast_that_rounding_forbids_is_not_silent():
    problem = fcn.Problem(fcn.box([10, 10, 10]), 1, **BODIES["coat"](1e-17))
    with pytest.warns(fcn.AccuracyWarning, match="rounding outweighs"):
        try:
            fcn.solve(problem, fcn.uniform(1e17, 3))
        except fcn.SolverError as error:
            assert "rounding outweighs" in str(error)


@pytest.mark.parametrize("boundary", [None, {}])
def test_a_long_run_without_contrast_keeps_the_basis(boundary):
    problem = fcn.Problem(fcn.box([500]), 0.9, initial="x", boundary=boundary)
    assert fcn.solve(problem, fcn.graded(1e9, 50, 8)).statistics.basis_size > 0
