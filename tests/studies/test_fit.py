"""Fits to data that Laplace inversion made."""

import json
import math
import warnings
from functools import cache

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.parallel import on_root
from support.answers import COMM, mittag_leffler
from support.release_curves import BODIES, OBSERVE, released, slab, slab_transform

pytestmark = pytest.mark.long
TIMES = np.geomspace(0.05, 20, 12)
COARSE = fcn.adaptive(20, 1e-3)


@cache
def curve(body="slab", alpha=0.6, diffusivity=0.1):
    return released(BODIES[body][1], TIMES, alpha, diffusivity)


def noisy(values, seed=1):
    return values * (1 + 0.02 * np.random.default_rng(seed).standard_normal(len(values)))


def relaxation(kappa="-k", alpha=0.8, **parameters):
    """Uniform in space, with u = E_α(kappa·t^α)."""
    parameters = parameters or {"k": 1}
    return fcn.Problem(
        fcn.box([4]), alpha, kappa=kappa, initial=1, boundary={}, parameters=parameters
    )


def fit_decay(problem, vary, values=None, **options):
    values = noisy(mittag_leffler(0.6, -0.5 * TIMES**0.6)) if values is None else values
    options.setdefault("grid", COARSE)
    return fcn.fit(problem, {"t": TIMES, "u": values}, vary, {"u": fcn.Mean()}, **options)


@pytest.mark.serial
@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize(("alpha", "diffusivity"), [(0.9, 3), (0.3, 0.1 / 30)])
def test_exact_data_give_back_the_truth_from_far_away(body, alpha, diffusivity):
    data = {"t": TIMES, "released": curve(body)}
    result = fcn.fit(BODIES[body][0](alpha, diffusivity), data, ["alpha", "D"], OBSERVE)
    assert result.values == pytest.approx({"alpha": 0.6, "D": 0.1}, rel=5e-3)
    assert result.runs["total"] <= 60 and result.classical.supports_fractional


def test_intervals_and_files_match_a_fit_of_the_exact_curve(folder):
    from scipy.optimize import curve_fit

    exact = mittag_leffler(0.6, -0.5 * TIMES**0.6)
    data = {"t": TIMES, "u": noisy(exact), "u_sd": 0.02 * exact}
    result = fcn.fit(
        relaxation(), data, "alpha,k", {"u": fcn.Mean()}, grid=COARSE, output=folder, label="$x"
    )
    best, covariance = curve_fit(
        lambda t, alpha, k: mittag_leffler(alpha, -k * t**alpha),
        *(TIMES, data["u"], [0.6, 0.5], data["u_sd"]),
        absolute_sigma=True,
    )
    errors = np.sqrt(np.diag(covariance))
    said = json.loads(on_root(COMM, (folder / "fit.json").read_bytes))
    for found, value, error in zip(said["parameters"].values(), best, errors, strict=True):
        assert found["value"] == pytest.approx(value, abs=0.2 * error)
        assert found["high"] - found["low"] == pytest.approx(2 * 1.96 * error, rel=0.02)
    correlation = covariance[0, 1] / errors.prod()
    assert said["correlations"]["alpha"]["k"] == pytest.approx(correlation, abs=0.01)
    assert COMM.allgather(result.values) == [result.values] * COMM.size
    assert result.problem.alpha == result.values["alpha"]
    with pytest.raises(fcn.InputError, match="exists"):
        fit_decay(relaxation(), "k", output=folder)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::fcn_fem.errors.AccuracyWarning")
@pytest.mark.parametrize("grid", [fcn.uniform(20, 100), fcn.graded(20, 40, 2)], ids=["1", "2"])
def test_the_time_error_of_a_value_is_near_its_true_error(grid):
    exact = mittag_leffler(0.6, -0.5 * TIMES**0.6)
    result = fit_decay(relaxation(alpha=0.6), "k", exact, grid=grid)
    assert 0.8 < result.time_error["k"] / (result.values["k"] - 0.5) < 1.5


@pytest.mark.serial
@cache
def slow_release():
    times = np.geomspace(0.02, 24, 12)
    # The far side is out of reach, so the slab releases as two half-spaces do.
    values = 2 * np.sqrt(1e-4) * times**0.3 / math.gamma(1.3)
    return {"t": times, "released": values, "released_sd": 0.02 * values}


