"""Tempered and exponential kernels against their defining integrals, in 100 digits."""

from functools import cache

import mpmath
import numpy as np
import pytest

from fcn_fem.time.kernels import Kernel, PowerLaw, kernel_rows
from fcn_fem.time.memory import Memory
from fcn_fem.time.schemes import SCHEMES
from support.exact_kernels import GRIDS

pytestmark = pytest.mark.serial
precisely = mpmath.workdps(100)
DECAYS = [1e-8, 0.7, 2.1, 30, 1e8]  # rate times step
DIGITS = 1e-13


@cache
def primitives(order, rate, x):
    """∫ k(s) ds and ∫ s·k(s) ds from 0 to x, for one part of weight 1."""
    if x == 0 or order == 1:
        return np.array([mpmath.mpf(x > 0), 0])
    powers = [p - mpmath.mpf(order) for p in (1, 2)]
    whole = [x**p / p * mpmath.hyp1f1(p, p + 1, -rate * x) for p in powers]
    return np.array(whole) * mpmath.rgamma(powers[0])


def moments(kernel, start, stop, time):
    """The integrals of k(time − s), and of it times s − midpoint, over one interval."""
    far, near = time - start, max(time - stop, 0)
    mean, first = sum(
        (primitives(*shape, far) - primitives(*shape, near)) * weight
        for weight, *shape in kernel.parts
    )
    return mean, (time - (start + stop) / 2) * mean - first


@precisely
def exact_rows(levels, kernel, scheme, offsets):
    t = [mpmath.mpf(level) for level in levels]
    steps = np.diff(t)
    rows = np.zeros((len(steps), len(steps)), dtype=object)
    for n, offset in enumerate(offsets):
        is_bent = scheme.quadratic_last and n > 0 and steps[n] <= scheme.most_growth * steps[n - 1]
        for k in range(n + 1):
            mean, moment = moments(kernel, t[k], t[k + 1], t[n + 1] - offset * steps[n])
            rows[n, k] += mean / steps[k]
            if is_bent if k == n else scheme.quadratic_past:
                left = min(k, n - 1)  # the quadratic spans this interval and the next
                curvature = 2 * moment / (steps[left] + steps[left + 1])
                rows[n, left] -= curvature / steps[left]
                rows[n, left + 1] += curvature / steps[left + 1]
    return rows.astype(float)


@precisely
def imbalance(kernel, step, offset):
    """What a quadratic adds on the last interval, which Alikhanov's θ makes 0."""
    step = mpmath.mpf(step)
    mean, moment = moments(kernel, 0 * step, step, step - offset * step)
    return float(moment / (mean * step))


def assert_rows(found, exact, steps=None):
    """Entries that have decayed are measured against the leading weight.

    With `steps`, an entry may also be measured by its effect on the derivative of u = t.
    """
    scale = np.maximum(np.abs(exact), np.abs(exact.diagonal())[:, None])
    if steps is not None:
        scale = np.maximum(scale, (np.abs(exact) @ steps)[:, None] / steps)
    assert (np.abs(found - exact) / scale).max() < DIGITS


def check(levels, kernel):
    steps = np.diff(levels)
    for scheme in SCHEMES.values():
        offsets = kernel.offsets(steps, scheme)
        if scheme.offset is None:
            assert (
                max(abs(imbalance(kernel, *pair)) for pair in zip(steps, offsets, strict=True))
                < DIGITS
            )
        else:
            assert not offsets.any()
        found = kernel_rows(levels, 1, offsets, kernel, scheme)
        # The curvature of a slow exponential is rounded, and a ratio of steps then multiplies it.
        by_effect = steps if kernel.orders.max() == 0 else None
        assert_rows(found, exact_rows(levels, kernel, scheme, offsets), by_effect)


def rates_for(levels):
    """Each decay over the last step, and one over the first."""
    steps = np.diff(levels)
    return [decay / steps[-1] for decay in DECAYS] + [0.7 / steps[0]]


@pytest.mark.parametrize("order", [0, 0.01, 0.5, 0.99])
@pytest.mark.parametrize("grid", GRIDS)
def test_one_part(grid, order):
    for rate in rates_for(GRIDS[grid]):
        check(GRIDS[grid], Kernel.summed([PowerLaw(1, order, rate)]))


def mixed_kernels(step):
    """Mobile-immobile with two zones, and powers with several rates."""
    zones = [
        PowerLaw(1, 1),
        PowerLaw(3e-3 / step, 0, 1e-3 / step),
        PowerLaw(60 / step, 0, 30 / step),
    ]
    shapes = [(0.01, 2.1), (0.5, 0), (0.5, 1e-8), (0.99, 1e3), (0, 0.7)]
    powers = [PowerLaw(step**order, order, decay / step) for order, decay in shapes]
    return Kernel.summed(zones), Kernel.summed(powers)


@pytest.mark.parametrize("grid", GRIDS)
def test_sums(grid):
    for kernel in mixed_kernels(np.diff(GRIDS[grid])[-1]):
        check(GRIDS[grid], kernel)


@pytest.mark.parametrize("has_constraints", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
def test_kernels_that_share_a_step(grid, has_constraints):
    levels, steps = GRIDS[grid], np.diff(GRIDS[grid])
    kernels = (*mixed_kernels(steps[-1]), Kernel.summed([PowerLaw(1, 0.5, 0.7 / steps[-1])]))
    memory = Memory(kernels, np.eye(3), has_constraints)
    scheme = memory.scheme_for(SCHEMES["alikhanov"])
    offsets = memory.offsets(steps, scheme)
    if has_constraints:
        assert not offsets.any()
    else:  # the least of the kernels' own, because a larger one is unstable
        for pair in zip(steps, offsets, strict=True):
            assert abs(min(imbalance(kernel, *pair) for kernel in kernels)) < DIGITS
    rows = memory.rows(levels, 1, offsets, scheme)
    for j, kernel in enumerate(kernels):
        assert_rows(rows[:, j], exact_rows(levels, kernel, scheme, offsets))


@mpmath.workdps(25)
@pytest.mark.parametrize("order", [0, 0.01, 0.5, 0.99])
@pytest.mark.parametrize(("rate", "time"), [(1e-8, 1.3), (3, 1.3), (3, 0.7), (50, 0.7)])
def test_the_reference_matches_quadrature(order, rate, time):
    start, stop, time, power = *map(mpmath.mpf, (0.2, 0.9, time)), 1 - mpmath.mpf(order)

    def integral(factor):
        """In v = (time − s)^(1 − order), which takes the singularity away."""
        lags = mpmath.linspace(max(time - stop, 0), time - start, 3)
        return mpmath.rgamma(1 + power) * mpmath.quad(
            lambda v: mpmath.exp(-rate * (lag := v ** (1 / power))) * factor(time - lag),
            [lag**power for lag in lags],
        )

    exact = integral(lambda s: 1), integral(lambda s: s - (start + stop) / 2)
    found = moments(Kernel.summed([PowerLaw(1, order, rate)]), start, stop, time)
    assert found == pytest.approx(exact, rel=1e-14, abs=0)
