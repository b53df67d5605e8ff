"""The mesh's error at the optimum, and fitting again on finer meshes if `accuracy` is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, SolverError
from fcn_fem.studies.accuracy.discretisation import NoRoom
from fcn_fem.studies.accuracy.goals import Allowance, Goals
from fcn_fem.studies.accuracy.search import Search
from fcn_fem.studies.fitting.measurements import Measurements
from fcn_fem.studies.fitting.misfit import Experiment, Misfit
from fcn_fem.studies.fitting.search import Optimum
from fcn_fem.time.grids import SAME_TIME

MOST_MESHES = 4
NEAR = 0.25  # a move of the coordinates over which the mesh's error stays much the same
LUCK = 10.0  # at first: errors are below their bounds, and seldom all pull one way
GROSS = 0.1  # of the data: an error of the curves that leaves the optimum meaningless


@dataclass(frozen=True, eq=False)
class OnMesh:
    """The `optimum` of a `misfit`, and the mesh's `errors` in its residuals, or NaN if unknown."""

    misfit: Misfit
    optimum: Optimum
    errors: np.ndarray
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def shift(self) -> np.ndarray:
        """How far they move each coordinate."""
        return -self.optimum.tangent.inverse @ self.errors

    @property
    def is_shifted(self) -> np.ndarray:
        return (np.abs(self.shift) > self.optimum.negligible) | self.is_gross

    @property
    def is_gross(self) -> bool:
        """Where the mesh alone makes the curves, no value has an effect, and so none is shifted."""
        return bool(np.linalg.norm(self.errors) > GROSS * self.misfit.size)


def fit_and_check(
    misfit: Misfit,
    start: np.ndarray,
    optimise: Callable[[Misfit, np.ndarray], Optimum],
    asked: dict[str, Allowance],
    max_unknowns: int,
) -> OnMesh:
    """Fit on the user's mesh, and refine it and the steps if anything is `asked`. Collective."""
    experiment, found = misfit.experiment, _measured(misfit, optimise(misfit, start))
    luck = LUCK
    for _ in range(MOST_MESHES if asked else 0):
        is_sound = found.optimum.converged and not found.is_gross
        point = found.optimum.tangent.point if is_sound else start
        goals = _goals(experiment, found.optimum if is_sound else None, asked, luck)
        problem, observe = misfit.problem_at(point), misfit.experiment.observe
        search = Search(problem, experiment.grid, observe, goals, experiment.options, max_unknowns)
        search.progress = experiment.progress
        try:
            outcome = search.run()
        except (InputError, SolverError) as error:
            return replace(found, doubts=[*found.doubts, f"Refining failed: {error}."])
        experiment.runs["mesh"] += search.marches
        problem, observe = search.present
        finer = replace(experiment, observe=observe, grid=outcome.grid)
        misfit = Misfit(finer, problem, misfit.unknowns, "fit")
        optimum = optimise(misfit, point)
        is_near = np.abs(optimum.tangent.point - point).max() < NEAR
        if is_near and search.space_errors is not None:
            found = OnMesh(misfit, optimum, _at_points(finer.data, goals, search.space_errors))
        else:
            found = _measured(misfit, optimum)
        unknowns = search.base.run.space.unknowns
        found.notes.append(f"The fit has {unknowns} unknowns of degree {problem.degree}.")
        found.doubts.extend(f"Near the optimum, {text}." for text in outcome.warnings)
        is_shifted = (found.is_shifted | optimum.is_shifted).any()
        if (is_near and not is_shifted) or search.limit or not optimum.converged:
            break
        luck /= 4 if is_shifted else 1
        start = optimum.tangent.point
    return found


def _measured(misfit: Misfit, optimum: Optimum) -> OnMesh:
    try:
        return OnMesh(misfit, optimum, misfit.mesh_error(optimum.tangent.point))
    except (NoRoom, InputError, SolverError) as error:
        doubt = f"The mesh's error is not known, as a run of a higher degree failed: {error}."
        return OnMesh(misfit, optimum, np.nan * optimum.tangent.residuals, doubts=[doubt])


def _places(data: Measurements, goals: Goals) -> Any:
    """The row and the column of each measurement."""
    rows = [goals.names.index(name) for name in data.names]
    return rows, np.searchsorted(goals.times, data.times * (1 - 10 * SAME_TIME))


def _at_points(data: Measurements, goals: Goals, errors: np.ndarray) -> np.ndarray:
    """The errors of the residuals, from those of the curves."""
    return (data.times > 0) * errors[_places(data, goals)] / data.scales


def _goals(
    experiment: Experiment, optimum: Optimum | None, asked: dict[str, Allowance], luck: float
) -> Goals:
    """What is `asked`, and no more than `luck` times the errors that could shift the `optimum`."""
    data, grid = experiment.data, experiment.grid
    goals = Goals(asked, list(experiment.observe), [*grid.stops, grid.end])
    if optimum is None:
        share = GROSS / 10 * np.abs(data.values / data.scales).mean()
    else:
        with np.errstate(divide="ignore"):
            share = luck * np.nanmin(optimum.negligible / abs(optimum.tangent.inverse).sum(axis=1))
    most = np.where(data.times > 0, share * data.scales, np.inf)
    np.minimum.at(goals.ceilings, _places(data, goals), most)
    return goals
