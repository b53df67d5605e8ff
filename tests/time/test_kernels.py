"""The kernels against the derivative of each scheme's interpolant, integrated in 150 digits."""

import mpmath
import numpy as np
import pytest

from fcn_fem.time.kernels import Kernel, kernel_rows
from fcn_fem.time.schemes import SCHEMES
from support.exact_kernels import GRIDS, exact_kernels, moments, omega, precisely

pytestmark = pytest.mark.serial


@precisely
def exact_offset(terms, step):
    def leading_error(offset):
        return sum(
            weight * (a - 2 * offset) * (1 - offset) ** (1 - a) * omega(3 - a, mpmath.mpf(step))
            for a, weight in terms.items()
        )

    scale = leading_error(mpmath.mpf(0))
    return mpmath.findroot(lambda offset: leading_error(offset) / scale, 0.25)


def all_rows(levels, alpha, scheme):
    orders, scheme = Kernel.of(alpha), SCHEMES[scheme]
    return kernel_rows(levels, 1, orders.offsets(np.diff(levels), scheme), orders, scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("alpha", [0.01, 0.3, 0.5, 0.9, 1 - 1e-6, 1])
@pytest.mark.parametrize("grid", GRIDS)
def test_one_order(grid, alpha, scheme):
    exact = exact_kernels(GRIDS[grid], alpha, scheme).astype(float)
    exact[np.abs(exact) < 1e-60] = 0  # at α = 1 the past cancels, to the working precision
    np.testing.assert_allclose(all_rows(GRIDS[grid], alpha, scheme), exact, rtol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("terms", [{0.01: 5, 0.99: 1e-3}, {0.2: 1, 0.6: 0.3, 1: 2}])
@pytest.mark.parametrize("grid", ["graded from 1e-30", "shrinking fast"])
def test_several_orders(grid, terms, scheme):
    levels, steps = GRIDS[grid], np.diff(GRIDS[grid])
    offsets = [exact_offset(terms, step) if scheme == "alikhanov" else 0 for step in steps]
    found = Kernel.of(terms).offsets(steps, SCHEMES[scheme])
    np.testing.assert_allclose(found, np.array(offsets, dtype=float), rtol=1e-12)
    exact = sum(c * exact_kernels(levels, a, scheme, offsets) for a, c in terms.items())
    np.testing.assert_allclose(all_rows(levels, terms, scheme), exact.astype(float), rtol=1e-12)


def test_the_reference_matches_the_defining_integrals():
    start, stop, time, alpha = 0.2, 0.9, 1.3, 0.4
    plain = mpmath.quad(lambda s: omega(1 - alpha, time - s), [start, stop])
    tilted = mpmath.quad(lambda s: (s - 0.55) * omega(1 - alpha, time - s), [start, stop])
    assert moments(start, stop, time, alpha) == pytest.approx((plain, tilted), rel=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_window_counts_only_its_own_intervals(scheme):
    window, orders = GRIDS["a jump from 1e-30"][3:], Kernel.of(0.4)
    offsets = orders.offsets(np.diff(window)[2:], SCHEMES[scheme])
    rows = kernel_rows(window, 3, offsets, orders, SCHEMES[scheme])
    np.testing.assert_allclose(rows, exact_kernels(window, 0.4, scheme)[2:].astype(float), 1e-12)
