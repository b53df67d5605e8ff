"""What the theory of `fcn_fem.analysis` needs to know of a run. Collective."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fcn_fem.analysis.arguments import dense_levels, theory_order
from fcn_fem.errors import InputError
from fcn_fem.model.problem import Problem
from fcn_fem.solver.run import Run
from fcn_fem.solver.solution import levels_of


def order_of(problem: Problem) -> float:
    """α, if the whole memory is D^α with 0 < α < 1."""
    if problem.species is not None:
        raise InputError(
            "species: the theorems cover one equation; measure the errors with converge"
        )
    (kernel, weight), *others = problem._model.memory
    is_plain = kernel.single_order not in (None, 1) and kernel.weights[0] == 1
    if problem.memory is not None and (others or weight is not None or not is_plain):
        raise InputError(
            "memory: expected one order below 1, the same everywhere and with no weight, "
            "tempering or exchange; the theorems cover nothing else. Measure the errors of this "
            "model with converge"
        )
    if any(each.is_wave for each, _ in problem._model.memory):
        raise InputError(
            "alpha: the theorems cover orders below 1; measure the errors with converge"
        )
    return theory_order(kernel)


def as_run(
    problem: Problem, grid: Any, times: Iterable[float], **options: Any
) -> tuple[np.ndarray, float, list[str]]:
    """The levels that a run takes, the most that kappa / capacity reaches, and any caveats."""
    prepared, notes = Run(problem, grid, times, **options), []
    levels, guard = dense_levels(levels_of(prepared)), prepared.solver.guard
    if not len(prepared.control.planned):
        notes.append("The grid is the one that an adaptive run of the case chooses.")
    kappa = max(guard.bound(t) for t in (levels[-1:] if guard.is_steady else levels[1:]))
    if prepared.system.nonlinearity is not None or not prepared.system.is_symmetric:
        notes.append("The step limit leaves out reaction and velocity, which no theorem covers.")
    if damped := prepared.statistics.damped_steps:
        notes.append(f"A run takes its first {damped} steps with L1, which the report leaves out.")
    return levels, kappa, notes