def fit_slow_release(cells, grid=None, **options):
    problem = fcn.Problem(fcn.box([cells]), 0.7, initial=1, diffusivity="D", parameters={"D": 2e-4})
    observe = {"mass": fcn.Total(), "released": "1 - mass/mass_0"}
    grid = fcn.graded(24, 80, 4) if grid is None else grid
    with warnings.catch_warnings(action="ignore"):
        return fcn.fit(problem, slow_release(), "alpha,D", observe, grid=grid, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cells", "grid"), [(10, None), (160, fcn.uniform(24, 3))], ids=["10", "160"]
)
def test_with_accuracy_the_mesh_and_the_steps_are_refined(cells, grid):
    result = fit_slow_release(cells, grid, accuracy=1e-2)
    assert result.values == pytest.approx({"alpha": 0.6, "D": 1e-4}, rel=4e-3)
    assert "unknowns of degree 3" in result.notes[0] and not result.warnings
    assert abs(result.mesh_error["alpha"]) < 1e-3 and result.problem.degree == 3


@pytest.mark.serial
@pytest.mark.parametrize("options", [{}, {"accuracy": 1e-2, "max_unknowns": 161}], ids=str)
def test_a_mesh_that_moves_the_values_is_blamed(options):
    result = fit_slow_release(160, **options)
    assert any("The mesh is too coarse: its error moves alpha" in text for text in result.warnings)
    assert result.mesh_error["alpha"] == pytest.approx(result.values["alpha"] - 0.6, rel=0.3)


@pytest.mark.serial
def test_a_mesh_on_which_no_value_has_an_effect_is_blamed():
    assert any("no value can be trusted" in text for text in fit_slow_release(10).warnings)


def test_si_units_and_unsorted_repeated_times_with_gaps():
    order = [5, 0, 11, 3, 3, 8, 1, 9]
    data = {"t": [*1e6 * TIMES[order], 5.0], "released": [*curve()[order], None]}
    truth = 0.1 * 1e-12 / 1e6**0.6
    result = fcn.fit(slab(0.6, 10 * truth, size=1e-6), data, "D", OBSERVE)
    assert result.values["D"] == pytest.approx(truth, rel=5e-3) and result.residual.points == 8


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:alpha is at its upper bound")
def test_ordinary_diffusion_is_not_called_fractional():
    data = {"t": TIMES, "released": noisy(released(slab_transform, TIMES, 1, 0.1), seed=3)}
    result = fcn.fit(slab(0.7, 0.3), data, "alpha,D", OBSERVE, grid=COARSE)
    assert result.classical.supports_fractional is False and "do not support" in str(result)
    assert result.classical.values["D"] == pytest.approx(0.1, rel=0.05)


def test_values_that_the_data_cannot_tell_apart():
    with pytest.warns(fcn.AccuracyWarning) as caught:
        result = fit_decay(relaxation("-a*b", 0.6, a=2, b=1, idle=1), "a,b,idle")
    said = " ".join(str(warning.message) for warning in caught)
    assert "cannot tell a and b apart" in said and "do not determine idle" in said
    assert {(e.status, e.low) for e in result.parameters.values()} == {("undetermined", None)}
    assert result.values["a"] * result.values["b"] == pytest.approx(0.5, rel=0.03)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"bounds": {"k": (0.55, 3)}}, "at a bound", "stuck at its lower bound, 0.55"),
        ({"max_trials": 1}, "not converged", "did not converge"),
        ({"grid": fcn.uniform(20, 3), "scheme": "l1"}, "determined", "grid is too coarse"),
        ({"values": 0.5 + 0.4 * np.cos(np.log(TIMES))}, None, "may not describe the data"),
    ],
)
def test_a_doubtful_fit_says_so(options, status, words):
    with pytest.warns(fcn.AccuracyWarning):
        result = fit_decay(relaxation(k=3), "alpha,k", **options)
    assert words in " ".join(result.warnings) and "Warning:" in str(result)
    assert status in (None, result.parameters["k"].status)


def test_a_fit_compiles_only_for_its_first_run_and_its_check_of_the_mesh(monkeypatch):
    from dolfinx import jit

    problem = relaxation(alpha=1)
    for degree in problem.degree, problem.degree + 2:
        fcn.solve(problem.replace(degree=degree), fcn.uniform(1, 1), {"u": fcn.Mean()})
    monkeypatch.setattr(jit, "ffcx_jit", None)
    result = fit_decay(problem, "k", noisy(np.exp(-0.1 * TIMES)))
    assert result.values["k"] == pytest.approx(0.1, rel=0.03) and result.classical is None


@pytest.mark.parametrize(
    ("vary", "options", "cause"),
    [
        ("alfa", {}, "did you mean 'alpha'"),
        ("k,k", {}, "twice"),
        ("k", {"bounds": {"k": (2, 3)}}, "starts at 1, outside"),
        ("k", {"bounds": {"alpha": (0, 1)}}, "unknown varied parameter"),
        ("k", {"grid": fcn.uniform(1, 4)}, "the data go on to 20"),
        ("k", {"values": [1] + [None] * 11}, "got 1 measurements"),
    ],
)
def test_bad_requests(vary, options, cause):
    with pytest.raises(fcn.InputError, match=cause):
        fit_decay(relaxation(), vary, **options)
