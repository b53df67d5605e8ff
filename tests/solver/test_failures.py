"""Bad input and failed runs: a clear error on every rank, and nothing lost."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

import fcn_fem as fcn
from support.answers import COMM

GRID = fcn.uniform(1, 10)


def square(alpha=0.5, **more):
    return fcn.Problem(fcn.box([6, 6]), alpha, **({"initial": "x*(1 - x)*y*(1 - y)"} | more))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"alpha": 0}, "alpha: got 0, expected 0 < alpha < 2"),
        ({"alpha": 2}, "alpha: got 2"),
        ({"alpha": np.nan}, "alpha: got nan"),
        ({"alpha": {0.5: -1}}, "weight -1"),
        ({"source": "q*x"}, "source.*unknown name 'q'"),
        ({"source": "z"}, "unknown name 'z'"),
        ({"source": "u"}, "source: it holds the solution.*write this term as reaction"),
        ({"source": [1, 2]}, "source: got values of shape"),
        ({"source": None}, "source: got None"),
        ({"source": "sqrt(x - 0.1)"}, r"source: got nan at \(0\.0"),
        ({"source": lambda a, b, c: 0}, "expected f.x. or f.x, t."),
        ({"initial": lambda x: np.where(x[0] > 0.9, np.nan, 0)}, r"initial: got nan at \(0\.9"),
        ({"kappa": np.inf}, "kappa: got inf"),
        ({"diffusivity": 0}, "diffusivity: got 0 at"),
        ({"diffusivity": "0.9 - x*y"}, r"diffusivity: got -.* at \(0\.9"),
        ({"diffusivity": "0.5 - t*x"}, "diffusivity: got -.* and t = 0.57"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "eigenvalue -1"),
        ({"diffusivity": [[1, 0.1], [0, 1]]}, "not symmetric"),
        ({"capacity": -1}, "capacity: got -1"),
        ({"velocity": [1]}, "velocity.*a list of 2"),
        ({"velocity": 1}, "velocity.*a list of 2"),
        ({"reaction": "floor(u)"}, "floor cannot be applied to u"),
        ({"parameters": {"x": 1}}, "the name 'x'"),
        ({"degree": 4}, "degree: got 4"),
        ({"degree": 2, "lumped": True}, "lumped"),
        ({"coordinates": "spherical"}, "2D mesh"),
        ({"projection": "L2"}, "did you mean 'l2'"),
        ({"boundary": {"left": fcn.Dirichlet(0)}}, "'left'.*xmin.*ymax"),
        ({"boundary": {"xmin": 0}}, "expected fcn.Dirichlet"),
        ({"boundary": {"x > 2": fcn.Dirichlet(0)}}, "no boundary facet.*0 <= x <= 1"),
        ({"boundary": {"xmax": fcn.Neumann(1), "x > 0.9": fcn.Neumann(2)}}, r"both cover.*\(1, "),
        ({"boundary": {"xmax": fcn.Robin(-1)}}, "transfer: got -1"),
        ({"boundary": {"xmin": fcn.Dirichlet(1)}, "coordinates": "cylindrical"}, "axis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_problems(arguments, words):
    with pytest.raises(fcn.InputError, match=words):
        fcn.solve(square(**arguments), GRID)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scheme": "L1"}, "did you mean 'l1'"),
        ({"end": 2}, "either a grid, or an end"),
        ({"observe": {"p": fcn.Probe([0.5, 1.01])}}, r"'p'.*\[0.5, 1.01\] is outside"),
        ({"observe": {"p": fcn.Probe([0.5])}}, "2 coordinates"),
        ({"observe": {"p": fcn.Total}}, "expected an observable"),
        ({"observe": {"p": fcn.Total("core")}}, "'core'"),
        ({"observe": {"p": fcn.Flux("top")}}, "'top'.*ymax"),
        ({"petsc_options": {"ksp_type": "nonesuch"}}, "petsc_options.*nonesuch"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_options(options, words):
    with pytest.raises(fcn.InputError, match=words):
        fcn.solve(square(), GRID, **options)


def test_march_checks_its_input_before_it_is_iterated():
    with pytest.raises(fcn.InputError, match="unsorted"):
        fcn.march(square(), [0, 2, 1])


def test_a_sharp_cut_warns_and_names_the_level():
    with pytest.warns(fcn.AccuracyWarning, match="ratio is 2 at level 2, t = 2"):
        assert fcn.solve(square(), [0, 1, 2, 2.5]).times[-1] == 2.5


def test_petsc_options_are_used_and_a_misspelt_one_is_reported():
    expected = fcn.solve(square(), GRID, {"n": fcn.Norm()}).series["n"]
    direct = {"ksp_type": "preonly", "pc_type": "redundant"}
    solution = fcn.solve(square(), GRID, {"n": fcn.Norm()}, petsc_options=direct)
    assert solution.series["n"] == pytest.approx(expected, rel=1e-7)
    with pytest.warns(fcn.AccuracyWarning, match="ksp_rtoll"):
        fcn.solve(square(), GRID, petsc_options={"ksp_rtoll": 1e-3})


@pytest.mark.parametrize("fast", [True, False])
def test_a_solve_that_does_not_converge(fast):
    with pytest.raises(fcn.SolverError, match=r"step 1, from t = 0: .*DIVERGED"):
        fcn.solve(square(), GRID, fast=fast, petsc_options={"ksp_max_it": 1, "pc_type": "none"})


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(
    "source", ["sqrt(0.5 - t)", lambda x, t: np.where((x[0] + x[1] > 1.8) & (t > 0.5), np.nan, 0)]
)
def test_a_nan_stops_the_run_and_keeps_the_results(source, fast):
    with pytest.raises(fcn.SolverError, match=r"step 6, from t = 0\.5: source") as caught:
        fcn.solve(square(source=source), GRID, {"total": fcn.Total()}, fast=fast)
    assert (caught.value.step, caught.value.time) == (6, 0.5)
    assert len(caught.value.solution.series["total"]) == 6


def test_a_callable_that_fails_on_one_rank_fails_on_all():
    def source(x, t):
        return 1 / 0 if 0.5 < t < 1 and COMM.rank == COMM.size - 1 else 0

    with pytest.raises(ZeroDivisionError):
        fcn.solve(square(source=source), GRID)


@pytest.mark.parametrize("kappa", [30, "30 + 0*x*t", lambda x, t: 30])
def test_an_indefinite_step_is_refused_with_the_largest_safe_one(kappa):
    problem = fcn.Problem(fcn.box([200]), 1, kappa=kappa, initial="sin(pi*x)")
    with pytest.raises(fcn.SolverError, match="indefinite") as caught:
        fcn.solve(problem, [0, 0.09, 0.2])
    safe = float(re.search(r"safe step is ([\d.]+\d)", str(caught.value))[1])
    assert safe == pytest.approx(2 / (30 - np.pi**2), rel=1e-3)
    assert caught.value.step == 2


def test_the_papers_step_limit_is_reported_and_not_enforced():
    statistics = fcn.solve(square(kappa=2), GRID).statistics
    assert statistics.step_limit == pytest.approx((11 * np.sqrt(np.pi) / 2 * 2) ** -2)


def test_a_newton_failure_gives_the_time():
    problem = square(1, reaction="u^2", initial=4, boundary={})
    with pytest.raises(fcn.SolverError, match=r"from t = 0\.[12]: Newton"):
        fcn.solve(problem, GRID)


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.serial
def test_a_missing_dolfinx_or_compiler_is_explained(tmp_path):
    result = python("import sys; sys.modules['dolfinx'] = None; import fcn_fem; fcn_fem.Problem")
    assert "fcn-fem[binary]" in result.stderr
    code = "import fcn_fem as f; f.solve(f.Problem(f.box([2]), 1), [0, 1])"
    result = python(code, CC="no-such-compiler", XDG_CACHE_HOME=str(tmp_path))
    assert "C compiler 'no-such-compiler' was not found" in result.stderr


@pytest.mark.serial
def test_an_error_that_frees_a_mesh_is_not_lost():
    """The problem is a temporary, and dies while the grid's error is on its way up."""
    code = (
        "import signal, fcn_fem as f; signal.alarm(60)\n"
        "try: f.solve(f.Problem(f.box([4]), 1), f.uniform(1, -1))\n"
        "except f.InputError: print(len(f.solve(f.Problem(f.box([4]), 1), [0, 1]).times))"
    )
    assert python(code).stdout == "2\n"


@pytest.mark.parametrize("span", [(0, 100), [0, 100.0], np.array([0, 100])], ids=repr)
def test_a_span_still_runs_as_one_step_and_warns(span):
    with pytest.warns(fcn.AccuracyWarning, match="one single step.*end=100"):
        assert fcn.solve(square(), span).times.tolist() == [0, 100]
    with pytest.warns(fcn.AccuracyWarning, match="end=100"):
        fcn.march(square(), span)
    with pytest.warns(fcn.AccuracyWarning, match="end=100"):
        fcn.solve(square(), span, output=fcn.Snapshots([50]))


def test_one_step_that_was_asked_for_is_quiet_and_a_bare_end_is_explained():
    assert fcn.solve(square(), fcn.uniform(100, 1)).times.tolist() == [0, 100]
    with pytest.raises(fcn.InputError, match="end=100"):
        fcn.solve(square(), 100)
