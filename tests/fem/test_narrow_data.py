"""Data narrower than a cell: loads get their exact amounts, and the rest a warning."""

import re
import warnings
from math import pi

import numpy as np
import pytest
import ufl

import fcn_fem as fcn
from support.paths import MESHES

W = 5e-5  # a thousandth of a cell, if there are 20
R2 = "((x - 0.43)^2 + (y - 0.57)^2)"
DISC = f"where({R2} < w^2, 1/(pi*w^2), 0)"
GAUSSIAN = f"exp(-{R2}/(2*w^2))/(2*pi*w^2)"
LAYER = "abs(x - 0.43) < w"


def solve(domain, observe=None, steps=2, w=W, boundary=(), **data):
    """A closed body, unless `boundary` says otherwise, up to t = 1."""
    domain = fcn.box(domain) if isinstance(domain, list) else domain
    problem = fcn.Problem(domain, 1, boundary=dict(boundary), parameters={"w": w}, **data)
    return fcn.solve(problem, fcn.uniform(1, steps), {"total": fcn.Total(), **(observe or {})})


def total(domain, **arguments):
    return solve(domain, **arguments).series["total"][-1]


def radius_squared(x):
    return (x[0] - 0.43) ** 2 + (x[1] - 0.57) ** 2


@pytest.mark.parametrize(
    ("cells", "data", "amount"),
    [
        ([20], {"source": "(x < 0.43 + w) - (x < 0.43)"}, W),
        ([20], {"source": "where((x + 0.013) % 0.1 < w, 1, 0)"}, 10 * W),
        ([20], {"initial": "max(0, 1 - abs(x - 0.5)/w)"}, W),
        ([4, 4], {"initial": "exp(-((x - 0.5)^2 + (y - 0.5)^2)/w^2)", "w": 1e-9}, pi * 1e-18),
        ([20], {"initial": "where(x < w, 1, 0)", "coordinates": "spherical"}, 4 / 3 * pi * W**3),
        ([20], {"source": "x^-0.5"}, 2),
        ([20, 20], {"source": DISC, "degree": 3}, 1),
        ([20, 20], {"source": f"{GAUSSIAN} + where(x < 0.4, 1, 0)"}, 1.4),
        ([20, 20], {"source": f"where(t < 0.5 and {R2} < w^2, 1, 0)"}, pi * W**2 / 2),
        ([20, 20], {"initial": f"x + {GAUSSIAN}", "lumped": True}, 1.5),
        ([20, 20], {"initial": GAUSSIAN, "w": 0.01, "lumped": True, "quadrature_degree": 20}, 1),
        ([8, 8], {"source": f"exp(-((sqrt({R2}) - 0.2)/w)^2)", "w": 1e-3}, 4e-4 * pi**1.5),
        (
            [10, 10],
            {"initial": "where(x < w and abs(y - 0.43) < w, 1, 0)", "coordinates": "cylindrical"},
            2 * pi * W**3,
        ),
        ([4, 4, 4], {"initial": f"exp(-({R2} + (z - 0.3)^2)/w^2)"}, pi**1.5 * W**3),
        ([20, 20], {"initial": lambda x: 1 + np.exp(-radius_squared(x) / 1e-5) / 1e-5}, 1 + pi),
        ([20, 20], {"source": lambda x: radius_squared(x) < 1e-4}, 1e-4 * pi),
    ],
)
def test_a_narrow_load_has_its_amount(cells, data, amount):
    assert total(cells, **data) == pytest.approx(amount, rel=2e-3, abs=0)


def test_a_narrow_load_in_ufl_has_its_amount():
    domain = fcn.box([8, 8])
    offset = ufl.SpatialCoordinate(domain.mesh) - ufl.as_vector([0.43, 0.57])
    source = ufl.exp(-ufl.dot(offset, offset) / W**2) / W**2
    assert total(domain, source=source) == pytest.approx(pi, rel=1e-4)


def test_a_narrow_load_keeps_to_its_region():
    domain = fcn.read_mesh(MESHES / "triangle_2.msh")
    spots = f"{GAUSSIAN} + 2*{GAUSSIAN.replace('0.43', '0.83')}"
    assert total(domain, source={"left": 0, "right": spots}) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("length", [1e-9, 1e7])
