"""Velocity fields, several orders and nonlinear reactions."""

import mpmath
import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import invert, largest_gap, orders
from support.paths import MESHES

pytestmark = pytest.mark.long


def column(cells, alpha, diffusivity, **more):
    boundary = {"xmin": fcn.Dirichlet(1)}
    return fcn.Problem(
        fcn.box([cells]), alpha, velocity=1, diffusivity=diffusivity, boundary=boundary, **more
    )


def outlet(rate, diffusivity):
    """The transform at x = 1, for u = 1 at x = 0 and no gradient at x = 1."""

    def transform(s):
        root = mpmath.sqrt(1 + 4 * diffusivity * rate(s))
        fast, slow = (1 + root) / (2 * diffusivity), (1 - root) / (2 * diffusivity)
        return mpmath.exp(slow) * (fast - slow) / (fast - slow * mpmath.exp(slow - fast)) / s

    return transform


@pytest.mark.parametrize(
    ("alpha", "rate"),
    [
        (0.6, lambda s: s**0.6),
        ({1: 1, 0.5: 0.7}, lambda s: s + 0.7 * s**0.5),
        ({0.8: 0.5, 0.3: 2}, lambda s: 0.5 * s**0.8 + 2 * s**0.3),
        (fcn.distributed(2), lambda s: 2 * (s - 1) / mpmath.log(s)),
    ],
    ids=["one order", "mobile-immobile", "two orders", "distributed"],
)
def test_breakthrough_is_second_order_in_time(alpha, rate):
    problem, times = column(40, alpha, 0.1, degree=3), fcn.graded(1.5, 4, 3)[2:]
    expected = [invert(outlet(rate, 0.1), t) for t in times]
    observe = {"u": fcn.Probe([1]), "flux": fcn.Flux("xmax")}
    runs = [fcn.solve(problem, fcn.graded(1.5, n, 3), observe) for n in (160, 320)]
    errors = [np.abs(np.interp(times, run.times, run.series["u"]) - expected).max() for run in runs]
    assert orders(errors) == pytest.approx(2, abs=0.25)
    assert runs[1].series["flux"][-1] == pytest.approx(expected[-1], rel=1e-4)
    assert runs[1].statistics.history_vectors <= 70


@pytest.mark.parametrize(("degree", "cells"), [(1, 20), (2, 5)])
def test_stabilisation_is_consistent_with_the_history(degree, cells):
    # Without the history in its residual, the added diffusion would leave first order.
    exact, errors = "(1 + t)*sin(3*x)", []
    source = "t^0.5/gamma(1.5)*sin(3*x) + (1 + t)*(3*cos(3*x) + 9e-4*sin(3*x))"
    for n in (cells, 2 * cells):
        problem = column(n, 0.5, 1e-4, source=source, initial=exact, degree=degree)
        problem = problem.replace(boundary={"*": fcn.Dirichlet(exact)})
        errors.append(
            fcn.solve(problem, fcn.uniform(1, 10), {"e": fcn.Error(exact)}).series["e"][-1]
        )
    assert orders(errors) > degree + 0.8


def test_stabilisation_removes_the_wiggles_of_a_boundary_layer():
    def overshoot(stabilise):
        problem = column(20, 0.7, 1e-3, stabilise=stabilise)
        problem = problem.replace(boundary={"xmin": fcn.Dirichlet(1), "xmax": fcn.Dirichlet(0)})
        return (
            fcn.solve(problem, fcn.graded(100, 40, 3), {"top": fcn.Maximum()}).series["top"][-1] - 1
        )

    assert overshoot(False) > 0.5
    assert overshoot(True) < 1e-9


@pytest.mark.parametrize("law", ["u*(1 - u)", "u - u^3", "-k*x*(1 + t)*u/(1 + abs(u))", "exp(-u)"])
def test_a_reaction_is_second_order(law):
    exact = "((1 + t^0.5)*sin(pi*x))"
    source = f"gamma(1.5)*sin(pi*x) + pi^2*{exact} - ({law.replace('u', exact)})"
    problem = fcn.Problem(
        fcn.box([30]),
        0.5,
        initial=exact,
        source=source,
        reaction=law,
        degree=3,
        parameters={"k": 4},
    )
    runs = [fcn.solve(problem, fcn.graded(1, n, 4), {"e": fcn.Error(exact)}) for n in (24, 48)]
    assert orders([run.series["e"].max() for run in runs]) == pytest.approx(2, abs=0.15)
    assert runs[1].statistics.newton_iterations <= 3 * 48  # the Jacobian is exact


def test_logistic_growth_in_any_units():
    for amount, time in [(1, 1), (1e-12, 1e7), (1e15, 1e-6)]:
        problem = fcn.Problem(
            fcn.box([4], [1e-6]), 1, initial=0.1 * amount, reaction="r*u*(1 - u/K)", boundary={},
            diffusivity=1e-12 / time, parameters={"r": 1 / time, "K": amount},
        )  # fmt: skip
        mean = fcn.solve(problem, fcn.uniform(3 * time, 50), {"u": fcn.Mean()}).series["u"][-1]
        assert mean / amount == pytest.approx(1 / (1 + 9 * np.exp(-3)), rel=2e-4)


def test_a_front_leaves_the_empty_ground_ahead_of_it_alone(capfd):
    """Zero is unstable here, so a start that dipped below it anywhere would blow up."""
    problem = fcn.Problem(
        fcn.box([60, 4], [60, 4]), 1, diffusivity=0.5, reaction="u*(1 - u)", boundary={},
        initial="exp(-(x^2 + y^2)/4)",
    )  # fmt: skip
    observe = {"behind": fcn.Probe([2, 2]), "ahead": fcn.Probe([60, 2])}
    series = fcn.solve(problem, fcn.uniform(14, 56), observe).series
    assert series["behind"][-1] == pytest.approx(1, abs=1e-3) and abs(series["ahead"][-1]) < 1e-9
    assert capfd.readouterr() == ("", "")  # PETSc has no remark on our options


def test_a_reaction_by_region():
    domain = fcn.read_mesh(MESHES / "interval_1.msh").refine(5)
    left, rest = domain.regions[0].label, "*"
    laws = {"reaction": {left: "-3*u", rest: "u"}}, {"kappa": {left: -3, rest: 1}}
    runs = [fcn.march(fcn.Problem(domain, 0.5, initial=1, **law), [0, 0.1, 0.2]) for law in laws]
    assert largest_gap(*runs) < 1e-7


def test_a_reaction_at_rest_waits_out_the_far_tail_of_a_pulse():
    pulse = "exp(-((t - 7)/0.3)^2)"
    problem = fcn.Problem(fcn.box([3]), 1, reaction="-1e-9*u^3", source=pulse, boundary={})
    mean = fcn.solve(problem, fcn.uniform(10, 100), {"u": fcn.Mean()}).series["u"]
    assert mean[-1] == pytest.approx(0.3 * np.sqrt(np.pi), rel=1e-6)
