"""Orders in space and time, and the paper's tables."""

import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import mittag_leffler, orders
from support.paper import ROWS, paper_problem

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def paper_mesh():
    return fcn.box([10_000], [np.pi])


@pytest.mark.parametrize(
    "row",
    [row for row in ROWS if row["steps"] <= 256],
    ids=lambda row: "-".join(f"{row[key]:.3g}" for key in ("alpha", "sigma", "gamma", "steps")),
)
def test_paper_tables(paper_mesh, row):
    problem, observe = paper_problem(paper_mesh, row["alpha"], row["sigma"])
    solution = fcn.solve(problem, fcn.two_part(1, row["steps"], row["gamma"]), observe)
    assert solution.statistics.projection == "ritz"
    error = solution.series["error"][1:].max()
    assert abs(error - row["independent"]) <= 0.01 * row["independent"] + 3e-8


def time_orders(alpha, sigma, gamma, steps, **options):
    problem, observe = paper_problem(fcn.box([60], [np.pi]), alpha, sigma, degree=3)
    runs = [fcn.solve(problem, fcn.graded(1, n, gamma), observe, **options) for n in steps]
    return orders([run.series["error"].max() for run in runs])


@pytest.mark.parametrize(
    ("alpha", "sigma", "gamma"),
    [(0.5, 0.5, 1), (0.5, 0.5, 2), (0.5, 0.5, 5), (0.8, 0.8, 3), (1, 3, 1)],
)
def test_order_in_time(alpha, sigma, gamma):
    assert time_orders(alpha, sigma, gamma, [256, 512]) == pytest.approx(
        min(gamma * sigma, 2), abs=0.1
    )


def test_the_weighted_source():
    # In this problem it cancels the weighted level's error, which leaves the formula's 3 − α.
    assert time_orders(0.5, 1.5, 2, [64, 128], weighted_source=True) == pytest.approx(2.5, abs=0.1)
    # One step of u' = t² from 0: the midpoint rule gives 1/4 and the trapezoidal rule 1/2.
    problem = fcn.Problem(fcn.box([4]), 1, source="t^2", boundary={})
    for weighted, expected in [(False, 0.25), (True, 0.5)]:
        solution = fcn.solve(
            problem, fcn.uniform(1, 1), {"u": fcn.Mean()}, weighted_source=weighted
        )
        assert solution.series["u"][1] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("sigma", "gamma"), [(0.5, 1), (0.5, 2), (0.5, 5)])
def test_l1_order(sigma, gamma):
    measured = time_orders(0.5, sigma, gamma, [512, 1024], scheme="l1")
    assert measured == pytest.approx(min(gamma * sigma, 2 - 0.5), abs=0.1)


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
def test_l1_2_order(alpha):
    # u'' = 0 at the start, so the first step, which has only a line to go on, is accurate.
    assert time_orders(alpha, 4, 1, [64, 128], scheme="l1-2") == pytest.approx(3 - alpha, abs=0.1)


def test_order_one_is_crank_nicolson():
    cells, step = 8, 0.1
    problem = fcn.Problem(fcn.box([cells]), 1, initial="sin(pi*x)")
    middle = fcn.solve(problem, fcn.uniform(1, 10), {"u": fcn.Probe([0.5])}).series["u"]
    eigenvalue = 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))
    factor = (1 - step * eigenvalue / 2) / (1 + step * eigenvalue / 2)
    assert middle == pytest.approx(factor ** np.arange(11), abs=1e-12)


@pytest.mark.parametrize(
    ("dimension", "cell", "degree", "cells"),
    [
        (1, "simplex", 1, 16), (2, "simplex", 1, 12), (3, "simplex", 1, 8),
        (1, "simplex", 2, 4), (2, "simplex", 2, 4), (3, "simplex", 2, 3),
        (1, "simplex", 3, 3), (2, "simplex", 3, 3), (3, "simplex", 3, 2),
        (2, "quadrilateral", 1, 6), (2, "quadrilateral", 3, 2),
        (3, "hexahedron", 1, 4), (3, "hexahedron", 2, 2),
    ],
)  # fmt: skip
def test_order_in_space(dimension, cell, degree, cells):
    mode = "*".join(f"sin(pi*{axis})" for axis in "xyz"[:dimension])
    decay = float(mittag_leffler(0.5, -dimension * np.pi**2 * 0.01**0.5))
    errors = []
    for n in (cells, 2 * cells):
        problem = fcn.Problem(fcn.box([n] * dimension, cell=cell), 0.5, initial=mode, degree=degree)
        grid = fcn.graded(0.01, 300, 4)
        observe = {"error": fcn.Error(f"{decay!r}*{mode}")}
        errors.append(
            fcn.solve(problem, grid[:: 1 if degree > 1 else 5], observe).series["error"][-1]
        )
    assert orders(errors) == pytest.approx(degree + 1, abs=0.3 if degree > 1 else 0.1)


@pytest.mark.parametrize(("kappa", "end"), [(0, 5), (2, 0.1)])
def test_a_real_run_stays_under_its_stability_bound(kappa, end):
    problem = fcn.Problem(
        fcn.box([8, 8]), 0.5, kappa=kappa, initial="x*y", source="3*cos(t)", boundary={}
    )
    levels = fcn.graded(end, 100, 2)
    norms = fcn.solve(problem, levels, {"norm": fcn.Norm()}).series["norm"]

    def bound(initial, source):
        return fcn.analysis.stability_bound(
            levels, 0.5, initial=initial, source=source, kappa=kappa
        )

    assert bound(norms[0], lambda t: abs(3 * np.cos(t))).check(norms).holds
    assert not bound(0, 1e-200).check(norms).holds
