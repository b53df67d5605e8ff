"""The solver as a function from values to residuals, on a time grid that stands still."""

import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fcn_fem.errors import AccuracyWarning, InputError, SolverError
from fcn_fem.model.problem import Problem
from fcn_fem.solver.solution import completed, prepared
from fcn_fem.studies.accuracy.discretisation import Discretisation, memory_limit
from fcn_fem.studies.accuracy.steps import Planned
from fcn_fem.studies.convergence import halved
from fcn_fem.studies.fitting.measurements import Measurements
from fcn_fem.studies.fitting.unknowns import Unknown, altered, limits_of, values_at
from fcn_fem.time.adaptive.request import adaptive
from fcn_fem.time.control import Grid, as_grid
from fcn_fem.time.grids import SAME_TIME

CHECK_ACCURACY = 1e-6  # of the solves in a run that only measures the mesh's error


@dataclass(frozen=True, eq=False)
class Curves:
    """One run: the observables at its levels, its value for each point, and what it warned of."""

    times: np.ndarray
    series: dict[str, np.ndarray]
    predicted: np.ndarray
    damped_steps: int
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Experiment:
    """What all runs of a fit share. `runs` counts them by their purpose."""

    data: Measurements
    observe: Any
    grid: Grid
    options: dict[str, Any]
    progress: bool
    runs: dict[str, int]


class Misfit:
    """The scaled residuals at a point of the `unknowns`. Every method is collective."""

    def __init__(
        self, experiment: Experiment, problem: Problem, unknowns: list[Unknown], purpose: str
    ) -> None:
        self.experiment, self.problem, self.unknowns = experiment, problem, unknowns
        self.limits, self._scales = limits_of(unknowns), experiment.data.scales
        self.size = float(np.linalg.norm(experiment.data.values / self._scales))
        self.failure: str | None = None  # of the last trial that failed
        self._purpose = purpose
        self._known: dict[tuple[float, ...], Curves] = {}

    def freeze(self, point: np.ndarray, grid: Grid) -> None:
        """Keep the levels of a run at `point`. Its damping too, which would switch with α."""
        self._frozen = self._run(point, grid, "grid")
        self._planned = grid if isinstance(grid, Planned) else None
        self._known = {tuple(point): self._frozen}

    def curves(self, point: np.ndarray) -> Curves:
        if tuple(point) not in self._known:
            self._known[tuple(point)] = self._on_frozen_levels(point, self._purpose)
        return self._known[tuple(point)]

    def problem_at(self, point: np.ndarray) -> Problem:
        return altered(self.problem, values_at(self.unknowns, point))

    def _on_frozen_levels(self, point: np.ndarray, purpose: str, problem: Any = None) -> Curves:
        return self._run(
            point,
            self._planned or self._frozen.times,
            purpose,
            problem,
            damped_steps=self._frozen.damped_steps,
            damp_jumps=self.experiment.options.get("damped_steps") != 0,
        )

    def __call__(self, point: np.ndarray) -> np.ndarray:
        try:
            return self._residuals(self.curves(point).predicted)
        except (InputError, SolverError) as error:
            self.failure = str(error)
            self._say(point, self._purpose, f"failed: {error}")
            return np.full(len(self._scales), np.inf)

    def time_error(self, point: np.ndarray) -> np.ndarray:
        """The error in each residual, from a run with halved steps."""
        levels = halved(self._frozen.times, resolve_start=True)
        grid = replace(self._planned, levels=levels) if self._planned else levels
        finer = self._run(point, grid, "grid")
        return 4 / 3 * (self(point) - self._residuals(finer.predicted))

    def mesh_error(self, point: np.ndarray) -> np.ndarray:
        """The error in each residual, from a run of a higher degree. It may raise `NoRoom`."""
        present = Discretisation(self.problem_at(point), self.experiment.observe)
        higher = present.higher(memory_limit(present.domain.comm)).problem
        return self(point) - self._residuals(
            self._on_frozen_levels(point, "mesh", higher).predicted
        )

    def _residuals(self, predicted: np.ndarray) -> np.ndarray:
        return (predicted - self.experiment.data.values) / self._scales

    def _run(
        self, point: np.ndarray, grid: Any, purpose: str, problem: Any = None, **options: Any
    ) -> Curves:
        experiment, data = self.experiment, self.experiment.data
        experiment.runs[purpose] += 1
        # A warning matters only if it holds at the optimum.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            problem, observe = problem or self.problem_at(point), experiment.observe
            record = prepared(problem, grid, observe, **experiment.options | options)
            record.run.solver.relax(CHECK_ACCURACY if purpose == "mesh" else 0.0)
            solution = completed(record)
        levels = np.searchsorted(solution.times, data.times * (1 - 10 * SAME_TIME))
        predicted = np.empty(len(levels))
        for name, points in data.columns.items():
            predicted[points] = solution.series[name][levels[points]]
        if not (is_finite := np.isfinite(predicted)).all():
            i = is_finite.argmin()
            raise InputError(f"observe {str(data.names[i])!r}: not finite at t = {data.times[i]:g}")
        self._say(point, purpose, f"misfit {np.sum(self._residuals(predicted) ** 2):.6g}")
        said = [str(entry.message) for entry in caught if entry.category is AccuracyWarning]
        damped = solution.statistics.damped_steps
        return Curves(solution.times, solution.series, predicted, damped, said)

    def _say(self, point: np.ndarray, purpose: str, outcome: str) -> None:
        if self.experiment.progress and self.problem.domain.mesh.comm.rank == 0:
            values = "".join(f"{k} = {v:.6g}, " for k, v in values_at(self.unknowns, point).items())
            number = sum(self.experiment.runs.values())
            print(f"run {number} ({purpose}): {values}{outcome}", file=sys.stderr, flush=True)


def grid_for(data: Measurements, grid: Any) -> Grid:
    """`grid`, made to land on every measured time and to end at the last."""
    return as_grid(adaptive(data.times.max()) if grid is None else grid).until(data.times)
