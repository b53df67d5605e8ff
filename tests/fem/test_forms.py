"""Users' own forms: how they are read, their conditions and starts, and their faults."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import conditional, div, dx, exp, grad, inner, sin

import fcn_fem as fcn
from fcn_fem import Dt
from support.answers import COMM, mittag_leffler, nodal, orders
from support.models import held, integral, space, two_regions

GRID = fcn.graded(1, 40, 3)


def parts(domain, *degrees, **more):
    """u, v, x and t"""
    u = fem.Function(space(domain, *degrees, **more))
    x, t = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 0.0)
    return u, ufl.TestFunction(u.function_space), x, t


def gaps_by_field(problem, grid):
    """The fast path's largest distance from the plain one, over each field's largest value."""
    fast, plain = (
        np.array([step.u.x.array for step in fcn.march(problem, grid, fast=fast)])
        for fast in (True, False)
    )
    functions = problem.u.function_space
    fields = [np.unique(functions.sub(i).dofmap.list) for i in range(functions.num_sub_spaces)]
    local = [[np.abs(a[:, dofs]).max(initial=0) for dofs in fields] for a in (fast - plain, plain)]
    gaps, sizes = np.max(functions.mesh.comm.allgather(local), axis=0)
    return gaps / sizes


@pytest.mark.filterwarnings("ignore:velocity. its divergence")
@pytest.mark.parametrize("is_separable", [True, False])
def test_a_form_equals_the_problem_that_it_spells(is_separable):
    domain = fcn.box([12])
    u, v, x, t = parts(domain, 2)
    u.interpolate(lambda x: x[0] ** 2)
    source, text = (
        conditional(t < 0.5, x[0] / (1 + t), 2) * (1 + x[0]),
        "where(t<.5, x/(1+t), 2)*(1+x)",
    )
    drift, value = (
        (1 + t, 1 + sin(t) * x[0]) if is_separable else (exp(x[0] * t), 1 + sin(t * x[0]))
    )
    F = (Dt(2 * u - x[0], 0.7) - 3 * u - source + drift * u.dx(0)) * v * dx(degree=4)
    F += inner(grad(u), grad(v)) * dx
    bcs = [
        held(domain, u.function_space, "xmin", value=t),
        (held(domain, u.function_space, "xmax"), value),
    ]
    boundary = {"xmin": fcn.Dirichlet("t"), "xmax": fcn.Dirichlet("1 + sin(t)")}
    problem = fcn.Problem(
        domain, 0.7, capacity=2, kappa=3, source=text, initial="x^2", boundary=boundary, degree=2,
        velocity="1 + t" if is_separable else "exp(x*t)", stabilise=False,
    )  # fmt: skip
    grid = fcn.graded(1, 60, 2, stops=[0.5])
    ours, theirs = fcn.solve(fcn.FormProblem(F, u, bcs, t), grid), fcn.solve(problem, grid)
    assert nodal(ours.u)[1] == pytest.approx(nodal(theirs.u)[1], abs=1e-7)
    assert (ours.statistics.basis_size > 0) == is_separable
    assert nodal(u)[1] == pytest.approx(nodal(u)[0][:, 0] ** 2) and t.value == 1


def test_a_start_that_misses_its_boundary_values_is_projected():
    domain = fcn.box([20])
    u, v, *_ = parts(domain, 1)
    u.x.array[:] = 1
    F = Dt(u) * v * dx + inner(grad(u), grad(v)) * dx
    ours = fcn.solve(fcn.FormProblem(F, u, held(domain, u.function_space)), fcn.uniform(0.2, 20))
    theirs = fcn.solve(fcn.Problem(domain, 1, initial=1), fcn.uniform(0.2, 20))
    assert nodal(ours.u)[1] == pytest.approx(nodal(theirs.u)[1], abs=1e-7)
    assert ours.statistics.damped_steps == 2


def test_memory_terms_in_a_form_may_name_regions():
    domain = two_regions()
    u, v, *_ = parts(domain, 2)
    u.x.array[:], functions = 1, u.function_space
    memory = [fcn.Caputo({"left": 0.3, "right": 1}), fcn.Exchange(2, {"left": 0, "right": "3"})]
    F = Dt(u, memory) * v * dx + inner(grad(u), grad(v)) * dx
    bc = fem.dirichletbc(
        0.0, fem.locate_dofs_geometrical(functions, lambda x: x[0] > 0.999), functions
    )
    ours = fcn.solve(fcn.FormProblem(F, u, bc, domain=domain), GRID)
    outlet = {"x > 0.999": fcn.Dirichlet()}
    theirs = fcn.solve(
        fcn.Problem(domain, memory=memory, initial=1, boundary=outlet, degree=2), GRID
    )
    assert nodal(ours.u)[1] == pytest.approx(nodal(theirs.u)[1], abs=1e-6)


def test_short_doses_are_found():
    domain = fcn.box([4])
    u, v, x, t = parts(domain, 1)
    dose = conditional(ufl.And(t > 0.3, t < 0.3001), 1e4, 0) + conditional(
        abs(t - 0.7 - 1e-9 * x[0]) < 5e-5, 1e4, 0
    )
    F = (Dt(u) - dose) * v * dx + inner(grad(u), grad(v)) * dx
    assert nodal(fcn.solve(fcn.FormProblem(F, u, time=t), end=1).u)[1] == pytest.approx(2, rel=2e-4)


def test_a_nonlinear_form_with_a_constraint_has_second_order():
    """u = 1 + t² solves D^α u + w = f with w = u², whatever x."""
    domain = fcn.box([3])
    both, tests, _, t = parts(domain, 1, 1)
    (u, w), (v, q) = ufl.split(both), ufl.split(tests)
    both.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    source = 2 * t**1.1 / math.gamma(2.1) + (1 + t * t) ** 2
    F = ((Dt(u, 0.9) + w - source) * v + (w - u * u) * q + inner(grad(u), grad(v))) * dx
    problem, read = fcn.FormProblem(F, both, time=t), {"w": integral(both, w)}
    series = [fcn.solve(problem, fcn.uniform(1, n), read).series["w"] for n in (16, 32)]
    assert series[0][0] == pytest.approx(1, abs=1e-7)
    assert orders([values[-1] - 4 for values in series]) > 1.9


def test_raviart_thomas_elements_against_the_series():
    domain = fcn.box([6, 6])
    cell = domain.mesh.basix_cell()
    element = basix.ufl.mixed_element(
        [basix.ufl.element("RT", cell, 3), basix.ufl.element("DG", cell, 2)]
    )
    both = fem.Function(fem.functionspace(domain.mesh, element))
    (flux, u), (r, v) = ufl.split(both), ufl.TestFunctions(both.function_space)
    both.sub(1).interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    F = (inner(flux, r) - u * div(r) + (Dt(u, 0.5) + div(flux)) * v) * dx
    found = fcn.solve(fcn.FormProblem(F, both), end=0.1, observe={"out": integral(both, div(flux))})
    assert found.series["out"][-1] == pytest.approx(
        8 * mittag_leffler(0.5, -2 * np.pi**2 * 0.1**0.5), abs=1e-3
    )


def cavity(length=1.0, density=1.0, viscosity=1.0, lid=None, force=0.0):
    domain = fcn.box([4, 4], [length, length])
    both, tests, x, t = parts(domain, 2, 1, shapes=[(2,), None])
    (u, p), (v, q), velocity = ufl.split(both), ufl.split(tests), both.function_space.sub(0)
    density, viscosity, force = (fem.Constant(domain.mesh, c) for c in (density, viscosity, force))
    i, j = ufl.indices(2)
    F = density * Dt(u[i], 0.6) * v[i] + viscosity * u[i].dx(j) * v[i].dx(j)
    F += -p * div(v) - q * div(u) - force * (1 + t) * v[1]
    bcs = [held(domain, velocity.sub(k)) for k in (0, 1)]
    if lid is not None:
        share = x[0] / fem.Constant(domain.mesh, length)
        bcs.append((held(domain, velocity.sub(lid), "ymax"), share * (1 - share) * sin(3 * t)))
    return fcn.FormProblem(F * dx, both, bcs, t)


@pytest.mark.parametrize(
    "units", [{}, {"length": 1e-6, "density": 1e9, "viscosity": 1e-3}], ids=str
)
def test_the_basis_holds_velocity_and_pressure_in_any_units(units):
    assert gaps_by_field(cavity(lid=0, **units), GRID).max() < 2e-7
    assert fcn.solve(cavity(lid=0, **units), fcn.graded(1, 200, 3)).statistics.solves < 40


def test_a_fluid_at_rest_takes_few_steps_and_has_a_pressure_of_mean_zero():
    problem = cavity(force=3.0)
    p, y = ufl.split(problem.u)[1], ufl.SpatialCoordinate(problem.u.function_space.mesh)[1]
    solution = fcn.solve(problem, end=1, observe={"gap": integral(problem.u, (p - 6 * y + 3) ** 2)})
    assert solution.series["gap"][-1] < 1e-14 and solution.statistics.steps < 10


def test_a_flow_into_a_closed_body_warns():
    with pytest.warns(fcn.AccuracyWarning, match="must sum to zero"):
        fcn.solve(cavity(lid=1), fcn.uniform(1, 2))


@pytest.mark.long
def test_a_tiny_field_is_as_accurate_as_a_large_one():
    domain = fcn.box([14, 14])
    both, tests, *_ = parts(domain, 1, 1)
    (a, b), (v, q) = ufl.split(both), ufl.split(tests)
    both.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    F = Dt(a, 0.4) * v + 0.1 * inner(grad(a), grad(v))
    F += (Dt(b) + 30 * b - 1e-12 * a) * q + inner(grad(b), grad(q))
    problem = fcn.FormProblem(F * dx, both, held(domain, both.function_space.sub(0), "xmin"))
    assert gaps_by_field(problem, fcn.graded(1, 100, 3)).max() < 2e-7
    # With no outlet a stays 1, and b rises at the rate 30.
    read = {"b": integral(both, b)}
    solution = fcn.solve(fcn.FormProblem(F * dx, both), end=1, tolerance=1e-3, observe=read)
    assert 3e13 * solution.series["b"] == pytest.approx(1 - np.exp(-30 * solution.times), abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_growth_refuses_a_step_that_would_flip_its_sign(sign):
    u, v, *_ = parts(fcn.box([8]), 2)
    u.x.array[:] = 1
    problem = fcn.FormProblem(sign * ((Dt(u, 0.5) - 30 * u) * v + inner(grad(u), grad(v))) * dx, u)
    with pytest.raises(fcn.SolverError, match="growth in F makes the step matrix indefinite"):
        fcn.solve(problem, fcn.uniform(1, 4))


@pytest.mark.parametrize("which", ["a constant", "the function", "the value of condition 1"])
def test_data_changed_between_steps_are_refused(which):
    domain = fcn.box([8])
    u, v, *_ = parts(domain, 1)
    rate, level, source = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 0.0), u.copy()
    F = (Dt(u) + rate * u - source) * v * dx
    arrays = {"a constant": rate.value, "the function": source.x.array[:1]}
    with pytest.raises(fcn.InputError, match=f"{which}.* was changed during the run"):
        for step in fcn.march(
            fcn.FormProblem(F, u, held(domain, u.function_space, value=level)), GRID
        ):
            if domain.comm.rank == 0:
                arrays.get(which, level.value)[...] = 2 + step.t


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v, t: Dt(u * u, 0.5) * v, r"Dt\(c \* c, 0.5\): it is not linear in u"),
        (lambda u, v, t: Dt(exp(u)) * v, r"Dt\(exp\(c\), 1\): it is not linear in u"),
        (lambda u, v, t: Dt(v, 0.5) * u, r"Dt\(v_0, 0.5\): it holds a test function"),
        (lambda u, v, t: Dt(u) * v + u, "the term c has no test function"),
        (lambda u, v, t: u * v, "it has no fcn.Dt"),
        (lambda u, v, t: (1 + t) * Dt(u, 0.5) * v, r"Dt\(c, 0.5\): its weight depends on time"),
        (lambda u, v, t: conditional(t < 1, Dt(u), 0) * v, "its weight depends on time"),
        (lambda u, v, t: Dt(u, fcn.Caputo(0.5, sin(t))) * v, "its weight depends on time"),
        (lambda u, v, t: Dt(t * u) * v, "depends on time other than through u"),
        (lambda u, v, t: Dt(u - t) * v, "depends on time other than through u"),
        (lambda u, v, t: (Dt(u) + u * Dt(u, 0.3)) * v, r"Dt\(c, 0.3\).*weight holds u"),
        (lambda u, v, t: Dt(u) ** 2 * v, "not linear in it"),
        (lambda u, v, t: Dt(Dt(u)) * v, "holds another Dt"),
        (lambda u, v, t: Dt(u.copy()) * v, "it does not hold u"),
        (lambda u, v, t: Dt(u, 2.5) * v, "order: got 2.5"),
        (lambda u, v, t: Dt(u, fcn.Tempered(0.5, -1)) * v, "rate: got -1"),
        (
            lambda u, v, t: Dt(ufl.TrialFunction(u.function_space)) * v,
            "in place of a trial function",
        ),
    ],
)
def test_a_form_that_cannot_be_stepped_is_named(form, message):
    u, v, _, t = parts(fcn.box([4]), 1)
    u.name = "c"
    with pytest.raises(fcn.InputError, match=message):
        fcn.FormProblem(form(u, v, t) * dx, u, time=t)


def test_other_bad_arguments_are_named():
    domain = fcn.box([4])
    u, v, _, t = parts(domain, 1)
    F, bc = Dt(u) * v * dx, held(domain, u.function_space)
    for arguments, message in [
        ((Dt(u) * v, u), "does a term lack its dx"),
        ((F + u * v * dx(1), u), "over the part 1, but its measure has no subdomain_data"),
        ((F, v), "expected a dolfinx.fem.Function"),
        ((F, u, [0]), "expected a dolfinx.fem.dirichletbc"),
        ((F, u, [held(domain, space(domain, 2))]), "not on the space of u"),
        ((F, u, [], 0.0), "time: got 0.0"),
        ((F, u, [(bc, u)], t), "holds u"),
        ((F, u, [(bc, ufl.as_vector([t, t]))], t), r"shape \(2,\), expected \(\)"),
        ((F + ufl.ln(u.copy()) * v * dx, u), "a source: it is not finite"),
    ]:
        with pytest.raises(fcn.InputError, match=message):
            fcn.solve(fcn.FormProblem(*arguments), GRID)


def test_an_unknown_with_no_equation_is_an_error():
    both, tests, *_ = parts(fcn.box([4]), 1, 1)
    both.x.array[:] = 1
    with pytest.raises(fcn.SolverError, match="may not determine every unknown"):
        fcn.solve(fcn.FormProblem((Dt(both[0]) + both[0]) * tests[0] * dx, both), GRID)


def test_a_body_that_nothing_holds_is_no_silent_answer():
    u, v, x, _ = parts(fcn.box([3, 3]), 1, shapes=[(2,)])
    strain = ufl.sym(grad(u))
    F = (inner(strain + Dt(strain, 0.5), grad(v)) - x[0] * v[1]) * dx
    with pytest.raises((fcn.AccuracyWarning, fcn.SolverError), match="determine"):
        fcn.solve(fcn.FormProblem(F, u), GRID)


@pytest.mark.parametrize("case", ["hidden constraint", "tiny stiff field"])
def test_forms_do_not_ring(case):
    both, tests, *_ = parts(fcn.box([3]), 1, 1)
    (a, b), (v, q) = ufl.split(both), ufl.split(tests)
    both.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    if case == "hidden constraint":  # a = b from the first instant, and both decay
        F, read, exact = Dt(a + b) * (v + q) + 2 * (a * v + b * q), b, np.exp(-1) / 2
    else:
        F, read, exact = (Dt(a) + a) * v + (Dt(b) + 1e6 * (b - 1e-12)) * q, 1e12 * b, 1
    problem, observe = fcn.FormProblem(F * dx, both), {"b": integral(both, read)}
    series = fcn.solve(problem, fcn.uniform(1, 50), observe).series["b"]
    assert series[-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("order", [1, {"*": 1}], ids=str)
def test_each_run_reads_the_weights_of_memory_terms_anew(order):
    u, v, *_ = parts(fcn.box([3]), 1)
    u.x.array[:], weight = 1, fem.Constant(u.function_space.mesh, 1.0)
    problem = fcn.FormProblem((Dt(u, fcn.Caputo(order, weight)) + u) * v * dx, u)
    weight.value = 5
    assert nodal(fcn.solve(problem, GRID).u)[1] == pytest.approx(np.exp(-0.2), rel=1e-4)
    with pytest.raises(fcn.InputError, match="a constant was changed"):
        for _ in fcn.march(problem, GRID):
            weight.value = np.nan
    weight.value = -1
    with pytest.raises(fcn.InputError, match="expected 0 or more"):
        fcn.solve(problem, GRID)


@pytest.mark.parametrize("written", ["as an action", "from an energy"])
def test_a_derivative_survives_what_ufl_does_to_a_form(written):
    domain = fcn.box([16])
    u, v, *_ = parts(domain, 2)
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    if written == "as an action":
        w = ufl.TrialFunction(u.function_space)
        F = ufl.action(inner(grad(Dt(w, 0.6)) + grad(w), grad(v)) * dx, u)
    else:
        F = inner(grad(Dt(u, 0.6)), grad(v)) * dx + ufl.derivative(grad(u) ** 2 / 2 * dx, u, v)
    problem = fcn.FormProblem(F, u, held(domain, u.function_space))
    middle = fcn.solve(problem, GRID, {"u": fcn.Probe(0.5)}).series["u"]
    assert middle[-1] == pytest.approx(mittag_leffler(0.6, -1), rel=1e-3)


def test_an_open_pressure_keeps_its_mean_when_the_basis_spans_all():
    problem, grid = cavity(lid=0), fcn.graded(10, 120, 3)
    assert gaps_by_field(problem, grid).max() < 2e-7


@pytest.mark.parametrize("pulse", ["timed by a function", "within a nonlinear term"])
def test_pulses_that_are_no_formula_in_time_are_found(pulse):
    u, v, _, t = parts(fcn.box([3]), 1)
    arrival, amount = u.copy(), 0.01 * np.sqrt(np.pi)
    arrival.x.array[:] = 7
    if pulse == "timed by a function":
        source, exact = exp(-(((t - arrival) / 0.01) ** 2)), amount
    else:  # whose far tail is too small to square
        source, exact = exp(-u - ((t - 7) / 0.01) ** 2), np.log1p(amount)
    problem = fcn.FormProblem((Dt(u) - source) * v * dx, u, time=t)
    assert nodal(fcn.solve(problem, end=10, tolerance=1e-3).u)[1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.long
@pytest.mark.skipif(COMM.size == 1, reason="one rank frees its objects at once")
def test_a_sweep_over_meshes_does_not_use_up_the_communicators():
    for _ in range(200):  # each takes about twelve, of MPICH's 2,048
        both, tests, *_ = parts(fcn.box([4]), 1, 1)
        both.sub(0).interpolate(lambda x: 1 + 0 * x[0])
        F = ((Dt(both[0]) + both[1]) * tests[0] + (both[1] - both[0]) * tests[1]) * dx
        solution = fcn.solve(fcn.FormProblem(F, both), fcn.uniform(1, 1))
    assert solution.u.x.array == pytest.approx(0.5)
