"""The flat history against the exact sum, whose kernels are checked against mpmath elsewhere."""

import numpy as np
import pytest

import fcn_fem as fcn
from fcn_fem.time.kernels import Kernel, PowerLaw
from fcn_fem.time.memory import Memory
from fcn_fem.time.schemes import SCHEMES
from fcn_fem.time.trajectory import Trajectory
from support.answers import random_levels

pytestmark = pytest.mark.serial
RAMP = np.cumsum(
    np.concatenate([[0], np.ones(40), 0.6 ** np.arange(45), 0.6 ** np.arange(45)[::-1]])
)
GRIDS = {
    "uniform": fcn.uniform(9e7, 300),
    "graded": fcn.graded(1e-7, 300, 12),
    "random": random_levels(1, 200),
    "leaping": np.append(0, 10.0 ** np.arange(-270, 1, 5)),
    "ramping": RAMP,
}


def derivatives(levels, alpha, scheme, compressed, detours=False):
    """Of a rising and a noisy sequence. With `detours`, other steps are tried and taken back."""
    noise = np.random.default_rng(0).normal(size=len(levels))
    memory = alpha if isinstance(alpha, Memory) else Memory((Kernel.of(alpha),))
    scheme, found = memory.scheme_for(SCHEMES[scheme]), []
    trajectory = Trajectory(np.zeros(2), memory, scheme, compressed)
    for n in range(1, len(levels)):
        for share in (0.3, 2.0, 7.0) if detours else ():
            trajectory.plan([levels[n - 1] + share * (levels[n] - levels[n - 1])])
            trajectory.advance(lambda step: np.array([1e6, -1e6]))
        trajectory.rewind(n - 1)
        trajectory.plan(levels[n : n + 1])
        trajectory.advance(lambda step, n=n: np.array([1.0, noise[n]]))
        trajectory.settle(n)
        found.append(trajectory.levels[-1].derivatives)
    return np.array(found), trajectory.history.size


@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.99, 1, {1: 1, 0.2: 3}], ids=str)
@pytest.mark.parametrize("grid", GRIDS)
def test_compressed_history_gives_the_whole_sum(grid, alpha):
    compressed, _ = derivatives(GRIDS[grid], alpha, "alikhanov", compressed=True)
    whole, _ = derivatives(GRIDS[grid], alpha, "alikhanov", compressed=False)
    assert np.max(np.abs(compressed - whole) / whole[..., :1]) < 2e-9


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steps_taken_back_leave_no_trace(scheme):
    compressed, _ = derivatives(GRIDS["random"], 0.4, scheme, compressed=True, detours=True)
    whole, _ = derivatives(GRIDS["random"], 0.4, scheme, compressed=False)
    assert np.max(np.abs(compressed - whole) / np.abs(whole[..., :1])) < 2e-9


def test_ten_times_the_steps_need_few_more_vectors():
    few, many = (derivatives(fcn.graded(1, n, 4), 0.5, "alikhanov", True)[1] for n in (400, 4000))
    assert many <= few + 7 <= 50


@pytest.mark.parametrize("rate", [1e-3, 1, 1e4])
@pytest.mark.parametrize("grid", ["uniform", "graded", "random", "ramping"])
def test_all_kernels_share_one_history(grid, rate):
    levels = GRIDS[grid] / GRIDS[grid][-1]
    parts = [[PowerLaw(1, 0.3)], [PowerLaw(2, 0.6, rate), PowerLaw(1, 1)], [PowerLaw(1, 0.2, rate)]]
    parts += [[PowerLaw(rate, 0, rate), PowerLaw(3, 0, 3)]]
    memory = Memory(tuple(map(Kernel.summed, parts)), np.ones((1, 4)))
    compressed, size = derivatives(levels, memory, "alikhanov", compressed=True)
    whole, _ = derivatives(levels, memory, "alikhanov", compressed=False)
    assert np.max(np.abs(compressed - whole) / np.abs(whole[..., :1])) < 2e-9
    assert size <= 2 * derivatives(levels, 0.5, "alikhanov", compressed=True)[1] + 1
