"""The whole fit, from the arguments to the files."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fcn_fem.errors import InputError, SolverError, count, warn
from fcn_fem.model.forms import FormProblem
from fcn_fem.model.problem import Problem
from fcn_fem.parallel import on_root
from fcn_fem.studies.accuracy.goals import Allowance, allowances
from fcn_fem.studies.fitting.classical import (
    ClassicalFit,
    compare,
    fit_classical,
    only_orders_remember,
)
from fcn_fem.studies.fitting.files import FitFiles, contents
from fcn_fem.studies.fitting.judgement import doubts, estimates, residual_of
from fcn_fem.studies.fitting.measurements import read_measurements
from fcn_fem.studies.fitting.misfit import Experiment, Misfit, grid_for
from fcn_fem.studies.fitting.ordinary import has_memory
from fcn_fem.studies.fitting.refining import OnMesh, fit_and_check
from fcn_fem.studies.fitting.result import Fit, rival_name
from fcn_fem.studies.fitting.search import Optimum, search
from fcn_fem.studies.fitting.unknowns import altered, choose_unknowns, values_at
from fcn_fem.studies.solving import MAX_UNKNOWNS

SHARE = 0.01  # of a standard error: how close to the minimum the optimiser must come
MAX_TRIALS = 60


def fit(
    problem: Problem,
    data: Any,
    vary: str | Iterable[str],
    observe: Mapping[str, Any],
    *,
    grid: Any = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    label: str = "data",
    max_trials: int = MAX_TRIALS,
    accuracy: Any = None,
    max_unknowns: int = MAX_UNKNOWNS,
    progress: bool = False,
    **options: Any,
) -> Fit:
    """Fit "alpha" and the parameters that `vary` names, from the values in `problem`.

    With `memory`, the numbers of its terms vary as parameters, as in `Tempered("a", "lam")`.
    `data` is the path of a table, or `{name: column}`, with the column "t", columns named as in
    `observe`, and optional standard deviations in "NAME_sd". `bounds` maps names to (low, high).
    `grid` is adaptive by default, and is made to land on the measured times. `output` is a folder
    for the results, in which the data are called `label`. `max_trials` limits the
    optimiser's steps. With an `accuracy`, as for `solve`, the mesh and the steps are refined, up to
    `max_unknowns`, until it holds at the measured times and their errors move no value. The
    `options` are those of `march`. Collective.
    """
    if isinstance(problem, FormProblem):
        raise InputError(
            "problem: got a FormProblem, which has no named parameters to vary; expected an "
            "fcn.Problem. To fit a form, call fcn.solve from an optimiser of your own"
        )
    if not isinstance(problem, Problem):
        raise InputError(f"problem: got {problem!r:.80}, expected an fcn.Problem")
    if not (isinstance(observe, Mapping) and observe and all(isinstance(n, str) for n in observe)):
        raise InputError(f"observe: got {observe!r:.80}, expected the observables to fit, by name")
    comm, max_trials = problem.domain.mesh.comm, count("max_trials", max_trials)
    unknowns = choose_unknowns(problem, vary, bounds)
    asked = {} if accuracy is None else allowances(accuracy, observe)
    limit = count("max_unknowns", max_unknowns)
    points = on_root(comm, lambda: read_measurements(data, list(observe)))
    if (later := np.count_nonzero(points.times)) <= len(unknowns):
        raise InputError(
            f"data: got {later} measurements after t = 0, expected more than the "
            f"{len(unknowns)} values that vary"
        )
    runs = dict.fromkeys(["fit", "classical", "grid", "mesh"], 0)
    experiment = Experiment(points, observe, grid_for(points, grid), options, progress, runs)
    files = None if output is None else FitFiles(output, overwrite, [data])
    if files:
        on_root(comm, files.check_ahead)

    result = _fitted(Misfit(experiment, problem, unknowns, "fit"), max_trials, asked, limit)
    if files:
        on_root(comm, lambda: files.write(contents(result, label)))
    for warning in result.warnings:
        warn(warning)
    return result


def _fitted(misfit: Misfit, max_trials: int, asked: dict[str, Allowance], limit: int) -> Fit:
    unknowns, data, runs = misfit.unknowns, misfit.experiment.data, misfit.experiment.runs

    def optimise(misfit: Misfit, start: np.ndarray) -> OnMesh:
        on_one_mesh = partial(search, share=SHARE, most_trials=max_trials)
        return fit_and_check(misfit, start, on_one_mesh, asked, limit)

    mesh = optimise(given := misfit, np.zeros(len(unknowns)))
    misfit, optimum = mesh.misfit, mesh.optimum
    orders = [unknown for unknown in unknowns if unknown.is_order]
    values = values_at(unknowns, optimum.tangent.point)
    rival, trouble = None, []
    if orders or has_memory(misfit.problem) or has_memory(altered(misfit.problem, values)):
        try:
            rival = fit_classical(misfit, optimum, max_trials)
        except (InputError, SolverError) as error:
            name = rival_name(misfit.problem)
            trouble = [f"The fit with {name} failed, so there is no comparison: {error}."]
    if rival and _is_local(optimum, rival.optimum) and _can_reach(misfit, rival):
        values |= rival.values | {order.name: 1.0 for order in orders}
        start = np.array([unknown.coordinate(values[unknown.name]) for unknown in unknowns])
        mesh = optimise(given, start)
        misfit, optimum = mesh.misfit, mesh.optimum

    found, point = estimates(unknowns, optimum), optimum.tangent.point
    values, refined = values_at(unknowns, point), values_at(unknowns, point - optimum.shift)
    unmoved = values_at(unknowns, point - mesh.shift)
    unmoved = dict.fromkeys(values, np.nan) if np.isnan(mesh.shift).any() else unmoved
    is_seen = [entry.status != "undetermined" for entry in found.values()]
    is_known = np.outer(is_seen, is_seen) & np.isfinite(optimum.spread.correlations)
    table = np.where(is_known, optimum.spread.correlations, np.array(None)).tolist()
    return Fit(
        parameters=found,
        correlations={
            name: dict(zip(found, row, strict=True)) for name, row in zip(found, table, strict=True)
        },
        residual=residual_of(data, optimum),
        converged=optimum.converged,
        classical=compare(misfit, optimum, found, rival) if rival else None,
        time_error={name: values[name] - refined[name] for name in values},
        mesh_error={name: values[name] - unmoved[name] for name in values},
        runs={"total": sum(runs.values()), **runs},
        warnings=doubts(mesh, found) + trouble,
        notes=[*data.notes, *mesh.notes],
        problem=altered(misfit.problem, values),
        data=data,
        curves=optimum.curves,
    )


def _is_local(optimum: Optimum, classical: Optimum) -> bool:
    """Whether ordinary diffusion is clearly better than the optimiser's choice."""
    return optimum.converged and classical.tangent.misfit < 0.9 * optimum.tangent.misfit


def _can_reach(misfit: Misfit, rival: ClassicalFit) -> bool:
    """Whether the classical optimum is a point within the bounds of the fit. Collective."""
    names = {unknown.name for unknown in misfit.unknowns}
    is_free = all(unknown.high == 1 for unknown in misfit.unknowns if unknown.is_order)
    return is_free and rival.values.keys() <= names and only_orders_remember(misfit)
