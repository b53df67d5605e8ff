"""The kernel matrices and the report on a grid."""

import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fcn_fem import InputError, analysis, graded, two_part, uniform
from fcn_fem.analysis import convolution
from fcn_fem.analysis.differences import differences
from fcn_fem.time.schemes import SCHEMES
from support.exact_kernels import GRIDS, exact_kernels, moments, omega, precisely
from support.strategies import ALPHAS, M1_GRIDS, from_ratios

pytestmark = pytest.mark.serial


@precisely
def exact_margins(levels, alpha, scheme):
    """Each property's margin at each index, by plain subtraction of the printed sides."""
    kernel, mean = exact_kernels(levels, alpha, scheme), exact_kernels(levels, alpha, "l1")
    t, alpha = [mpmath.mpf(level) for level in levels], mpmath.mpf(alpha)
    gaps = {name: {} for name in ("A1", "A2", "I upper", "I lower", "II", "III")}

    def relative(smaller, larger):
        return (larger - smaller) / max(smaller, larger)

    for n in range(1, len(t)):
        row, time = kernel[n - 1], t[n] - alpha / 2 * (t[n] - t[n - 1])
        gaps["I upper"][n,] = relative(row[n - 1], 24 * mean[n - 1, n - 1] / 11)
        for k in range(1, n + 1):
            gaps["A1"][n, k] = row[k - 1] / mean[n - 1, k - 1]
            gaps["I lower"][n, k] = relative(4 * mean[n - 1, k - 1] / 11, row[k - 1])
        for k in range(1, n):
            step, next_step = t[k] - t[k - 1], t[k + 1] - t[k]
            area, moment = moments(t[k - 1], t[k], time, alpha)
            b = 2 * moment / step / (step + next_step)
            early = area / step - omega(1 - alpha, time - t[k - 1])
            gaps["A2"][n, k] = row[k] - row[k - 1]
            gaps["II"][n, k] = row[k] - row[k - 1] - (1 + step / next_step) * b - early / 5
        if n > 1:
            gaps["III"][n,] = (1 - alpha) / (1 - alpha / 2) * row[n - 1] - row[n - 2]
    return gaps


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("grid", ["graded from 1e-30", "a jump from 1e-30"])
@pytest.mark.parametrize("alpha", [0.01, 0.7, 1])
def test_matrices_keep_the_digits_of_every_entry(grid, alpha, scheme, monkeypatch):
    monkeypatch.setattr(convolution, "BLOCK_ENTRIES", 35)  # several blocks, and a ragged last one
    levels = GRIDS[grid]
    exact = exact_kernels(levels, alpha, scheme)
    complement = np.zeros_like(exact)
    with precisely:
        for n, k in reversed(np.argwhere(np.tri(len(exact)))):
            complement[n, k] = (1 - complement[n] @ exact[:, k]) / exact[k, k]
    for function, expected in (
        (analysis.kernels, exact),
        (analysis.complementary_kernels, complement),
    ):
        found = function(levels, alpha, scheme)
        np.testing.assert_allclose(found, expected.astype(float), rtol=1e-11, atol=1e-80)


@settings(max_examples=50)
@given(M1_GRIDS, st.one_of(ALPHAS, st.just({0.2: 2, 0.7: 1, 1: 0.1})))
def test_the_kernels_are_complementary(levels, alpha):
    complement = analysis.complementary_kernels(levels, alpha)
    product = complement @ analysis.kernels(levels, alpha)
    np.testing.assert_allclose(product, np.tri(len(product)), rtol=1e-12)
    assert complement.min() >= 0


@pytest.mark.parametrize(("scheme", "power"), [("alikhanov", 2), ("l1", 1), ("l1-2", 2)])
def test_caputo_is_exact_for_the_polynomials_it_interpolates(scheme, power):
    levels, alpha = two_part(3, 300, 3), 0.3
    times = levels[1:] - (alpha / 2 if scheme == "alikhanov" else 0) * np.diff(levels)
    exact = math.gamma(power + 1) / math.gamma(power + 1 - alpha) * times ** (power - alpha)
    found = analysis.caputo(np.outer(levels**power, [1, -2]), levels, alpha, scheme)
    start = 1 if scheme == "l1-2" else 0  # its first step is a straight line
    np.testing.assert_allclose(found[start:], np.outer(exact, [1, -2])[start:], rtol=1e-11)


