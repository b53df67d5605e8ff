"""What the theory of `fcn_fem.analysis` needs to know of a run. Collective."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fcn_fem.analysis.arguments import dense_levels
from fcn_fem.model.problem import Problem
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import solve
from fcn_fem.time.adaptive import Adaptive


def as_run(
    problem: Problem, grid: Any, times: Iterable[float], **options: Any
) -> tuple[np.ndarray, float, list[str]]:
    """The levels that a run takes, the most that kappa / capacity reaches, and any caveats."""
    prepared, notes = Run(problem, grid, times, **options), []
    levels = prepared.grid
    if isinstance(levels, Adaptive):
        levels = solve(problem, levels, **options).times
        notes.append("The grid is the one that an adaptive run of the case chooses.")
    levels, system = dense_levels(levels), prepared.system
    is_steady = system.model.kappa.is_steady and system.model.capacity.is_steady
    kappa = max(prepared.engine.guard.bound(t) for t in (levels[-1:] if is_steady else levels[1:]))
    if system.reaction is not None or not system.model.velocity.is_zero:
        notes.append("The step limit leaves out reaction and velocity, which no theorem covers.")
    if damped := prepared.statistics.damped_steps:
        notes.append(f"A run takes its first {damped} steps with L1, which the report leaves out.")
    return levels, kappa, notes
