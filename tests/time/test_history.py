"""The flat history against the exact sum, whose kernels are checked against mpmath elsewhere."""

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.time.orders import Orders
from fcn_fem.time.schemes import SCHEMES
from fcn_fem.time.trajectory import Trajectory
from support.answers import random_levels

pytestmark = pytest.mark.serial
GLIDE = np.cumsum(
    np.concatenate([[0], np.ones(40), 0.6 ** np.arange(45), 0.6 ** np.arange(45)[::-1]])
)
GRIDS = {
    "uniform": fcn.uniform(9e7, 300),
    "graded": fcn.graded(1e-7, 300, 12),
    "random": random_levels(1, 200),
    "leaping": np.append(0, 10.0 ** np.arange(-270, 1, 5)),
    "gliding": GLIDE,
}


def derivatives(levels, alpha, scheme, flat, detours=False):
    """Of a rising and a noisy sequence. With `detours`, other steps are tried and taken back."""
    noise = np.random.default_rng(0).normal(size=len(levels))
    trajectory, found = Trajectory(np.zeros(2), Orders.of(alpha), SCHEMES[scheme], flat), []
    for n in range(1, len(levels)):
        for share in (0.3, 2.0, 7.0) if detours else ():
            trajectory.plan([levels[n - 1] + share * (levels[n] - levels[n - 1])])
            trajectory.advance(lambda step: np.array([1e6, -1e6]))
        trajectory.rewind(n - 1)
        trajectory.plan(levels[n : n + 1])
        trajectory.advance(lambda step, n=n: np.array([1.0, noise[n]]))
        trajectory.settle(n)
        found.append(trajectory.levels[-1].derivative)
    return np.array(found), trajectory.history.size


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.99, 1, {1: 1, 0.2: 3}], ids=str)
@pytest.mark.parametrize("grid", GRIDS)
def test_flat_history_gives_the_whole_sum(grid, alpha):
    flat, _ = derivatives(GRIDS[grid], alpha, "alikhanov", flat=True)
    whole, _ = derivatives(GRIDS[grid], alpha, "alikhanov", flat=False)
    assert np.max(np.abs(flat - whole) / whole[:, :1]) < 2e-9


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steps_taken_back_leave_no_trace(scheme):
    flat, _ = derivatives(GRIDS["random"], 0.4, scheme, flat=True, detours=True)
    whole, _ = derivatives(GRIDS["random"], 0.4, scheme, flat=False)
    assert np.max(np.abs(flat - whole) / np.abs(whole[:, :1])) < 2e-9


def test_ten_times_the_steps_need_few_more_vectors():
    few, many = (derivatives(fcn.graded(1, n, 4), 0.5, "alikhanov", True)[1] for n in (400, 4000))
    assert many <= few + 7 <= 50