def test_a_narrow_load_has_no_scale(length):
    domain = fcn.box([6, 6], size=[length] * 2, origin=[100 * length] * 2, cell="quadrilateral")
    source = f"where((x - {100.43 * length})^2 + (y - {100.57 * length})^2 < w^2, 1/w^2, 0)"
    found = total(domain, source=source, diffusivity=length**2, w=W * length)
    assert found == pytest.approx(pi, rel=1e-3)


def test_a_narrow_source_acts_at_its_place():
    """The steady state is Green's function, which the elements have exactly at the nodes."""
    source, ends = f"where({LAYER}, 0.5/w, 0)", {"*": fcn.Dirichlet(0)}
    problem = fcn.Problem(fcn.box([10]), 1, source=source, parameters={"w": W}, boundary=ends)
    probes = {"left": fcn.Probe([0.4]), "right": fcn.Probe([0.5])}
    series = fcn.solve(problem, fcn.uniform(100, 10), probes, scheme="l1").series
    assert [series[name][-1] for name in probes] == pytest.approx([0.4 * 0.57, 0.43 * 0.5], 1e-4)


def test_a_narrow_start_by_a_sink_is_all_counted():
    sink = {"xmin": fcn.Dirichlet(0)}
    solution = solve([10], initial="where(abs(x - 0.02) < w, 0.5/w, 0)", boundary=sink)
    assert solution.series["total"][0] == pytest.approx(1, rel=1e-4)


def test_a_narrow_source_follows_its_factor_of_time():
    source = f"t*where({LAYER}, 1/w, 0)"
    problem = fcn.Problem(fcn.box([10]), 1, source=source, parameters={"w": W}, boundary={})
    solution = fcn.solve(problem, end=1, observe={"total": fcn.Total()})
    assert solution.series["total"][-1] == pytest.approx(1, rel=1e-3)


@pytest.mark.filterwarnings("ignore:mesh. too coarse")
@pytest.mark.filterwarnings("ignore:sign lost")
def test_a_travelling_source_has_its_amount_and_place():
    source = "exp(-((x - 0.2 - 0.5*t)^2 + (y - 0.5)^2)/w^2)/(pi*w^2)"
    observe = {"moment": fcn.Total(weight="x")}
    series = solve([8, 8], observe, 5, source=source, diffusivity=1e-9).series
    assert [series["total"][-1], series["moment"][-1]] == pytest.approx([1, 0.45], rel=1e-4)


def test_a_brief_travelling_source_is_found():
    source = "where(abs(x - 0.2 - 0.5*t) < w and t > 0.5 and t < 0.52, 0.5/w, 0)"
    assert total([20], steps=50, source=source) == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("cells", "side", "condition"),
    [
        ([8, 8], "xmax", fcn.Neumann("where(abs(y - 0.43) < w, 0.5/w, 0)")),
        ([8, 8], "xmax", fcn.Robin(1e-8, "where(abs(y - 0.43 - t/10) < w, 0.5e8/w, 0)")),
        ([3, 3, 3], "zmax", fcn.Neumann(DISC)),
    ],
)
def test_a_narrow_inflow_has_its_amount(cells, side, condition):
    series = solve(cells, {"flux": fcn.Flux(side)}, boundary={side: condition}).series
    assert [series["total"][-1], series["flux"][-1]] == pytest.approx([1, -1], rel=1e-3)


def test_a_narrow_weight_reads_the_value_there():
    solution = solve([8, 8], {"spot": fcn.Total(weight=GAUSSIAN)}, initial="x + 2*y")
    assert solution.series["spot"][0] == pytest.approx(0.43 + 2 * 0.57, rel=1e-4)


