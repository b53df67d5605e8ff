"""Several fields in one problem, against Laplace inversion and manufactured solutions."""

import math

import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem import Species
from support.answers import invert, largest_gap, nodal, orders

BINDING = "(20*free*(1 - bound) - 2*bound)"
# The arguments of a second species, and s·k̂(s) for them.
MEMORIES = {
    "the same order": ({}, lambda s: s**0.7),
    "another order": ({"alpha": 0.4}, lambda s: s**0.4),
    "ordinary": ({"alpha": 1}, lambda s: s),
    "a wave": ({"alpha": 1.4}, lambda s: s**1.4),
    "tempered": ({"memory": fcn.Tempered(0.6, rate=2)}, lambda s: s * (s + 2) ** -0.4),
}


def exchange(second, unit=1.0):
    """A mobile species a, which an immobile b takes up. b is measured in that `unit`."""
    species = {
        "a": Species(initial="sin(pi*x)", diffusivity=0.1, reaction=f"-3*a + b*{unit}"),
        "b": Species(diffusivity=0, source=f"3*a/{unit}", kappa=-1, **second),
    }
    return fcn.Problem(fcn.box([24]), 0.7, species=species, degree=3)


def amplitudes(memory, t):
    def a(s):
        return s**-0.3 / (s**0.7 + 0.1 * mpmath.pi**2 + 3 - 3 / (memory(s) + 1))

    return [invert(a, t), invert(lambda s: 3 * a(s) / (memory(s) + 1), t)]


def probes(*names):
    return {name: fcn.Probe(0.5, species=name) for name in names}


@pytest.mark.parametrize("name", MEMORIES)
def test_linear_species_are_second_order_in_a_basis(name):
    second, memory = MEMORIES[name]
    problem, exact = exchange(second), amplitudes(memory, 1)
    runs = [fcn.solve(problem, fcn.graded(1, n, 4), probes("a", "b")) for n in (40, 80)]
    errors = [np.abs(np.array([*run.series.values()])[:, -1] - exact).max() for run in runs]
    assert orders(errors) == pytest.approx(2, abs=0.3)
    assert runs[-1].statistics.basis_size > 0 and runs[-1].statistics.solves < 40


@pytest.mark.long
def test_the_tolerance_holds_for_a_species_in_other_units():
    second, memory = MEMORIES["ordinary"]
    series = fcn.solve(
        exchange(second, 1e9), end=1, tolerance=1e-3, observe=probes("a", "b")
    ).series
    assert [series["a"][-1], 1e9 * series["b"][-1]] == pytest.approx(
        amplitudes(memory, 1), abs=7e-4
    )


def test_nonlinear_species_are_second_order():
    """With a diffusivity and a surface reaction that hold the other species, and a flow."""
    p, q = "(1 + t^0.6)", "(2 + t)"
    a, b = f"{p}*(1 + x)", f"{q}*(2 - x)"
    species = {
        "a": Species(
            initial="1 + x",
            diffusivity="1 + b",
            reaction="-a*b",
            source=f"{math.gamma(1.6)}*(1 + x) + {p}*{q} + {a}*{b}",
            boundary={"xmin": fcn.Dirichlet(p), "xmax": fcn.Neumann("a*(1 + b)/2")},
        ),
        "b": Species(
            alpha=1,
            initial="2*(2 - x)",
            velocity=1,
            reaction="a*b",
            source=f"2 - x - {q} - {a}*{b}",
            boundary={"xmin": fcn.Dirichlet(b), "xmax": fcn.Robin("a", f"{q}*(1 - 0.5/{p})")},
        ),
    }
    problem = fcn.Problem(fcn.box([5]), 0.6, species=species, quadrature_degree=4)
    observe = {"a": fcn.Error(a, species="a"), "b": fcn.Error(b, species="b")}
    observe |= {side: fcn.Flux(side, species="a") for side in ("xmin", "xmax")}
    runs = [fcn.solve(problem, fcn.graded(0.25, n, 4), observe).series for n in (20, 40, 80)]
    for name in "ab":
        assert orders([run[name].max() for run in runs]) == pytest.approx(2, abs=0.25)
    fluxes = (1 + 0.25**0.6) * np.array([1 + 2 * 2.25, -1 - 2.25])
    assert [runs[-1]["xmin"][-1], runs[-1]["xmax"][-1]] == pytest.approx(fluxes, rel=1e-3)


