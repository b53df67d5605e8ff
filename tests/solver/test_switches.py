"""Laws that switch or peak within a narrow range of u, which a long step could pass over."""

import math

import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

import fcn_fem as fcn
from support.models import space


def counter(law):
    """b gains by a `law` in a = exp(−t)."""
    species = {
        "a": fcn.Species(kappa=-1, initial=1),
        "b": fcn.Species(diffusivity=0, reaction=law),
    }
    return fcn.Problem(fcn.box([4]), 1, boundary={}, species=species)


@pytest.mark.parametrize("as_form", [False, True])
def test_adaptive_steps_find_a_narrow_peak(as_form):
    if as_form:
        u = fem.Function(space(fcn.box([4]), 1))
        law, v = 1 + 100 * ufl.exp(-(((u - 1.3) / 0.03) ** 2)), ufl.TestFunction(u.function_space)
        problem = fcn.FormProblem((fcn.Dt(u, 1) - law) * v * ufl.dx(degree=2), u)
    else:
        problem = fcn.Problem(fcn.box([4]), 1, boundary={}, reaction="1+100*exp(-((u-1.3)/0.03)^2)")
    exact = solve_ivp(
        lambda t, u: 1 + 100 * math.exp(-(((u[0] - 1.3) / 0.03) ** 2)),
        (0, 2), [0], max_step=2e-3, rtol=1e-9,
    )  # fmt: skip
    found = fcn.solve(problem, end=2, tolerance=1e-3, observe={"u": fcn.Norm()})
    assert found.series["u"][-1] == pytest.approx(exact.y[0, -1], rel=1e-3)


def test_adaptive_steps_find_a_window():
    observe = {"b": fcn.Mean(species="b")}
    found = fcn.solve(counter("(a > 0.4)*(a < 0.42)"), end=2, observe=observe)
    assert found.series["b"][-1] == pytest.approx(math.log(0.42 / 0.4), abs=1e-4)


def test_accuracy_finds_a_jump_and_warns_of_it():
    observe = {"b": fcn.Mean(species="b")}
    with pytest.warns(UserWarning, match="time of crossing"):
        found = fcn.solve(counter("where(a < 0.5, 1, 0)"), end=2, observe=observe, accuracy=1e-3)
    assert found.series["b"][-1] == pytest.approx(2 - math.log(2), rel=1e-3)