@pytest.mark.parametrize(
    ("cells", "data", "message"),
    [
        ([20], {"diffusivity": f"where({LAYER}, 1e-6, 1)"}, r"diffusivity: .* \(0.425\).*Refine"),
        ([20], {"diffusivity": "where(x > 0.4 and x < 0.425, 1e-6, 1)"}, "diffusivity"),
        ([20], {"diffusivity": "where(x < 0.5, 1, where(x < 0.5 + w, 1e-7, 0.01))"}, "diffusivity"),
        ([40], {"diffusivity": f"where(x > 0.7, 1e-8, where({LAYER}, 1e-5, 1))"}, "diffusivity"),
        ([20], {"diffusivity": f"where({LAYER} and abs(t - 0.7) < w, 1e-6, 1)"}, "at t = 0.7,"),
        ([20], {"diffusivity": lambda x: np.where(abs(x[0] - 0.43) < 2e-3, 1e-4, 1)}, "diffusiv"),
        ([6, 6], {"diffusivity": [1, f"where({LAYER}, 1e6, 1)"]}, "diffusivity"),
        ([6, 6], {"kappa": f"-{DISC}"}, r"kappa: .* near \(0.444444, 0.555556\)"),
        ([3, 3, 3], {"capacity": "1 + 1e4*exp(-((x - 0.43)/w)^2)"}, "capacity"),
        ([20], {"reaction": f"where({LAYER}, -1e4, 0)*u^2"}, "reaction"),
        (
            [20, 20],
            {"boundary": {"ymin": fcn.Dirichlet(f"300 + where({LAYER}, 1, 0)")}},
            r"boundary 'ymin' value: .* near \(0.425, 0\).*nodes",
        ),
        ([8, 8], {"boundary": {"ymin": fcn.Robin(f"where({LAYER}, 1/w, 0)")}}, "'ymin' transfer"),
        ([8, 8], {"initial": GAUSSIAN, "projection": "ritz"}, "initial: .*projection='l2'"),
        ([8, 8], {"initial": DISC, "projection": "interpolate"}, "initial: .*projection='l2'"),
        ([8, 8], {"source": f"abs(sqrt({R2}) - 0.2) < 1e-7"}, "source: .*Widen it"),
        ([8, 8], {"source": "x*x - 0.86*x + y*y - 1.14*y + 0.5098 < w^2"}, "source: .*Widen it"),
        ([8, 8], {"source": lambda x: abs(radius_squared(x) - 0.04) < 1e-4}, "as an expression"),
    ],
)
def test_what_cannot_be_made_right_warns_once(cells, data, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(cells, **data)
    (entry,) = (entry for entry in caught if "too fast for the grid" not in str(entry.message))
    assert entry.category is fcn.AccuracyWarning
    assert re.search(message, str(entry.message))


@pytest.mark.parametrize(
    "data",
    [
        "where(x < 0.43, 1, 1e-6)",
        "(x < 0.43)*1e-3 + (x >= 0.43)*(1 + y)",
        "where(x > 0.5 and x < 0.55, 1e-3, 1)",
        f"where({R2} < 0.15^2, 100, 1)",
        f"0.01 + exp(-{R2}/0.02)",
        "x^2 + 1e-12",
        "1 + sin(x + 1e-300)/(x + 1e-300)",
        lambda x: np.where(x[0] + x[1] < 0.77, 1 + x[0] * x[1], 50),
    ],
)
def test_jumps_and_resolved_data_are_quiet(data):
    boundary = {"ymin": fcn.Dirichlet(data), "ymax": fcn.Robin(data, data)}
    with warnings.catch_warnings(action="error", category=fcn.AccuracyWarning):
        warnings.filterwarnings("ignore", "sign lost")  # a jump inside cells does undershoot
        solve([20, 20], boundary=boundary, source=data, initial=data, diffusivity=data)


def test_a_callable_need_not_be_defined_beyond_the_steps_taken():
    def source(x, t):
        if 0.6 < t < 0.7:
            raise LookupError("no measurement yet")
        return 2

    problem = fcn.Problem(fcn.box([4]), 1, source=source, boundary={})
    steps = iter(fcn.march(problem, fcn.uniform(1, 2)))
    next(steps)
    assert next(steps).u.x.array == pytest.approx(1)


def test_a_warning_made_an_error_is_raised_for_a_callable_too():
    with warnings.catch_warnings(action="error"), pytest.raises(fcn.AccuracyWarning, match="kappa"):
        solve([20], kappa=lambda x, t: -1e3 * (abs(x[0] - 0.43) < 2e-3))


def test_a_layer_that_changes_little_is_quiet():
    with warnings.catch_warnings(action="error", category=fcn.AccuracyWarning):
        solve([20], diffusivity=f"where({LAYER}, 0.1, 1)", kappa=f"where({LAYER}, -3, -1)")


def test_a_jump_keeps_the_usual_quadrature():
    """Of the cut cell's two Gauss points, one lies left of the jump."""
    assert total([20], source="where(x < 0.43, 1, 0)") == pytest.approx(0.425, rel=1e-9)