def tissue(cells, unit=1, **more):
    law = BINDING.replace("bound", f"(bound*{unit})")
    species = {
        "free": Species(diffusivity=0.05, initial="1 + cos(pi*x)", reaction=f"-{law}"),
        "bound": Species(diffusivity=0, reaction=f"{law}/{unit}"),
    }
    return fcn.Problem(fcn.box(cells), 0.7, species=species, **{"boundary": {}} | more)


@pytest.mark.parametrize("cells", [[40], [30, 40], [6, 6, 6]], ids=str)
def test_binding_keeps_the_amount_and_agrees_with_the_plain_path(cells):
    problem, grid = tissue(cells), fcn.graded(1, 24, 3)
    totals = {name: fcn.Total(species=name) for name in problem.species}
    series = fcn.solve(problem, grid, totals).series
    assert series["free"] + series["bound"] == pytest.approx(1, abs=1e-7)
    assert series["bound"][-1] > 0.5
    assert largest_gap(*(fcn.march(problem, grid, fast=fast) for fast in (True, False))) < 1e-7


def test_a_tiny_species_has_as_many_digits():
    grid = fcn.graded(1, 24, 3)
    usual, tiny = (fcn.solve(tissue([30, 40], unit), grid).fields["bound"] for unit in (1, 1e12))
    assert 1e12 * nodal(tiny)[1] == pytest.approx(nodal(usual)[1], abs=1e-7)


def test_an_immobile_species_takes_no_boundary_values():
    problem = tissue([40], boundary={"xmin": fcn.Dirichlet(2)})
    observe = {name: fcn.Probe(0, species=name) for name in problem.species}
    series = fcn.solve(problem, fcn.graded(1e4, 40, 8), observe).series
    assert [series["free"][-1], series["bound"][-1]] == pytest.approx([2, 40 / 42], rel=1e-3)


def test_the_arguments_of_the_problem_are_defaults_and_u_is_each_one():
    shared = {"alpha": 0.6, "initial": "sin(pi*x)", "reaction": "-u^2", "source": 1}
    domain, grid = fcn.box([8]), fcn.graded(1, 10, 3)
    species = {"one": Species(), "two": Species(diffusivity=3)}
    fields = fcn.solve(fcn.Problem(domain, species=species, **shared), grid, damped_steps=0).fields
    for name, diffusivity in ("one", 1), ("two", 3):
        alone = fcn.solve(
            fcn.Problem(domain, diffusivity=diffusivity, **shared), grid, damped_steps=0
        )
        assert nodal(fields[name])[1] == pytest.approx(nodal(alone.fields["u"])[1], abs=1e-8)


def test_a_flow_that_carries_an_immobile_species_is_questioned():
    with pytest.warns(fcn.AccuracyWarning, match="'b'.*give it velocity=0"):
        fcn.Problem(fcn.box([4]), 1, velocity=1, species={"b": Species(diffusivity=0)})


def test_a_step_too_long_for_growing_species_is_refused():
    species = {name: Species(initial=1, reaction="3*(a + b)") for name in "ab"}
    problem = fcn.Problem(fcn.box([4]), 1, species=species, boundary={})
    for fast in True, False:
        with pytest.raises(fcn.SolverError, match="too long for the growth"):
            fcn.solve(problem, fcn.uniform(2, 2), fast=fast)


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ({}, "species: got {}"),
        ({"a": {"initial": 1}}, "expected an fcn.Species"),
        ({"x": Species()}, "got the name 'x'"),
        ({"k": Species()}, "'k' is also a parameter"),
        ({"a": Species(reaction="-b")}, "species 'a': reaction: .*unknown name 'b'"),
        ({"a": Species(diffusivity=-1)}, "species 'a': diffusivity: got -1"),
        ({"a": Species(capacity="a")}, "species 'a': capacity: it holds the solution"),
        ({"a": Species(boundary=fcn.Dirichlet("a"))}, "value: it holds the solution"),
        ({"a": Species(diffusivity=0, boundary=fcn.Dirichlet(1))}, "nothing carries this species"),
        ({"a": Species(initial="1/(x - x)")}, "species 'a': initial"),
        ({"a": Species(), "b": Species()}, "observe 'm': there are several species; name one of a"),
    ],
)
def test_bad_species_are_named(species, message):
    with pytest.raises(fcn.InputError, match=message):
        problem = fcn.Problem(fcn.box([4]), 0.5, species=species, parameters={"k": 1})
        fcn.solve(problem, fcn.uniform(1, 1), {"m": fcn.Total()})
