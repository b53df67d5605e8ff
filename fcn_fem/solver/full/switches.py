"""What a law does between the states at which a step reads it."""

import numpy as np

from fcn_fem.fem.system import Nonlinearity
from fcn_fem.solver.full.linear import LinearSolver

PANELS = 64  # of Simpson's rule, for a step that changes the solution by its own size


def unseen_increment(
    nonlinearity: Nonlinearity,
    linear: LinearSolver,
    levels: tuple[np.ndarray, np.ndarray],
    t: float,
    change: float,
) -> np.ndarray:
    """J⁻¹(∫₀¹ N(u + s·d) ds − N(u + d/2)), with the matrix J of the step just taken. Collective.

    A step and its halves may all pass over a switch or a narrow peak of a law, and then agree.
    `change` is the size of d over that of the solution.
    """
    (old, new), count = levels, 2 * int(np.clip(PANELS * change, 1, PANELS))
    weights = np.where(np.arange(count + 1) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1
    weights[count // 2] -= 3 * count
    defect = np.zeros(linear.space.owned)
    with np.errstate(all="ignore"):
        for i, weight in enumerate(weights / (3 * count)):
            defect += weight * nonlinearity.load(old + i / count * (new - old), t)
    # A law need not be defined at the levels themselves.
    return linear.solve(np.where(np.isfinite(defect), defect, 0), 0.05)
