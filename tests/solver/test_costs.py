"""The counts behind the speed. No test looks at a time."""

import numpy as np
import pytest
from dolfinx import jit

import fcn_fem as fcn
from fcn_fem.fem import space as elements
from fcn_fem.fem.space import Space
from fcn_fem.solver.reduced import basis
from fcn_fem.solver.reduced import projection as reduced
from fcn_fem.solver.reduced.basis import Basis

pytestmark = pytest.mark.long


def square(**more):
    arguments = {"kappa": 2, "initial": "16*x*(1 - x)*y*(1 - y)"}
    arguments["source"] = "exp(-50*((x - 0.3)^2 + (y - 0.6)^2)) * (1 + sin(2*pi*t))"
    return fcn.Problem(fcn.box([48, 48]), 0.5, **(arguments | more))


def test_ten_times_the_steps_cost_few_more_solves_and_vectors():
    few, many = (fcn.solve(square(), fcn.graded(1, n, 4)).statistics for n in (200, 2000))
    assert (few.steps, many.steps) == (200, 2000)
    assert few.solves <= 80 and many.solves <= 100
    assert many.basis_size <= 100 and many.history_vectors <= 75
    assert many.preconditioners <= 25
    assert {"setup", "solves", "basis", "marching"} <= set(many.seconds)


def test_the_plain_method_solves_and_keeps_every_step():
    statistics = fcn.solve(square(), fcn.graded(1, 30, 4), fast=False).statistics
    assert (statistics.solves, statistics.history_vectors, statistics.basis_size) == (31, 30, 0)


def test_a_moving_source_still_recycles_its_solves():
    problem = square(source="exp(-20*((x - t)^2 + (y - 0.5)^2))")
    assert fcn.solve(problem, fcn.graded(1, 600, 4)).statistics.solves <= 130


def test_a_step_in_the_basis_needs_no_communication_and_no_long_vector(monkeypatch):
    work = []

    def count(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: work.append(name) or function(*a, **k))

    for owner, name in [(Basis, "expand"), (Basis, "local_products"), (Space, "product")]:
        count(owner, name)
    for module in (basis, reduced, elements):
        count(module, "summed")
    problem = square()
    observe = {"total": fcn.Total(), "probe": fcn.Probe([0.3, 0.3]), "norm": fcn.Norm()}
    observe |= {"flux": fcn.Flux("xmin"), "work": lambda step: len(work)}
    solution = fcn.solve(problem, fcn.graded(1, 500, 4), observe)
    busy_steps = np.count_nonzero(np.diff(solution.series["work"]))
    assert 0 < busy_steps <= solution.statistics.solves


@pytest.mark.parametrize("reaction", [None, "{0}*u*(k - u) + {0}*x*u^2"])
def test_other_numbers_compile_nothing(monkeypatch, reaction):
    modules, compile_form = set(), jit.ffcx_jit

    def noting(*args, **kwargs):
        result = compile_form(*args, **kwargs)
        modules.add(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", noting)
    seen = []
    for number in (0.25, 0.75):
        problem = fcn.Problem(
            fcn.box([9], [number]),
            number,
            kappa=number,
            parameters={"k": number},
            initial=f"{number}*x",
            diffusivity=f"k + {number}*x^2",
            source=f"sin({number}*t*x)",
            reaction=reaction and reaction.format(number),
            boundary={"xmax": fcn.Robin(number, "k")},
        )
        fcn.solve(problem, fcn.uniform(0.01, 2))
        seen.append(set(modules))
    assert seen[0] and seen[1] == seen[0]