@given(M1_GRIDS, ALPHAS)
def test_the_kernel_theorem_holds_under_m1(levels, alpha):
    report = analysis.report(levels, alpha)
    assert not report.checks.pop("M1").fails
    assert [name for name, check in report.checks.items() if not check.holds] == []
    assert report.pi_a <= 11 / 4
    assert all(analysis.complementary_bounds(levels, alpha))


@settings(max_examples=40)
@given(M1_GRIDS, ALPHAS)
def test_the_lemmas_of_section_4_hold_under_m1(levels, alpha):
    steps = np.diff(levels)
    terms = differences(levels, 1, np.full(len(steps), alpha / 2), alpha, SCHEMES["alikhanov"])
    n, k, b, early, late = terms.n, terms.k, terms.b, terms.early, terms.late
    ratio, gap = steps[k - 1] / steps[k], levels[n] - levels[k] - alpha / 2 * steps[n - 1]
    kernel = (gap + steps[k - 1]) ** -alpha / math.gamma(1 - alpha)
    a, older = kernel + early, k < n - 1
    inequalities = {
        "4.1": (analysis.kernels(levels, alpha, "l1")[n - 1, k - 1], a),
        "4.2": (b, ratio / (4 + 4 * ratio) * (early + late)),
        "4.3": (b, alpha / 4 * steps[k - 1] / gap * ratio / (1 + ratio) * a),
        "4.4 i": ((1 + ratio) / ratio * b, early),
        "4.4 ii": (2 * (1 + ratio) / ratio * b, late),
        "4.4 iii": (early, late),
        "4.5 i": ((early / ratio)[older], np.roll(early, -1)[older]),
        "4.5 ii": ((late / ratio)[older], np.roll(late, -1)[older]),
        "4.7": (terms.loss + early * (0.2 + (k == 1)) * older + early * ~older, terms.gain),
    }
    for lemma, (smaller, larger) in inequalities.items():
        assert (smaller <= larger * (1 + 1e-12)).all(), lemma


BREAKERS = {
    "A1": ("l1-2", 0.9, [1, 1]),
    "A2": ("alikhanov", 0.5, [4, 1, 4, 1e-3]),
    "I upper": ("alikhanov", 0.5, [60]),
    "I lower": ("alikhanov", 0.95, [1e5]),
    "II": ("alikhanov", 0.5, [3, 3, 3, 1e-3]),
    "III": ("alikhanov", 0.9, [20, 1]),
}


@pytest.mark.parametrize("name", BREAKERS)
def test_each_check_fails_on_a_grid_built_to_break_it(name):
    scheme, alpha, ratios = BREAKERS[name]
    check = analysis.report(from_ratios(ratios), alpha, scheme).checks[name]
    assert check.fails and not check and "FAILS" in str(check)
    assert exact_margins(from_ratios(ratios), alpha, scheme)[name][check.index] < 0


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([1e-25, 0.1, 1, 2, 2.5, 4, 10, 50]), min_size=1, max_size=5),
    ALPHAS,
    st.sampled_from(["alikhanov", "l1", "l1-2"]),
)
def test_verdicts_agree_with_exact_arithmetic_on_any_grid(ratios, alpha, scheme):
    levels = from_ratios(ratios)
    levels = levels[levels <= 1e32 * levels[1]]
    exact, checks = (
        exact_margins(levels, alpha, scheme),
        analysis.report(levels, alpha, scheme).checks,
    )
    for name in exact.keys() & checks.keys():
        least = min(exact[name].values())
        if name == "A2":  # it asks for positive kernels too
            least = min(least, *exact["A1"].values())
        assert (checks[name].holds, checks[name].fails) == (least > 0, least < 0), name
        if name in ("A1", "I upper", "I lower"):
            assert checks[name].margin == pytest.approx(float(least), rel=1e-10)


@pytest.mark.parametrize(("name", "cuts"), [("A2", [1, 0, 1]), ("II", [1, 1, 1]), ("III", [1])])
def test_a_check_changes_its_verdict_where_exact_arithmetic_does(name, cuts):
    def grid(ratio):
        return from_ratios([1e-30, *(ratio ** np.array(cuts)), 1e-3])

    low, high = 1.75, 100
    for _ in range(30):
        middle = math.sqrt(low * high)
        holds = analysis.report(grid(middle), 0.6).checks[name].holds
        low, high = (middle, high) if holds else (low, middle)
    assert min(exact_margins(grid(low), 0.6, "alikhanov")[name].values()) > 0
    assert min(exact_margins(grid(high), 0.6, "alikhanov")[name].values()) < 0


