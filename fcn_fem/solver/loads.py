"""When a step samples its load."""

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


def nodal_load(system: System, times: list[tuple[float, float]]) -> np.ndarray:
    """Collective."""
    parts: Scaled = [(w * scale, load) for w, t in times for scale, load in system.load.at(t)]
    return system.vector(parts, system.space.owned)
