"""Laws with poles, roots and jumps: the right branch, or an error that names the cause.

The right totals are from finite differences with a positive Picard iteration, on 200 to 400 cells.
"""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fcn_fem as fcn
from fcn_fem.time.adaptive.stall import StallGuard
from fcn_fem.time.control import StepFailure
from support.models import held, space

FED = {"xmin": fcn.Dirichlet(1)}
TOTAL = {"total": fcn.Total()}
UPTAKE = {
    "Michaelis–Menten": ("-20*u/(0.01 + u)", lambda u: -20 * u / (0.01 + u), 0.1106),
    "half order": ("-20*sqrt(max(u, 0))", lambda u: -20 * ufl.sqrt(ufl.max_value(u, 0)), 0.1548),
    "a bare power": ("-20*u^0.5", lambda u: -20 * u**0.5, 0.1548),
}


def fed_form(law):
    domain = fcn.box([50])
    u = fem.Function(space(domain, 1))
    v = ufl.TestFunction(u.function_space)
    F = ((fcn.Dt(u, 0.8) - law(u)) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx(degree=2)
    return fcn.FormProblem(F, u, [held(domain, u.function_space, "xmin", value=1.0)])


@pytest.mark.parametrize("way", ["Problem", "lumped", "form"])
@pytest.mark.parametrize("name", UPTAKE)
def test_uptake_into_an_empty_body(name, way):
    text, law, right = UPTAKE[name]
    problem = fcn.Problem(fcn.box([50]), 0.8, reaction=text, boundary=FED, lumped=way == "lumped")
    solution = fcn.solve(fed_form(law) if way == "form" else problem, fcn.graded(5, 30, 3), TOTAL)
    assert solution.series["total"][-1] == pytest.approx(right, rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("name", ["Michaelis–Menten", "half order"])
def test_uptake_with_adaptive_steps(name):
    problem = fcn.Problem(fcn.box([50]), 0.8, reaction=UPTAKE[name][0], boundary=FED)
    solution = fcn.solve(problem, end=5, tolerance=1e-3, observe=TOTAL)
    assert solution.series["total"][-1] == pytest.approx(UPTAKE[name][2], rel=5e-3)
    assert solution.statistics.steps < 200


def test_uptake_from_a_full_body_with_long_steps():
    problem = fcn.Problem(fcn.box([50]), 0.8, initial=1, reaction="-20*u/(0.01 + u)", boundary=FED)
    total = fcn.solve(problem, fcn.graded(5, 100, 2.5), TOTAL).series["total"]
    assert total[-1] == pytest.approx(0.1108, rel=5e-3)


@pytest.mark.parametrize("as_form", [False, True])
def test_a_steep_diffusivity_takes_long_steps_into_an_empty_body(as_form):
    """Newton's method alone cannot. In the end, e^(7u) is linear in x."""
    boundary = FED | {"xmax": fcn.Dirichlet(0)}
    problem = fcn.Problem(
        fcn.box([50]), 0.8, diffusivity="1e-3*exp(7*u)", boundary=boundary, lumped=True
    )
    if as_form:
        u, domain = fem.Function(space(problem.domain, 1)), problem.domain
        v, functions = ufl.TestFunction(u.function_space), u.function_space
        F = fcn.Dt(u, 0.8) * v + 1e-3 * ufl.exp(7 * u) * ufl.inner(ufl.grad(u), ufl.grad(v))
        bcs = [held(domain, functions, "xmin", value=1.0), held(domain, functions, "xmax")]
        problem = fcn.FormProblem(F * ufl.dx(degree=2), u, bcs)
    middle = fcn.solve(problem, fcn.graded(1e6, 30, 6), {"u": fcn.Probe(0.5)}).series["u"]
    assert middle[-1] == pytest.approx(math.log((math.exp(7) + 1) / 2) / 7, rel=1e-2)


@pytest.mark.parametrize("as_form", [False, True])
def test_a_solution_that_runs_into_a_pole_does_not_pass_it(as_form):
    """u′ = 1/(1 − u) ends at t = 1/2, though a long step has roots beyond the pole."""
    domain = fcn.box([3])
    problem = fcn.Problem(domain, 1, reaction="1/(1 - u)", boundary={})
    if as_form:
        u = fem.Function(space(domain, 1))
        problem = fcn.FormProblem(
            (fcn.Dt(u) - 1 / (1 - u)) * ufl.TestFunction(u.function_space) * ufl.dx, u
        )
    with pytest.raises(fcn.SolverError, match="Newton's method failed") as caught:
        fcn.solve(problem, fcn.uniform(2, 19), {"u": fcn.Maximum()})
    assert 0.4 < caught.value.time < 0.55


def test_a_denominator_may_vanish_with_its_numerator():
    """u′ = −u/(1 − e^(−u)) passes through 0, after the time ∫ (1 − e^(−u))/u du = 0.7966."""
    problem = fcn.Problem(fcn.box([3]), 1, initial=1, reaction="-u/(1 - exp(-u))", boundary={})
    solution = fcn.solve(problem, fcn.uniform(1.5, 60), {"u": fcn.Mean()})
    assert np.interp(0, -solution.series["u"], solution.times) == pytest.approx(0.7966, abs=1e-3)


def test_uptake_of_order_zero_stops_when_all_is_gone():
    problem = fcn.Problem(
        fcn.box([3]), 1, initial=1, reaction="-2*(u > 0)", boundary={}, lumped=True
    )
    solution = fcn.solve(problem, fcn.uniform(0.6, 7), {"u": fcn.Mean()})
    assert solution.series["u"] == pytest.approx((1 - 2 * solution.times).clip(0), abs=1e-6)


@pytest.mark.serial
def test_a_law_with_a_jump_ends_with_its_cause():
    problem = fcn.Problem(
        fcn.box([3]), 1, initial=1, reaction="-where(u > 0.5, 1, -1)", boundary={}
    )
    with pytest.raises(fcn.SolverError, match=r"jump|discontinuous") as caught:
        fcn.solve(problem, end=1, tolerance=1e-2)
    assert caught.value.time == pytest.approx(0.5, abs=0.02)


@pytest.mark.serial
@pytest.mark.parametrize("failure", [None, StepFailure("of this")])
def test_steps_that_creep_are_ended_and_steps_that_grow_are_not(failure):
    guard = StallGuard(5)
    for n in range(20_000):
        guard.note(5 * math.exp(0.03 * (n - 20_000)), 0, failure if n % 5 == 0 else None)
    with pytest.raises(StepFailure, match="no progress.*" + ("because of this" if failure else "")):
        for n in range(20_000):
            guard.note(1e-206 * (1 + n / 1e5), 0, failure if n % 5 == 0 else None)


def test_a_step_too_long_for_a_growing_vector_is_refused():
    u = fem.Function(space(fcn.box([4]), 1, shapes=[(2,)]))
    u.x.array[:] = 1
    v = ufl.TestFunction(u.function_space)
    problem = fcn.FormProblem(ufl.inner(fcn.Dt(u) - 5 * u, v) * ufl.dx, u)
    with pytest.raises(fcn.SolverError, match="too long for the growth"):
        fcn.solve(problem, fcn.uniform(2, 2))