def test_m1_has_three_answers():
    under, on, over = (analysis.report(from_ratios([1, r, 1]), 0.5) for r in (1.7, 1.75, 1.76))
    assert under.checks["M1"].holds
    assert on.checks["M1"].margin == 0 and "undecided" in str(on)
    assert over.checks["M1"].fails and over.checks["M1"].index == (3,)
    assert over.largest_ratio == pytest.approx(1.76)


def test_the_bounds_on_p_fail_with_too_small_a_constant():
    # One step has P = 1/A_0, which gives both sums in closed form.
    alpha = 0.5
    singular = (1 - alpha) * (1 - alpha / 2) ** (alpha - 1)
    plain = singular * math.gamma(1 - alpha) * math.gamma(1 + alpha)
    checks = analysis.complementary_bounds([0, 7], alpha, pi_a=0.5)
    assert [c.margin for c in checks] == pytest.approx([0.5 / singular - 1, 0.5 / plain - 1])
    assert all(check.fails for check in checks)


def test_the_figures_of_a_report():
    report = analysis.report(graded(5, 600, 3), 0.5, kappa=2, sigma=0.4)
    assert report.step_limit == pytest.approx(1 / (11 * math.sqrt(math.pi)) ** 2)
    assert report.checks["step limit"].fails and report.checks["step limit"].index == (600,)
    assert report.grading_constant == pytest.approx(2**3)
    assert (report.optimal_grading, report.predicted_order) == pytest.approx((5, 1.2))
    assert "step limit for κ = 2" in str(report)

    linear = analysis.report(uniform(1, 20), 0.5, "l1", kappa=1, sigma=1.8)
    assert (linear.pi_a, linear.predicted_order, linear.optimal_grading) == (1, 1.5, 1)
    assert linear.step_limit == pytest.approx(1 / (4 * math.pi))
    assert linear.checks["step limit"].holds and "M1" not in linear.checks
    assert analysis.report([0, 1], 0.5, kappa=-3).step_limit == math.inf
    assert analysis.report(uniform(1, 5), 0.9, "l1-2", kappa=1).step_limit is None


def test_the_constant_of_m2_takes_each_of_its_three_demands():
    assert analysis.report([0, 1, 10], 0.5, gamma=1).grading_constant == pytest.approx(10)
    assert analysis.report([0, 1, 1.01, 2], 0.5, gamma=1).grading_constant == pytest.approx(49.995)
    assert analysis.report(uniform(9, 100), 0.5, gamma=2).grading_constant == pytest.approx(10)


def test_a_report_on_2000_levels_has_no_python_loop_over_pairs():
    events = 0

    def count(*_):
        nonlocal events
        events += 1
        return count

    previous = sys.gettrace()
    sys.settrace(count)
    try:
        report = analysis.report(graded(1, 2000, 9.1), 0.01)  # the first step is 1e-30
    finally:
        sys.settrace(previous)
    assert all(report.checks.values())
    assert events < 2000**2 / 20


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: analysis.report(uniform(1, 5001), 0.5), "got 5001 steps, expected at most 5000"),
        (lambda: analysis.kernels(uniform(1, 10**6), 0.5), "expected at most 5000"),
        (lambda: analysis.report([0, 1], 1), "alpha: got 1, expected one order"),
        (lambda: analysis.report([0, 1], {0.3: 1, 0.5: 1}), "expected one order"),
        (lambda: analysis.report([0, 1], {0.3: 2}), "no weight"),
        (lambda: analysis.report([0, 2, 1], 0.5), "unsorted"),
        (lambda: analysis.report([0, 1], 0.5, gamma=0.5), "gamma: got 0.5"),
        (lambda: analysis.report([0, 1], 0.5, sigma=0), "sigma: got 0"),
        (lambda: analysis.kernels([0, 1], 0.5, "L1"), "did you mean 'l1'"),
        (lambda: analysis.caputo([1, 2, 3], [0, 1], 0.5), r"values: got shape \(3,\), expected 2"),
        (lambda: analysis.caputo([1, math.nan], [0, 1], 0.5), "values: got nan"),
        (lambda: analysis.caputo([1, 1j], [0, 1], 0.5), "real numbers"),
        (lambda: analysis.complementary_bounds([0, 1, 2], 0.9, "l1-2"), "A1 does not hold"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_it_works_without_dolfinx_or_mpi():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'petsc4py', 'mpi4py']))\n"
        "from fcn_fem import analysis; analysis.report([0, 1, 2], 0.5)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
