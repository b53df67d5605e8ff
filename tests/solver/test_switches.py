"""No dose is stepped over, however it is written and however many there are."""

import math

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.fem.assembling import assembler_of
from fcn_fem.solver.events import look_ahead

pytestmark = pytest.mark.long
DAYS = 24 * np.arange(3000)


def forcing_of(source):
    return assembler_of(closed(source))(1.0).forcing


def closed(source, alpha=1, **more):
    return fcn.Problem(fcn.box([4]), alpha, source=source, **({"boundary": {}} | more))


def total(problem, grid):
    return fcn.solve(problem, grid, {"m": fcn.Total()}).series["m"][-1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("abs(t%24 - 8) < 1e-3", [DAYS + 7.999, DAYS + 8.001]),
        ("(t - 24*floor(t/24) - 8)^2 < 1e-6", [DAYS + 7.999, DAYS + 8.001]),
        ("cos(pi*(t - 8)/12) > cos(pi/1200)", [DAYS + 7.99, DAYS + 8.01]),
        ("abs(abs(t%24 - 12) - 4) < 0.01", [DAYS + h for h in (7.99, 8.01, 15.99, 16.01)]),
        ("max(0, 1 - 50*abs(t%24 - 8))", [DAYS + 7.98, DAYS + 8, DAYS + 8.02]),
        ("where(t < 1e-3, t%2e-4 < 1e-4, 0)", [1e-4 * np.arange(1, 10)]),
        ("ceil(t/24)", [DAYS[1:]]),
        ("t^2 - 2e4*t + 1e8 < 1", [[9999, 10001]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_switch_is_found(text, expected):
    jumps = look_ahead(forcing_of(text), fcn.adaptive(24 * len(DAYS))).jumps
    expected = np.concatenate(expected)
    nearest = np.abs(jumps[np.searchsorted(jumps, expected * (1 - 1e-10))] / expected - 1)
    assert nearest.max() < 1e-10
    assert len(jumps) < len(expected) + 20  # rounding may make a test flicker


@pytest.mark.parametrize(
    ("source", "days", "dose"),
    [
        ("where(abs(t%24 - 8) < 0.05, 10, 0)", 250, 1),
        ("where(abs(t%24 - 8 - x/100) < 0.05, 10, 0)", 4, 1),
        ("exp(-((t%24 - 8)/0.002)^2)", 8, 0.002 * math.sqrt(math.pi)),
        ("exp(1e6*(cos(pi*(t - 8)/12) - 1))", 8, 12 / math.pi * math.sqrt(2e-6 * math.pi)),
        ("sin(pi*(t + 4)/24)^1e6", 8, 24 / math.pi * math.sqrt(2e-6 * math.pi)),
        ("exp(-(t%24)/1e-4)", 8, 1e-4),
        ("exp(-abs(t%24 - 8)/1e-4)", 8, 2e-4),
        ("exp(-((t%24 - 8)/0.002)^2 - x)", 4, 0.002 * math.sqrt(math.pi) * (1 - 1 / math.e)),
        ("tanh((t%24 - 8)/1e-4) - tanh((t%24 - 8.002)/1e-4)", 4, 0.004),
        (lambda x, t: 2.0 * (abs(t % 24 - 8) < 0.25), 8, 1),
        (lambda x, t: np.exp(-t / 1e-5), 1, 1e-5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_dose_arrives(source, days, dose):
    given = total(closed(source), fcn.adaptive(24 * days, 1e-3))
    assert given == pytest.approx(days * dose, rel=2e-3)


def test_smooth_pulses_are_all_seen_past_any_number_of_samples():
    events = look_ahead(forcing_of("1 + exp(-((t%24 - 8)/1e-3)^2)/50"), fcn.adaptive(24 * 500))
    when, width = events.pulses.T
    is_at_a_peak = (np.abs(when % 24 - 8) < 1e-3) & (width < 2e-3)
    assert set(when[is_at_a_peak] // 24) == set(range(500))


def test_doses_through_a_boundary_at_a_fractional_order():
    problem = closed(0, 0.6, boundary={"xmin": fcn.Neumann("abs(t%24 - 8) < 0.01")})
    ages = 120 - DAYS[:5] - 8
    expected = ((ages + 0.01) ** 0.6 - (ages - 0.01) ** 0.6).sum() / math.gamma(1.6)
    assert total(problem, fcn.adaptive(120, 1e-3)) == pytest.approx(expected, rel=5e-3)


def test_more_switches_than_steps_are_refused():
    with pytest.raises(fcn.InputError, match="switch more than max_steps = 1000 times"):
        total(closed("t%0.001 < 0.0005"), fcn.adaptive(1, max_steps=1000))


def test_a_callable_with_pulses_between_its_samples_warns():
    problem = closed(lambda x, t: 10.0 * (abs(t % 24 - 8) < 0.05))
    with pytest.warns(fcn.AccuracyWarning, match="source: the callable has a pulse.*max_step"):
        total(problem, fcn.adaptive(24 * 60, 1e-2))


@pytest.mark.parametrize("source", ["abs(t%24 - 8) < 0.05", "exp(-((t - 100)/0.1)^2 - x)"])
def test_a_fixed_grid_that_steps_over_doses_warns(source):
    with pytest.warns(fcn.AccuracyWarning, match="source: it changes too fast for the grid"):
        total(closed(source), fcn.uniform(240, 100))


def test_a_fixed_grid_with_stops_at_the_switches_is_quiet_and_right():
    grid = fcn.uniform(240, 100, stops=[*(DAYS[:10] + 7.95), *(DAYS[:10] + 8.05)])
    assert total(closed("abs(t%24 - 8) < 0.05"), grid) == pytest.approx(1, rel=1e-9)
