"""Fits of the numbers of memory terms, to data that Laplace inversion made."""

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.studies.fitting.unknowns import choose_unknowns
from support.answers import COMM, invert
from support.models import left_total, rayleigh_stokes, two_regions

TIMES = np.geomspace(0.02, 20, 14)
GRID = fcn.graded(20, 60, 4)
MOBILE_IMMOBILE = [fcn.Caputo(1), fcn.Exchange("w", "c")]
MEAN = {"u": fcn.Mean()}


def relaxation(memory, domain=None, **parameters):
    """Uniform in space, with k ∗ u′ = −k·u."""
    domain, parameters = domain or fcn.box([4]), {"k": 1} | parameters
    return fcn.Problem(
        domain, memory=memory, kappa="-k", initial=1, boundary={}, parameters=parameters
    )


def relaxed(kernel):
    """The answer for k = 1, given the transform of the kernel."""
    return inverted(lambda s: kernel(s) / (s * kernel(s) + 1))


def inverted(transform):
    return np.array([invert(transform, t) for t in TIMES])


def measured(values, noise=0.0):
    errors = noise * np.random.default_rng(2).standard_normal(len(values))
    return {"t": TIMES, "u": values + errors, "u_sd": np.full(len(values), 0.01)}


def two_layers(memory, **parameters):
    return fcn.Problem(
        two_regions(12),
        memory=memory,
        diffusivity="D",
        initial={"left": 1, "right": 0},
        boundary={"x > 0.999": fcn.Dirichlet()},
        degree=3,
        parameters={"D": 1} | parameters,
    )


@pytest.mark.long
@pytest.mark.serial
def test_a_tempered_order_and_rate():
    data = measured(relaxed(lambda s: (s + 0.3) ** -0.4))
    problem = relaxation(fcn.Tempered("a", "lam"), a=0.8, lam=1)
    result = fcn.fit(problem, data, "a,lam", MEAN, grid=GRID)
    assert result.values == pytest.approx({"a": 0.6, "lam": 0.3}, rel=5e-3)
    assert list(result.classical.values) == ["retardation"] and result.classical.supports_fractional
    assert "support a fractional model" in str(result) and "alpha" not in str(result)


@pytest.mark.long
def test_a_mobile_immobile_rate_and_capacity():
    data = measured(relaxed(lambda s: 1 + 2 * 0.5 / (s + 0.5)))
    problem = relaxation(MOBILE_IMMOBILE, w=2, c=1, k=2)
    result = fcn.fit(problem, data, "w,c,k", MEAN, grid=GRID)
    assert result.values == pytest.approx({"w": 0.5, "c": 2, "k": 1}, rel=5e-3)
    assert COMM.allgather(result.values) == [result.values] * COMM.size
    classical = result.classical
    assert list(classical.values) == ["k"]  # only k over the retardation has an effect
    assert classical.supports_memory and classical.supports_fractional is None
    assert "support a model with memory" in str(result) and "fractional" not in str(result)


@pytest.mark.long
@pytest.mark.serial
def test_the_orders_of_two_layers():
    data = measured(2 * inverted(lambda s: left_total(s, s**0.3, s**0.9)))
    problem = two_layers(fcn.Caputo({"left": "a", "right": "b"}), a=0.6, b=0.6)
    result = fcn.fit(problem, data, "a,b", {"u": fcn.Mean("left")}, grid=GRID)
    assert result.values == pytest.approx({"a": 0.3, "b": 0.9}, rel=5e-3)
    assert result.classical.supports_fractional and result.classical.values == {}


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::fcn_fem.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("memory", "vary", "retardation"),
    [
        ([fcn.Caputo(1), fcn.Exchange("w", 5)], "w", 1),  # no exchange, and not a fast one
        (MOBILE_IMMOBILE, "w,c", 3),
        ([fcn.Tempered(0.5, "w")], "w", 0.2),  # rate^(order − 1), for a high rate
    ],
)
def test_ordinary_data_support_no_memory(memory, vary, retardation):
    data = measured(np.exp(-TIMES / retardation), noise=0.01)
    classical = fcn.fit(relaxation(memory, w=1, c=1), data, vary, MEAN, grid=GRID).classical
    assert classical.supports_memory is False and classical.supports_fractional is False
    assert classical.values == pytest.approx({"retardation": retardation}, rel=0.04)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::fcn_fem.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("memory", "size"),
    [
        ([fcn.Caputo(0.9, {"left": 1, "right": 4})], {}),
        ([fcn.Caputo(1), fcn.Exchange(5, {"left": 0, "right": 6})], {"retardation_2": 0.5}),
    ],
)
def test_the_rival_keeps_a_weight_that_varies_by_region(memory, size):
    data = measured(2 * inverted(lambda s: left_total(s, s / 2, 2 * s)))
    problem, grid = two_layers(memory, D=3), fcn.graded(20, 100, 4)
    result = fcn.fit(problem, data, "D", {"u": fcn.Mean("left")}, grid=grid)
    assert result.classical.values == pytest.approx({"D": 2} | size, rel=0.02)


@pytest.mark.serial
def test_which_parameters_are_orders():
    memory = [fcn.Caputo({"left": " a", "*": "1 - g"}), fcn.Tempered("b", "alpha", "left")]
    problem = relaxation(memory, two_regions(4), a=0.5, b=1, g=0.5, alpha=0, left=2)
    found = choose_unknowns(problem, "a,b,g,alpha,left", {"left": (-1, 9)})
    assert [(u.is_order, u.low, u.high) for u in found] == [
        *[(True, 0.01, 1)] * 2,
        *[(False, 0, np.inf)] * 2,
        (False, 0, 9),
    ]


@pytest.mark.serial
def test_bad_requests():
    data = measured(np.exp(-TIMES))
    with pytest.raises(fcn.InputError, match="write the order of a term as a parameter"):
        fcn.fit(relaxation(fcn.Caputo(0.5)), data, "alpha", MEAN)
    with pytest.raises(fcn.InputError, match="got a FormProblem, which has no named parameters"):
        fcn.fit(rayleigh_stokes().problem, data, "alpha", MEAN)
