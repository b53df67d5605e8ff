"""Memory terms in a Problem: their meaning, their weights in space, and their faults."""

import mpmath
import pytest

import fcn_fem as fcn
from support.answers import invert, largest_gap, orders
from support.models import left_total, two_regions

GRID = fcn.graded(1, 30, 3)


@pytest.mark.parametrize(
    ("memory", "same"),
    [
        (fcn.Caputo("a"), {"alpha": 0.4}),
        ([fcn.Caputo(0.4, 2), fcn.Tempered(0.8, 0), fcn.Exchange(0)], {"alpha": {0.4: 2, 0.8: 1}}),
        ([fcn.Tempered(1, 7)], {"alpha": 1}),
        ([fcn.Caputo(0.4, "1 + x")], {"alpha": 0.4, "capacity": "1 + x"}),
        ([fcn.Caputo({"left": 0.4, "*": "a"})], {"alpha": 0.4}),
    ],
)
def test_a_memory_equals_the_alpha_that_it_spells(memory, same):
    given = {"initial": "x < 0.5", "source": "t", "parameters": {"a": 0.4}}
    domain = two_regions(10)
    problems = fcn.Problem(domain, memory=memory, **given), fcn.Problem(domain, **same, **given)
    assert largest_gap(*(fcn.march(problem, GRID) for problem in problems)) < 1e-7


def test_an_immobile_zone_in_one_layer_against_laplace_inversion():
    memory = [fcn.Caputo(1), fcn.Exchange({"left": 6, "right": 1}, {"left": 3, "right": 0})]
    start, outlet = {"left": 1, "right": 0}, {"x > 0.999": fcn.Dirichlet()}
    problem = fcn.Problem(two_regions(), memory=memory, initial=start, boundary=outlet, degree=2)
    solution = fcn.solve(problem, fcn.adaptive(1, 1e-4), {"left": fcn.Total("left")})
    exact = invert(lambda s: left_total(s, s + 18 * s / (s + 6), s), 1)
    assert solution.series["left"][[0, -1]] == pytest.approx([0.5, exact], abs=3e-5)


def test_a_start_that_jumps_between_orders_keeps_second_order_in_space():
    exact, errors = invert(lambda s: left_total(s, s**0.3, s**0.9), 1), []
    for cells in 4, 8, 16:
        problem = fcn.Problem(
            two_regions(cells),
            memory=fcn.Caputo({"left": 0.3, "right": 0.9}),
            initial={"left": 1, "right": 0},
            boundary={"x > 0.999": fcn.Dirichlet()},
        )
        series = fcn.solve(problem, fcn.graded(1, 500, 4), {"left": fcn.Total("left")}).series
        errors.append(series["left"][-1] - exact)
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_the_flux_out_of_a_slab_with_several_kernels():
    memory = [fcn.Caputo(1, "1 + 0*x"), fcn.Tempered(0.5, 2, weight=3)]
    problem = fcn.Problem(fcn.box([60]), memory=memory, initial=1, degree=2)
    flux = fcn.solve(problem, fcn.graded(0.5, 200, 4), {"out": fcn.Flux("xmax")}).series["out"]

    def transform(s):
        root = mpmath.sqrt(s + 3 * s / mpmath.sqrt(s + 2))
        return root * mpmath.tanh(root / 2) / s

    assert flux[-1] == pytest.approx(invert(transform, 0.5), rel=3e-4)


def test_replace_swaps_alpha_and_memory():
    problem = fcn.Problem(fcn.box([4]), 0.5).replace(memory=fcn.Exchange(2))
    assert (problem.alpha, problem.memory) == (None, [fcn.Exchange(2)])
    assert problem.replace(alpha=1).memory is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "got neither"),
        ({"alpha": 0.5, "memory": fcn.Caputo(0.5)}, "got both"),
        ({"memory": [0.5]}, "expected a list of terms"),
        ({"memory": [fcn.Caputo(1), fcn.Caputo(2.2)]}, "term 2, Caputo: order: got 2.2"),
        ({"memory": fcn.Tempered(0.5, -1)}, "Tempered: rate: got -1"),
        ({"memory": fcn.Exchange("w")}, "rate.*'w'"),
        ({"memory": fcn.Caputo(0.5, "1 + t")}, "weight: it depends on time"),
        ({"memory": fcn.Caputo(0.5, -2)}, "weight: got -2"),
        ({"memory": [fcn.Caputo(1), fcn.Caputo(0.5, "x - 0.5")]}, "term 2.*expected 0 or more"),
        ({"memory": fcn.Caputo(0.5, 0)}, "every term is 0"),
        ({"memory": fcn.Caputo(0.5, {"left": 1, "right": 0})}, "every weight is 0 at"),
        ({"memory": fcn.Caputo({"left": 0.5})}, "no value for region 'right'"),
    ],
)
def test_bad_memory_is_named(given, message):
    with pytest.raises(fcn.InputError, match=message):
        fcn.Problem(two_regions(6), **given)
