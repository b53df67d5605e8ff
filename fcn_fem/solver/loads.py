"""When a step samples its load."""

from collections.abc import Callable

import numpy as np

from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.system import System
from fcn_fem.time.grids import BESIDE, offset_time


def load_times(
    start: float, end: float, offset: float, weighted: bool
) -> list[tuple[float, float]]:
    """Pairs of a weight and a time: t_(n−θ) alone, or with `weighted` the step's two ends."""
    if weighted and offset > 0:
        just_after = min(start * (1 + BESIDE), (start + end) / 2)
        return [(offset, just_after), (1 - offset, offset_time(start, end, 0.0))]
    return [(1.0, offset_time(start, end, offset))]


def sampled_load(
    system: System, load: Callable[[float], Scaled], times: list[tuple[float, float]]
) -> np.ndarray:
    """The weighted sum of `load` over the `load_times`. Collective."""
    parts = [(weight * scale, part) for weight, t in times for scale, part in load(t)]
    return system.vector(parts, system.space.owned)
