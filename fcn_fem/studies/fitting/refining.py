"""The mesh's error at the optimum, and fitting again on a finer mesh while that matters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fcn_fem.errors import InputError, SolverError
from fcn_fem.studies.accuracy.discretisation import NoRoom
from fcn_fem.studies.accuracy.goals import Allowance, Goals
from fcn_fem.studies.accuracy.search import Search
from fcn_fem.studies.fitting.misfit import Experiment, Misfit
from fcn_fem.studies.fitting.search import Optimum
from fcn_fem.time.grids import SAME_TIME

MAX_UNKNOWNS = 30_000  # lower than for one solve, because a fit takes dozens
MOST_MESHES = 3


@dataclass(frozen=True, eq=False)
class OnMesh:
    """The `optimum` of a `misfit`, and how far the mesh's error moves each coordinate.

    That `shift` is NaN if it could not be measured. `remarks` are notes, and `doubts` warnings.
    """

    misfit: Misfit
    optimum: Optimum
    shift: np.ndarray
    remarks: list[str]
    doubts: list[str]

    @property
    def is_shifted(self) -> np.ndarray:
        return np.abs(self.shift) > self.optimum.negligible


def on_a_fine_mesh(
    misfit: Misfit,
    optimum: Optimum,
    asked: dict[str, Allowance],
    max_unknowns: int,
    optimise: Callable[[Misfit, np.ndarray], Optimum],
) -> OnMesh:
    """From an optimum on the user's mesh. What is `asked` chooses the steps too. Collective."""
    found = _measured(misfit, optimum, [], [])
    for attempt in range(MOST_MESHES):
        if not optimum.converged or not (found.is_shifted.any() or (asked and attempt == 0)):
            break
        experiment, point = misfit.experiment, optimum.tangent.point
        grid, before = experiment.grid, found.misfit
        goals = _goals(experiment, optimum, asked)
        search = Search(
            before.problem_at(point),
            grid,
            before.experiment.observe,
            goals,
            experiment.options,
            max_unknowns,
        )
        try:
            outcome = search.run()
        except (InputError, SolverError) as error:
            return replace(found, doubts=[*found.doubts, f"Refining the mesh failed: {error}."])
        experiment.runs["mesh"] += search.marches
        problem, observe = search.present
        if problem is search.given[0] and not asked:
            break
        changed = replace(experiment, observe=observe, grid=outcome.grid if asked else grid)
        finer = Misfit(changed, problem, misfit.unknowns, "fit")
        optimum = optimise(finer, point)
        remark = (
            f"The fit is on a refined mesh, with {search.base.run.space.unknowns} unknowns of "
            f"degree {problem.degree}."
        )
        said = [f"Near the optimum, {text}." for text in outcome.warnings if asked]
        is_given = problem is search.given[0] and not found.remarks
        found = _measured(finer, optimum, [] if is_given else [remark], said)
    return found


def _measured(misfit: Misfit, optimum: Optimum, remarks: list[str], doubts: list[str]) -> OnMesh:
    tangent = optimum.tangent
    shift = np.full(len(tangent.point), np.nan)
    try:
        shift = -tangent.inverse @ misfit.mesh_error(tangent.point) if optimum.converged else shift
    except (NoRoom, InputError, SolverError) as error:
        doubts = [
            *doubts,
            f"The mesh's error is not known: a run of a higher degree failed: {error}.",
        ]
    return OnMesh(misfit, optimum, shift, remarks, doubts)


def _goals(experiment: Experiment, optimum: Optimum, asked: dict[str, Allowance]) -> Goals:
    """Errors of the curves that cannot add up to a shift that matters, and any that are `asked`."""
    data, grid = experiment.data, experiment.grid
    with np.errstate(divide="ignore"):
        share = np.nanmin(optimum.negligible / np.abs(optimum.tangent.inverse).sum(axis=1))
    times = np.array([*grid.stops, grid.end])
    places, allowed = np.searchsorted(times, data.times * (1 - 10 * SAME_TIME)), {}
    for name in data.columns.keys() | asked.keys():
        errors, points = np.full(len(times), np.inf), data.names == name
        later = np.where(data.times[points] > 0, share * data.scales[points], np.inf)
        np.minimum.at(errors, places[points], later)
        if name in asked:
            values = np.interp(times, optimum.curves.times, optimum.curves.series[name])
            relative, absolute = asked[name]
            errors = np.fmin(errors, np.maximum(relative * np.abs(values), absolute))
        allowed[name] = Allowance(0.0, errors)
    return Goals(allowed, list(experiment.observe), times.tolist())
