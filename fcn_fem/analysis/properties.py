"""The paper's conditions on steps and kernels: M1, A1, A2 and the three parts of Theorem 2.2."""

import math
from collections.abc import Iterator

import numpy as np

from fcn_fem.analysis.checks import Check, compare
from fcn_fem.analysis.convolution import row_blocks
from fcn_fem.analysis.differences import differences
from fcn_fem.time.grids import RATIO_LIMIT
from fcn_fem.time.kernels import Kernel, kernel_rows
from fcn_fem.time.schemes import SCHEMES, Scheme

ALIKHANOV = SCHEMES["alikhanov"]
PROVEN_PI_A = 11 / 4


def step_ratios(levels: np.ndarray) -> np.ndarray:
    """ρ_k for k = 1, ..., N − 1."""
    steps = np.diff(levels)
    return steps[:-1] / steps[1:]


def ratio_check(levels: np.ndarray) -> Check:
    """M1. A ratio meant to be 7/4 is undecided, whichever way its levels were rounded."""
    ratios = step_ratios(levels)
    noise = 4 * np.spacing(levels[2:]) / np.diff(levels)[1:]
    later_steps = np.arange(2, len(levels))
    return compare(
        "each step is at least 4/7 of the last", ratios, RATIO_LIMIT, later_steps, noise=noise
    )


def step_check(levels: np.ndarray, alpha: float, rate: float) -> tuple[float, Check]:
    """The longest step with Γ(2 − α) `rate` τ^α ≤ 1, and whether the grid keeps to it."""
    size = np.float64(math.gamma(2 - alpha) * rate)
    with np.errstate(over="ignore", divide="ignore"):
        limit = float(size ** (-1 / alpha))
    # Compared as α-th powers, because for small α the limit itself leaves the range of floats.
    loads, steps = size * np.diff(levels) ** alpha, np.arange(1, len(levels))
    return limit, compare("no step is above the limit", loads, 1.0, steps)


def kernel_checks(levels: np.ndarray, alpha: float, scheme: Scheme) -> dict[str, Check]:
    """A1 and A2, and for Alikhanov's kernels the parts of Theorem 2.2, by name."""
    worst: dict[str, Check] = {}
    for block in row_blocks(levels, Kernel.of(alpha), scheme):
        for name, check in _block_checks(*block, alpha, scheme):
            if name not in worst or check.margin < worst[name].margin:
                worst[name] = check
    return worst


def measured_pi_a(checks: dict[str, Check]) -> float:
    """The smallest π_A for which A1 holds, or inf if there is none."""
    return 1 / checks["A1"].margin if checks["A1"].holds else math.inf


def _block_checks(
    levels: np.ndarray, first: int, offsets: np.ndarray, alpha: float, scheme: Scheme
) -> Iterator[tuple[str, Check]]:
    operator, steps = Kernel.of(alpha), np.arange(first, len(levels))
    row, column = np.nonzero(np.arange(len(levels) - 1) < steps[:, None])
    n, k = steps[row], column + 1
    kernel = kernel_rows(levels, first, offsets, operator, scheme)[row, column]
    # The integrals that A1 and part I compare with are the kernels of the L1 formula.
    mean = kernel_rows(levels, first, 0 * offsets, operator, SCHEMES["l1"])[row, column]
    terms = differences(levels, first, offsets, alpha, scheme)
    pairs = terms.n, terms.k

    yield "A1", compare("A ≥ L1 kernel / π_A for some π_A", 0.0, kernel, n, k, scale=mean)
    statement = "A is positive and falls with age"
    yield "A2", compare(statement, terms.loss, terms.gain + terms.bend, *pairs)
    if not (positive := compare(statement, 0.0, kernel, n, k, scale=mean)):
        yield "A2", positive
    if scheme != ALIKHANOV:
        return

    own = n == k
    yield "I upper", compare("A_0 ≤ 24/11 L1 kernel", kernel[own], 24 / 11 * mean[own], steps)
    yield "I lower", compare("A ≥ 4/11 L1 kernel", mean / PROVEN_PI_A, kernel, n, k)
    # In parts II and III, what the two sides share is struck out before any rounding.
    yield (
        "II",
        compare("A falls by (1 + ρ) b + I/5", terms.loss + terms.early / 5, terms.gain, *pairs),
    )
    newest = terms.k == terms.n - 1
    share = (1 - alpha) / (1 - alpha / 2)
    surplus = terms.late + (1 - share) * terms.b + share * terms.bend
    statement = "A_1 < A_0 (1 − 2θ) / (1 − θ)"
    yield "III", compare(statement, terms.loss[newest], surplus[newest], terms.n[newest])
